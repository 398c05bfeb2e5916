"""The light of a time window, and of each pulse."""

import functools

import awkward as ak
import numpy as np
import pytest
import uproot
from bench_support import bench, dark, flash_times, record
from counting_support import PLAIN, counted, flashes, traces

import sipmreco
from sipmreco import Flag, SettingsError

PHOTONS, ONSETS_NS = np.array([2000, 200_000, 10_000]), np.array([100, 300, 460])
GATES = {"first": [80, 200], "second": [280, 400], "third": [440, 520], "dark": [700, 800]}
PULSES = {"output.pulses": True}


@functools.cache
def three_flashes():
    random, runs = np.random.default_rng(1), []
    for seed in range(50):
        times = [
            t - 100 + random.uniform(0, 40, n) for n, t in zip(PHOTONS, ONSETS_NS, strict=True)
        ]
        light = np.concatenate(times).tolist()
        runs.append(sipmreco.simulate(PLAIN, light=light, start_ns=100, events=3, seed=seed))
    waveforms = np.concatenate([run.waveform.to_numpy() for run in runs])
    return sipmreco.reconstruct(waveforms, [PLAIN, PULSES, {"gates": GATES}])


def test_each_pulse_is_corrected_for_what_earlier_ones_left():
    counts = three_flashes()
    photons, errors = ak.to_numpy(counts.pulse_n_photons), ak.to_numpy(counts.pulse_n_photons_err)
    assert np.abs(photons / PHOTONS - 1).max() < 0.02
    assert np.abs(ak.to_numpy(counts.pulse_time_ns) - ONSETS_NS).max() < 2
    assert ((photons - PHOTONS) / errors).std(axis=0) == pytest.approx(1, abs=0.2)
    assert ak.to_numpy(counts.pulse_n_pe)[:, 2].mean() < 0.9 * PHOTONS[2]
    assert not ak.any(counts.pulse_flags)
    assert photons.sum(axis=1) == pytest.approx(counts.n_photons.to_numpy(), rel=1e-9)


@pytest.mark.parametrize(("gate", "true"), list(zip(GATES, PHOTONS, strict=False)))
def test_a_gate_has_the_light_that_arrived_in_it(gate, true):
    counts = three_flashes()
    pulls = ((counts[f"{gate}_n_photons"] - true) / counts[f"{gate}_n_photons_err"]).to_numpy()
    assert pulls.std() == pytest.approx(1, abs=0.2)
    assert abs(pulls.mean()) < 0.6
    assert not ak.any(counts[f"{gate}_flags"])


def test_the_tail_of_a_pulse_is_no_light_in_a_later_gate():
    photons = three_flashes().dark_n_photons.to_numpy()
    assert abs(photons.mean()) < 1
    assert photons.std() < 1.2 * np.mean(three_flashes().dark_n_photons_err)


def test_a_gate_that_cuts_a_flash():
    counts = counted(traces(1e4, events=200), PLAIN, {"gates.half": [0, 150]})
    assert counts.half_n_photons.mean() == pytest.approx(5000, rel=0.003)


def test_flags_judge_the_gate_alone():
    light = np.r_[np.linspace(0, 20, 500), np.linspace(500, 520, 20_000)].tolist()
    clipped = np.minimum(flashes(20_500, light, PLAIN, baseline_counts=300).waveform, 2500)
    gates = {"gates": {"early": [50, 200], "late": [550, 700], "beyond": [1000, 1200]}}
    counts = sipmreco.reconstruct(clipped, [PLAIN, PULSES, gates])
    assert ak.all(counts.flags & counts.late_flags & int(Flag.CLIPPED))
    assert ak.all(counts.beyond_flags & int(Flag.TRUNCATED))
    assert not ak.any(counts.early_flags)
    assert counts.early_n_photons.to_numpy() == pytest.approx(500, rel=0.03)
    assert (counts.pulse_flags != 0).tolist() == [[False, True]] * len(counts)


@pytest.mark.parametrize("photons", [300, 3000, 1e5])
@pytest.mark.parametrize("light", ["box:400", "scintillator:2:40", "exponential:100"])
def test_a_long_flash_is_one_pulse(light, photons):
    counts = sipmreco.reconstruct(flashes(photons, light, events=40, samples=1500), PULSES)
    assert np.mean(ak.num(counts.pulse_n_pe) == 1) >= 0.95


def test_the_gap_is_a_setting():
    events = flashes(2000, "double:35:1:box:10", events=10)
    for gap_ns, pulses in ((None, 1), (15, 2)):
        counts = sipmreco.reconstruct(events, [PULSES, {"unfold.pulse_gap_ns": gap_ns}])
        assert ak.num(counts.pulse_n_pe).tolist() == [pulses] * 10


