"""Without a pedestal run, light is not learnt as noise, and noise is not counted as light."""

import awkward as ak
import numpy as np
import pytest
import scipy.signal
import uproot
from bench_support import assert_counted, assert_right, bench, dark, flash_times, hum, record
from counting_support import PLAIN, counted, flashes

import sipmreco
from sipmreco import Flag


@pytest.fixture
def random():
    return np.random.default_rng(11)


def from_files(tmp_path, runs, settings):
    paths = [tmp_path / f"{name}.root" for name in runs]
    for path, waveforms in zip(paths, runs.values(), strict=True):
        with uproot.recreate(path) as file:
            file.mktree("events", {"waveform": waveforms})
    sipmreco.reconstruct_files(paths, tmp_path / "out.root", settings, overwrite=True)
    with uproot.open(tmp_path / "out.root") as file:
        return file["reco"].arrays()


def test_pile_up_is_counted(random):
    starts = [random.uniform(10, 480, (random.poisson(5), 1)) for _ in range(200)]
    waveforms, true = record(random, [(one + random.exponential(4, 500)).ravel() for one in starts])
    assert_right(sipmreco.reconstruct(waveforms, bench()), true)


def test_slow_light_behind_a_short_pretrigger_is_counted(random):
    waveforms, true = record(random, [15 + random.exponential(110, 800) for _ in range(200)])
    assert_right(sipmreco.reconstruct(waveforms, bench()), true)


def test_empty_events_move_the_counts_by_less_than_their_errors(random):
    decays = np.repeat([15, 250], [200, 150])
    lit, true = record(random, [80 + random.exponential(decays) for _ in range(150)], 1200)
    alone = sipmreco.reconstruct(lit, bench())
    among = sipmreco.reconstruct(np.vstack([lit, dark(random, 450, 1200)]), bench())[:150]
    assert_right(among, true)
    assert np.mean(((among.n_photons - alone.n_photons) / alone.n_photons_err) ** 2) < 1


@pytest.mark.parametrize(("photons", "light"), [(1e4, "box:100"), (2e6, "box:40")])
def test_company_moves_no_bright_count_by_its_error(photons, light):
    same = {"settings": PLAIN, "baseline_counts": 300, "bits": 15, "jitter_ns": 2}
    lit = flashes(photons, light, events=6, **same).waveform.to_numpy()
    empty = flashes(0, events=200, seed=1, **same).waveform.to_numpy()
    alone = counted(lit, PLAIN)
    for company in (empty[:5], empty):
        among = counted(np.vstack([lit, company]), PLAIN)
        assert np.all(np.abs(among.n_photons[:6] - alone.n_photons) < alone.n_photons_err)


def test_light_that_rises_slowly_is_counted_from_its_start(random):
    sizes = np.geomspace(300, 5000, 20).astype(int)
    waveforms, true = record(random, [random.triangular(60, 380, 380, size) for size in sizes])
    assert_right(sipmreco.reconstruct(waveforms, bench()), true)


@pytest.mark.parametrize(("dark_counts", "least_trusted"), [(4, 0.9), (60, 0.0)])
def test_dark_counts_in_a_gate_are_counted_or_flagged(random, dark_counts, least_trusted):
    others = [random.uniform(0, 512, random.poisson(dark_counts)) for _ in range(200)]
    times = [np.r_[one, flash] for one, flash in zip(others, flash_times(random, 6), strict=True)]
    waveforms, _ = record(random, times, gain=20)
    counts = sipmreco.reconstruct(waveforms, [bench(20), {"gates.g": [100, 300]}])
    true = np.array([np.sum((one >= 100) & (one < 300)) for one in times])
    errors = np.hypot(counts.g_n_photons_err, 0.5)
    assert_counted(counts.g_n_photons, errors, counts.g_flags, true, least_trusted)


def test_a_later_file_is_surveyed_too_and_the_order_changes_nothing(random, tmp_path):
    quiet = record(random, flash_times(random, 150))[0]
    noisy = record(random, flash_times(random, 150), added=hum(random, 3, 60))[0]
    forward = from_files(tmp_path, {"a": quiet, "b": noisy}, bench())
    backward = from_files(tmp_path, {"b": noisy, "a": quiet}, bench())
    assert_right(forward[200:], 150)
    assert forward.n_photons[200:].tolist() == backward.n_photons[:200].tolist()


