"""`UNCHECKED` for estimated constants. benchmarks/rough_counts.py tries many sensors and lights."""

import functools
import pickle

import awkward as ak
import numpy as np
import pytest
from counting_support import PLAIN, counted, flashes, traces

import sipmreco
from sipmreco import Flag
from sipmreco._settings.sensor_errors import errors_of, moved_tables

SHEET = {"cells": 57600, "gain": 7e5, "overvoltage_v": 5, "pde": 0.25, "terminal_pf": 1280}
BY_SHEET = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4, "sipm": SHEET}
SMALL = {"sipm.type": "S13360-3025PE"}


@functools.cache
def ladder(light="exponential:40"):
    """Bare samples of the sensor `SMALL`, from dim to bright, and the settings of a real run."""
    photons = np.append(100, np.geomspace(2e3, 1.5e5, 30))
    events = flashes(photons, light, SMALL, events=len(photons), bits=0, noise_counts=0.05)
    return events.waveform.to_numpy(), SMALL | {"input": events.attrs["settings"]["input"]}


def is_unchecked(flags):
    return flags & Flag.UNCHECKED != 0


def test_a_datasheet_flags_the_count_that_it_gets_wrong():
    bright = counted(traces(1e6, events=4), BY_SHEET)
    assert np.all(bright.n_photons < 0.7e6)
    assert np.all(bright.flags == Flag.UNCHECKED)
    assert not counted(traces(1e4, events=4), BY_SHEET).flags.any()
    assert not counted(traces(1e6, events=4), PLAIN).flags.any()


@pytest.mark.long
@pytest.mark.parametrize("light", ["box:1", "box:100"])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_sensor_whose_rq_is_one_sigma_off_has_no_unflagged_count_far_off(light, factor):
    estimate_kohm = sipmreco.detector(BY_SHEET).sensor.rq_kohm
    truth = BY_SHEET | {"sipm": SHEET | {"rq_kohm": factor * estimate_kohm}}
    photons = np.geomspace(2e3, 5e5, 25)
    events = sipmreco.simulate(truth, photons=photons, light=light, bits=0, noise_counts=0.3)
    counts = counted(events.waveform, BY_SHEET)
    ratios = (counts.n_photons / photons)[counts.flags == 0]
    assert len(ratios) >= 10
    assert ratios == pytest.approx(ratios[0], rel=0.12)


@pytest.mark.parametrize("has_template", [False, True])
def test_the_flag_begins_where_the_estimates_move_the_correction_by_a_tenth(has_template):
    samples, settings = ladder()
    if has_template:
        pulse_v = sipmreco.detector(SMALL).single_pe_v(1.0, 600)
        template = {"type": "template", "values": pulse_v, "sample_ns": 1, "volts_per_unit": 1}
        settings = settings | {"readout": template}
    gate = {"gates.late": [140, 400]}
    counts = counted(samples, settings, gate)
    stored = counts.settings
    moved = [
        [counted(samples, stored, moved_tables(stored, {key: sign * error})) for sign in (1, -1)]
        for key, error in errors_of(stored).items()
    ]
    for prefix in ("", "late_"):

        def correction(one, prefix=prefix):
            faint_per_pe = one.n_photons[0] / one.n_pe[0]
            return vars(one)[f"{prefix}n_photons"] / vars(one)[f"{prefix}n_pe"] / faint_per_pe

        changes = [[correction(one) / correction(counts) - 1 for one in pair] for pair in moved]
        moves = np.maximum.accumulate(np.linalg.norm(np.abs(changes).max(axis=1), axis=0))
        flagged = is_unchecked(vars(counts)[f"{prefix}flags"])
        assert flagged.any()
        assert moves[~flagged].max() < 0.15
        assert moves[flagged].min() > 0.065


def test_a_gate_or_a_pulse_is_judged_by_its_own_light():
    dim = traces(1e3, events=4).astype(float) - 300
    samples = traces(1e6, events=4) + np.roll(dim, -95, axis=1)
    gates = {"gates": {"dim": [0, 98], "bright": [101, 300]}}
    counts = counted(samples, BY_SHEET, gates, {"pedestal.value": 300})
    assert is_unchecked(counts.bright_flags).all()
    assert not is_unchecked(counts.dim_flags).any()
    late = np.roll(traces(1e6, events=4), 400, axis=1) + dim
    pulses = sipmreco.reconstruct(late, [BY_SHEET, {"output.pulses": True}])
    for sizes, flags in zip(pulses.pulse_n_photons, pulses.pulse_flags, strict=True):
        assert not is_unchecked(flags[0])
        assert is_unchecked(flags[np.argmax(sizes)])