def test_a_long_coupled_trace_with_many_pulses():
    readout = {"gain": 100, "coupling_ns": 3000, "bandwidth_mhz": 100}
    settings = [PLAIN, {"input.sample_ns": 2, "readout": readout}]
    times_ns = 200 * np.sort(np.random.default_rng(1).choice(190, 50, replace=False))
    keys = {"samples": 20_000, "start_ns": 300, "baseline_counts": 2000, "events": 8}
    events = sipmreco.simulate(settings, light=np.repeat(times_ns, 3).tolist(), **keys)
    counts = sipmreco.reconstruct(events, PULSES)
    assert not ak.any(counts.flags)
    assert np.abs(ak.to_numpy(counts.pulse_time_ns) - 300 - times_ns).max() < 4
    assert np.median(ak.ravel(counts.pulse_n_pe)) == pytest.approx(3, abs=0.05)


def test_lists_of_several_channels_reach_the_file_whatever_the_chunks(tmp_path):
    sipmreco.simulate_file(
        tmp_path / "in.root", photons=500, light="double:300", events=9, channels=3
    )
    settings = [PULSES, {"gates.a": [50, 250], "channels.1.gates.a": [350, 600]}]
    trees = []
    for chunk in (2, 9):
        output = tmp_path / f"{chunk}.root"
        sipmreco.reconstruct_files(tmp_path / "in.root", output, settings, chunk=chunk)
        with uproot.open(output) as file:
            trees.append(file["reco"].arrays())
    assert trees[0].tolist() == trees[1].tolist()
    assert trees[0].pulse_channel.tolist() == [[0, 0, 1, 1, 2, 2]] * 9
    in_gates = trees[0].pulse_n_photons[:, [0, 3, 4]]
    # A gate and a pulse take in different dark samples, and so different noise.
    errors = np.hypot(trees[0].a_n_photons_err, trees[0].pulse_n_photons_err[:, [0, 3, 4]])
    assert ak.all(abs(trees[0].a_n_photons - in_gates) < 3 * errors)
    assert np.median(ak.to_numpy(abs(trees[0].a_n_photons - in_gates))) < 2


def test_an_empty_waveform_has_no_pulses():
    counts = sipmreco.reconstruct([[], traces(1e3)[0].tolist()], [PLAIN, PULSES, {"gates": GATES}])
    assert ak.num(counts.pulse_n_pe).tolist() == [0, 1]
    assert counts.first_flags[0] == Flag.EMPTY


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        ({"a": [5, 5]}, "start < stop"),
        ({"a": 7}, r"\[start, stop\]"),
        ({"2nd": [0, 5]}, "not begin with a digit"),
        ({"pulse": [0, 5]}, "twice"),
    ],
)
def test_bad_gates_are_refused(gates, message):
    with pytest.raises(SettingsError, match=message):
        sipmreco.reconstruct(traces(1e3), [PLAIN, PULSES, {"gates": gates}])


def test_a_gate_changes_no_other_result():
    events = flashes((30, 3000), "scintillator:2:40", events=60)
    alone = sipmreco.reconstruct(events, {"gates.a": [90, 130]})
    beside = sipmreco.reconstruct(events, {"gates": {"a": [90, 130], "b": [120, 600]}})
    assert beside.a_n_photons.tolist() == alone.a_n_photons.tolist()
    assert beside.n_photons.tolist() == sipmreco.reconstruct(events).n_photons.tolist()


@pytest.mark.parametrize("flash", [0, 60])
def test_a_gate_counts_light_that_no_single_waveform_shows(flash):
    random = np.random.default_rng(5)
    pedestal = sipmreco.calibrate.pedestal(dark(random), bench())
    times = [np.r_[random.uniform(150, 300, 3), 105 + np.zeros(flash)] for _ in range(600)]
    counts = sipmreco.reconstruct(
        record(random, times)[0], [bench(), pedestal, {"gates.g": [100, 310]}]
    )
    assert np.mean(counts.n_photons) < flash + 2.5
    assert np.mean(counts.g_n_photons) == pytest.approx(flash + 3, abs=0.4)
    pulls = (counts.g_n_photons - flash - 3) / counts.g_n_photons_err
    assert np.std(pulls) == pytest.approx(1, abs=0.2)


def test_a_gate_over_the_whole_window_needs_no_known_level():
    random = np.random.default_rng(5)
    jumps = random.normal(0, 30, (100, 1))
    waveforms, _ = record(random, flash_times(random, 300, 100), added=jumps)
    counts = sipmreco.reconstruct(waveforms, [bench(), {"gates.g": [0, 500]}])
    assert np.std(counts.g_n_photons) < 0.02 * 300
    assert np.std((counts.g_n_photons - 300) / counts.g_n_photons_err) < 1.2
