"""A pair of gains gives the right count or a flag, whichever of the two fails."""

import functools

import awkward as ak
import numpy as np
import pytest

import sipmreco
from sipmreco import Flag, SettingsError

SENSOR = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4, "sipm.type": "S13360-6025PE"}
PAIR = SENSOR | {
    "input.adc_range": [0, 16383],
    "input.polarity": "positive",
    "channels.0.input.low_gain_channel": 1,
    "channels.0.readout.gain": 20,
}
DIM = 3000
BRIGHT = 50_000


@functools.cache
def signal(photons, overvoltage_v):
    sensor = SENSOR | {"sipm.overvoltage_v": overvoltage_v}
    keys = {"events": 6, "samples": 600, "noise_counts": 0, "baseline_counts": 0}
    return sipmreco.simulate(sensor, photons=photons, light="box:60", **keys).waveform.to_numpy()


def recorded(photons, gains=(20, 1), overvoltage_v=5):
    counts = signal(photons, overvoltage_v)[:, None] * np.array(gains, float)[:, None]
    return np.rint(np.random.default_rng(1).normal(300 + counts, 2)).clip(0, 16383)


@pytest.mark.parametrize(("photons", "low_gain"), [(BRIGHT, 0), (BRIGHT, 0.1), (8000, 0.5)])
def test_a_low_gain_with_less_than_lies_below_the_rail_is_not_used(photons, low_gain):
    waveforms = recorded(photons, (20, low_gain))
    counts = sipmreco.reconstruct(waveforms, PAIR)[:, 0]
    assert ak.all(counts.flags & Flag.CLIPPED)
    assert not ak.any(counts.low_gain)
    alone = sipmreco.reconstruct(waveforms[:, :1], PAIR)[:, 0]
    assert counts.n_photons.to_list() == pytest.approx(alone.n_photons.to_list(), rel=0.01)


def test_it_does_no_harm_while_the_high_gain_holds():
    counts = sipmreco.reconstruct(recorded(DIM, (20, 0)), PAIR)[:, 0]
    assert not ak.any(counts.flags)
    assert counts.n_photons.to_numpy() == pytest.approx(DIM, rel=0.03)


@pytest.mark.parametrize("high_gain", [0, 10])
def test_a_high_gain_that_has_lost_light_is_flagged_everywhere(high_gain):
    parts = {"gates.flash": [50, 300], "output.pulses": True, "sums.total": "all"}
    waveforms = np.concatenate([recorded(DIM, (high_gain, 1)), recorded(BRIGHT, [10])], axis=1)
    counts = sipmreco.reconstruct(waveforms, [PAIR, parts, {"channels.2.readout.gain": 10}])
    for flags in (counts.flags[:, 0], counts.flash_flags[:, 0], counts.total_flags):
        assert ak.all(flags & Flag.MISFIT)
    assert ak.all(counts.pulse_flags[counts.pulse_channel == 0] & Flag.MISFIT)
    assert not ak.any(counts.flags[:, 1] & Flag.MISFIT)


def test_sound_pairs_never_refute_each_other():
    photons = np.geomspace(1, 3e5, 60)
    keys = {"samples": 600, "noise_counts": 0, "baseline_counts": 0}
    fine = sipmreco.simulate(SENSOR | {"readout.gain": 20}, photons=photons, bits=24, **keys)
    counts = fine.waveform.to_numpy()[:, None] * np.array([[1], [0.93 / 20]])
    waveforms = np.rint(np.random.default_rng(1).normal(300 + counts, 2)).clip(0, 16383)
    found = sipmreco.reconstruct(waveforms, PAIR)[:, 0]
    assert not ak.any(found.flags & (Flag.MISFIT | Flag.CLIPPED))
    assert found.low_gain.to_list() == (waveforms[:, 0].max(axis=1) == 16383).tolist()


@pytest.fixture
def table(tmp_path):
    def settings(text):
        (tmp_path / "runs.csv").write_text(text)
        keys = {"table": tmp_path / "runs.csv", "branch": "run", "uncovered": "flag"}
        return [PAIR, {"conditions": keys}]

    return settings


@pytest.mark.parametrize("kept", [[0, 1, 2], [1, 2]], ids=["both gains", "the low gain alone"])
def test_a_low_gain_has_no_constants_where_its_high_gain_has_none(table, kept):
    settings = table("first,last,channel,overvoltage_v\n1,1,0,4\n1,2,2,4\n")
    waveforms = recorded(BRIGHT, (20, 1, 1), overvoltage_v=4)[:, kept]
    records = {"waveform": waveforms, "run": [1, 1, 1, 2, 2, 2]}
    counts = sipmreco.reconstruct(records, settings, channel=kept)
    assert counts.flags.to_list() == [[0, 0]] * 3 + [[Flag.UNCOVERED | Flag.EMPTY, 0]] * 3
    assert counts.n_photons[:3].to_numpy() == pytest.approx(BRIGHT, rel=0.03)


def test_pairs_that_change_between_runs_are_refused(table):
    settings = table("first,last,channel,low_gain_channel\n1,1,0,1\n2,2,0,2\n")
    records = {"waveform": recorded(BRIGHT, (20, 1, 1)), "run": [1, 1, 1, 2, 2, 2]}
    with pytest.raises(SettingsError, match=r"run = 2: input\.low_gain_channel or \[sums\] differ"):
        sipmreco.reconstruct(records, settings)