def test_the_flag_depends_on_no_other_waveform_or_channel():
    samples, settings = ladder()
    together = counted(samples, settings)
    first = np.argmax(is_unchecked(together.flags))
    for index in (first - 1, first):
        alone = counted(samples[index : index + 1], together.settings)
        assert alone.flags[0] == together.flags[index]
    other = {"channels.0.sipm": {"rq_kohm": 750, "cd_ff": 20.6, "cq_ff": 1.6, "cg_pf": 10.28}}
    both = counted(np.stack([samples, samples], axis=1), settings, other)
    assert not is_unchecked(both.flags[:, 0]).any()
    assert both.flags[:, 1].tolist() == together.flags.tolist()


def test_a_scans_limit_rules_instead():
    samples, settings = ladder()
    counts = counted(samples, settings, {"sipm.checked_photons": 1e5})
    assert is_unchecked(counts.flags).tolist() == (counts.n_photons > 1e5).tolist()


def test_a_simulations_constants_are_exact_until_others_replace_them():
    events = flashes(1e5, settings=SMALL)
    counts = counted(events, SMALL)
    assert not counts.flags.any()
    assert not counted(events.waveform, counts.settings).flags.any()
    for other in ({"sipm.type": "S13360-3050PE"}, {"sipm.recovery_ns": 17}, {"sipm.exact": False}):
        assert is_unchecked(counted(flashes(2e5, settings=SMALL), other).flags).all(), other


@pytest.mark.parametrize(
    "other", [{"sipm.exact": False}, {"sipm.recovery_ns": 17}, {"sipm.estimated": ["rq_kohm"]}]
)
def test_the_same_holds_for_simulated_channels_with_constants_of_their_own(other):
    channels = {"channels.0.sipm.overvoltage_v": 4.5, "channels.1.sipm.type": "S13360-1325PE"}
    events = flashes(5e4, settings=SMALL | channels, events=2, channels=3)
    for settings, is_flagged in (({}, False), (other, True)):
        counts = counted(events, settings)
        assert np.all(is_unchecked(counts.flags) == is_flagged)
        assert counted(events.waveform, counts.settings).flags.tolist() == counts.flags.tolist()


def test_a_listed_estimate_counts_with_its_stated_error():
    bright = traces(1e6, events=4)
    listed = {"sipm.estimated": ["rq_kohm"]}
    others = {"sipm.errors": {"gain": 0, "crosstalk": 0, "overvoltage_v": 0}}
    rough = {"sipm.errors.rq_kohm": 400}
    close = {"sipm.errors.rq_kohm": 10}
    assert np.all(counted(bright, PLAIN, listed, others, rough).flags == Flag.UNCHECKED)
    assert not counted(bright, PLAIN, listed, others, close).flags.any()
    assert not counted(bright, PLAIN, others, rough).flags.any()
    # Where the cell is a guess, the type's gain and crosstalk and the overvoltage are rough too.
    assert np.all(counted(bright, PLAIN, listed, close).flags == Flag.UNCHECKED)


def test_conditions_and_a_pickled_reconstructor_flag_alike(tmp_path):
    samples, settings = ladder()
    plain = counted(samples, settings)
    reconstructor = pickle.loads(pickle.dumps(sipmreco.Reconstructor(plain.settings)))
    assert reconstructor(samples).flags.tolist() == plain.flags.tolist()
    (tmp_path / "runs.csv").write_text("run,overvoltage_v\n1,5\n2,4\n")
    conditions = {"conditions.table": tmp_path / "runs.csv", "conditions.branch": "run"}
    entries = ak.Array({"waveform": samples, "run": np.ones(len(samples), int)})
    assert counted(entries, settings, conditions).flags.tolist() == plain.flags.tolist()


def test_an_error_too_large_for_any_sensor_does_not_stop_the_run():
    samples, settings = ladder()
    assert is_unchecked(counted(samples, settings, {"sipm.errors.rq_kohm": 2000}).flags)[-1]


@pytest.mark.parametrize(
    ("limit", "reason"),
    [({}, "constants move"), ({"sipm.checked_photons": 1e5}, "beyond")],
)
def test_the_summary_says_why(caplog, limit, reason):
    counted(traces(1e6, events=4), BY_SHEET, limit)
    (line,) = (line for line in caplog.messages if "UNCHECKED" in line)
    assert line.startswith("4 waveforms")
    assert reason in line
    assert "calibrate.scan" in line