@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_decide_the_polarity(seed):
    random = np.random.default_rng(seed)
    empty = dark(random, 900, added=hum(random, 3, 150, 900))
    lit = record(random, flash_times(random, 100, 100), added=hum(random, 3, 150, 100))[0]
    counts = sipmreco.reconstruct(1400 - np.vstack([empty, lit]), bench(polarity="auto"))
    assert counts.attrs["settings"]["input"]["polarity"] == "negative"


def test_every_one_of_many_sparse_channels_is_learnt(random):
    true = 200 * (random.random(30 * 100) < 0.05)
    slow = scipy.signal.lfilter([0.9], [1, -0.8], random.normal(size=(3000, 300)))[:, 44:]
    times = [120 + random.uniform(0, 10, photons) for photons in true]
    waveforms, _ = record(random, times, 256, added=slow)
    assert_right(ak.flatten(sipmreco.reconstruct(waveforms.reshape(30, 100, 256), bench())), true)


def test_band_limited_noise_is_no_steady_light(random):
    slow = scipy.signal.lfilter([0.1], [1, -0.45], random.normal(size=(100, 1000)))
    sensor = {"sipm.type": "S13360-6025PE", "input": {"sample_ns": 8, "volts_per_count": 1e-3}}
    assert not ak.any(sipmreco.reconstruct(slow + random.normal(0, 0.2, slow.shape), sensor).flags)


def test_faint_triggered_light_gets_a_window(random):
    waveforms, _ = record(random, flash_times(random, 2, 1000))
    counts = sipmreco.reconstruct(waveforms, bench())
    assert counts.attrs["settings"]["noise_models"]["0"]["light_ns"]
    assert np.mean(counts.n_photons) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("start", [0, 2, 5, 9, 490, 500, 506])
def test_light_at_an_end_is_counted_or_flagged(random, start):
    edge = [start + random.uniform(0, 3, 60) for _ in range(100)]
    times = [
        np.r_[one, main] for one, main in zip(edge, flash_times(random, 100, 100), strict=True)
    ]
    waveforms, true = record(random, times)
    assert_right(sipmreco.reconstruct(waveforms, bench()), true, least_trusted=0.0)


def test_a_record_in_an_afterglow_is_flagged(random):
    glow = [random.uniform(-300, 512, 1500) + 300 for _ in range(20)]
    lit = record(random, glow, 812, gain=4)[0][:, 300:]
    counts = sipmreco.reconstruct(np.vstack([lit, dark(random, 180)]), bench(4))
    assert np.mean(counts.flags[:20] & (Flag.NO_BASELINE | Flag.TRUNCATED) != 0) >= 0.9
    assert not ak.any(counts.flags[20:])


@pytest.mark.parametrize("slices", [8, 12, 16])
@pytest.mark.parametrize("start_ns", [60, 72, 80])
def test_a_few_slices_are_as_good_as_a_plain_sum(random, slices, start_ns):
    def shape(times):
        return np.exp(-times.clip(0) / 15) - np.exp(-times.clip(0) / 6)

    volts = 3000 * shape(np.arange(25 * slices) - random.normal(start_ns, 1, (300, 1)))
    waveforms = volts.reshape(300, slices, 25).mean(axis=2) + random.normal(50, 2, (300, slices))
    readout = {"values": shape(np.arange(300.0)).tolist(), "integrating": True}
    counts = sipmreco.reconstruct(waveforms, [bench(), {"input.sample_ns": 25, "readout": readout}])
    plain = waveforms[:, 2:8].sum(axis=1) - 6 * waveforms[:, :2].mean(axis=1)
    assert_right(counts, 3000)
    assert np.std(counts.n_photons) / 3000 < plain.std() / plain.mean()
    assert np.mean(((counts.n_photons - 3000) / counts.n_photons_err) ** 2) < 1.6**2
