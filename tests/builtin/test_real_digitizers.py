"""The troubles of real digitizers, on pulses that the simulator did not make, and real runs."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import uproot
from counting_support import PLAIN, counted, flashes
from timing_set_ups import SET_UPS
from timing_support import timed_flashes

import sipmreco
from sipmreco import Flag

IDEAL = {"sipm.type": "ideal", "input.sample_ns": 1, "input.volts_per_count": 1e-3}
TIMES = np.arange(5000.0)


def pulse(times, rise=3.0, fall=15.0):
    later = np.maximum(times, 0)
    return np.exp(-later / fall) - np.exp(-later / rise)


def coupled(shape, tau):
    return scipy.signal.lfilter([1, -1], [1, -np.exp(-1 / tau)], shape)


def delayed(shape, starts, samples):
    return np.interp(TIMES[:samples] - starts, TIMES[: len(shape)], shape, left=0, right=0)


def counted_with(shape, waveforms):
    readout = {"type": "template", "values": shape, "sample_ns": 1, "volts_per_unit": 1e-3}
    return counted(waveforms, IDEAL, {"readout": readout})


def assert_right(counts, true, flagged=0.02):
    trusted = counts.flags == 0
    assert trusted.mean() >= 1 - flagged
    ratios = (counts.n_pe / true)[trusted]
    assert np.median(ratios) == pytest.approx(1, abs=0.02)
    assert np.mean(np.abs(ratios - 1) > 0.1) <= 0.01


@pytest.fixture
def random():
    return np.random.default_rng(7)


def slow(random, shape):
    noise = scipy.ndimage.gaussian_filter1d(random.normal(size=shape), 6, mode="wrap")
    return 2 * noise / noise.std()


def narrow_band(random, shape):
    band = scipy.signal.butter(2, [0.015, 0.025], "bandpass", output="sos")
    noise = scipy.signal.sosfilt(band, random.normal(size=(shape[0], 3000)))[:, -shape[1] :]
    return 4 * noise / noise.std()


def bad_sample(shape, place):
    return -25.0 * (np.arange(shape[1]) == place % shape[1])


TROUBLES = {
    "slow noise": slow,
    "narrow band of noise": narrow_band,
    "common drift": lambda random, shape: np.linspace(0, 6, shape[1]),
    "own drift": lambda r, shape: r.normal(0, 5, (shape[0], 1)) * np.linspace(-1, 1, shape[1]),
    "jumping baseline": lambda random, shape: random.normal(0, 50, (shape[0], 1)),
    "slow pickup": lambda r, n: 6 * np.sin(TIMES[: n[1]] / 30 + r.uniform(0, 7, (n[0], 1))),
    "pickup with the trigger": lambda random, shape: 5 * np.sin(TIMES[: shape[1]] / 3),
    "low first sample": lambda random, shape: bad_sample(shape, 0),
    "low last sample": lambda random, shape: bad_sample(shape, -1),
}


@pytest.mark.parametrize("tau", [None, 400], ids=["direct", "coupled"])
@pytest.mark.parametrize("name", TROUBLES)
def test_a_trouble_neither_moves_nor_flags_the_count(random, name, tau):
    shape = coupled(pulse(TIMES), tau) if tau else pulse(TIMES[:400])
    waveforms = 300 * delayed(shape, random.uniform(150, 160, (200, 1)), 500)
    waveforms += random.normal(size=waveforms.shape) + TROUBLES[name](random, waveforms.shape)
    assert_right(counted_with(shape, waveforms), 300)


@pytest.mark.parametrize("samples", [8, 11, 16, 19])
def test_a_short_window(random, samples):
    fine = pulse(np.arange(0, 40, 0.01), 1.2, 2)
    starts = random.uniform(2, 3, (200, 1))
    waveforms = 400 * pulse(TIMES[:samples] - starts, 1.2, 2) + random.normal(90, 1, (200, samples))
    assert_right(counted_with(fine.reshape(-1, 100).mean(axis=1), waveforms), 400)


def test_the_tail_of_earlier_light_is_not_counted(random):
    shape = coupled(pulse(TIMES), 900)
    earlier = delayed(shape, -random.uniform(5, 50, (400, 1)), 300) * (
        random.random((400, 1)) < 0.2
    )
    waveforms = 200 * (delayed(shape, 120, 300) + earlier) + random.normal(size=(400, 300))
    assert_right(counted_with(shape, waveforms), 200)


def test_a_slow_rise_is_not_cut_light(random):
    shape = coupled(np.exp(-0.5 * ((TIMES - 70) / np.where(TIMES < 70, 20, 8)) ** 2), 700)
    assert_right(
        counted_with(shape, 250 * delayed(shape, 200, 900) + random.normal(size=(99, 900))), 250
    )


def test_single_pulses_behind_each_others_undershoot_all_count(random):
    shape = coupled(pulse(TIMES[:2000], 1.5, 5), 100)
    starts = random.uniform(20, 1400, (12, 60, 1))
    waveforms = sum(60 * delayed(shape, own, 1500) for own in starts) + random.normal(
        size=(60, 1500)
    )
    assert_right(counted_with(shape, waveforms), 12 * 60)


@pytest.mark.parametrize(("count", "height"), [(4, 40), (8, 60), (12, 500)])
def test_a_train_of_flashes_at_fixed_times_is_no_pickup(random, count, height):
    train = sum(pulse(TIMES[:1500] - start) for start in np.linspace(100, 1350, count))
    waveforms = height * train + random.normal(size=(100, 1500))
    assert_right(counted_with(pulse(TIMES[:400]), waveforms), count * height)


@pytest.mark.parametrize("period", [70, 150, 370])
def test_slow_pickup_with_the_trigger_is_no_light(random, period):
    waveforms = 900 * pulse(TIMES[:830] - 430) + 4 * np.sin(2 * np.pi * TIMES[:830] / period + 1)
    waveforms = waveforms + random.normal(size=(200, 830))
    assert_right(counted_with(pulse(TIMES[:400]), waveforms), 900)


def test_a_template_that_is_too_wide_gives_the_area_or_a_flag(random):
    def bell(width):
        return np.exp(-0.5 * ((TIMES[:200] - 60) / width) ** 2) / width

    waveforms = 900 * delayed(bell(4), random.uniform(90, 99, (200, 1)), 400)
    counts = counted_with(bell(9), waveforms + random.normal(size=waveforms.shape))
    assert np.all((counts.flags != 0) | (np.abs(counts.n_pe / 900 - 1) < 0.1))


@pytest.mark.parametrize("pickup", [0, 40])
def test_an_undeclared_undershoot_does_not_fit(random, pickup):
    hum = pickup * np.sin(TIMES[:800] / 5 + random.uniform(0, 7, (200, 1)))
    waveforms = 500 * delayed(coupled(pulse(TIMES), 120), 300, 800) + hum
    counts = counted_with(pulse(TIMES[:600], 3, 40), waveforms + random.normal(0, 10, hum.shape))
    assert np.mean(counts.flags & Flag.MISFIT != 0) > 0.95


def test_a_flat_top_with_noise_on_it_is_clipped(random):
    waveforms = np.minimum(3000 * pulse(TIMES[:400] - 100), 900) + random.normal(0, 2, (50, 400))
    assert (counted_with(pulse(TIMES[:400]), waveforms).flags & Flag.CLIPPED).all()


def test_the_time_is_that_of_a_small_pulse_before_a_large_one(random):
    waveforms = 60 * pulse(TIMES[:900] - 200) + 1500 * pulse(TIMES[:900] - 600)
    counts = counted_with(pulse(TIMES[:400]), waveforms + random.normal(size=(50, 900)))
    assert np.median(counts.time_ns) == pytest.approx(200, abs=3)


def test_a_dark_count_at_an_edge_sets_no_flag(random):
    edges = np.where(random.random((200, 1)) < 0.5, -3, 397)
    waveforms = 40 * (30 * pulse(TIMES[:400] - 150) + pulse(TIMES[:400] - edges))
    assert_right(
        counted_with(40 * pulse(TIMES[:400]), waveforms + random.normal(size=(200, 400))), 30
    )


@pytest.mark.parametrize("events", [20, 300])
@pytest.mark.parametrize(
    ("light", "samples"),
    [
        *[("exponential:100", 512), ("exponential:300", 1500), ("box:400", 700)],
        *[("scintillator:2:40:600:0.4", 2000), ("scintillator:1:6:1000:0.2", 4000)],
    ],
)
def test_long_light_is_not_learnt_as_noise_or_slope(light, samples, events):
    simulated = flashes((100, 1e4), light, events=events, samples=samples)
    counts = counted(simulated)
    assert np.isin(counts.flags, [0, Flag.TRUNCATED]).all()
    assert np.median(counts.n_pe / simulated.n_pe_true.to_numpy()) == pytest.approx(1, abs=0.01)


def test_learnt_keys_of_the_first_format_still_work():
    learnt = {"run_values": {"0": [300, 0.1]}, "noise_factors": {"0": [1] * 5}}
    events = flashes(1e3, settings=PLAIN, baseline_counts=300)
    counts = counted(
        events, {"pedestal": learnt, "reco.settled": True, "input.polarity": "positive"}
    )
    assert counts.n_photons.mean() == pytest.approx(1e3, rel=0.005)


def test_a_stored_level_is_used_without_a_stored_model():
    events = flashes(1e3, settings=PLAIN, baseline_counts=300, events=40)
    settled = {"reco.settled": True, "input.polarity": "positive"}
    counts = counted(events, settled, {"pedestal.run_values": {"0": [300, 0.001]}})
    assert np.median(np.abs(counts.pedestal - 300)) < 0.005
    assert np.median(np.abs(counted(events, settled).pedestal - 300)) > 0.02


def peak(values, centre):
    """The position and the width of the peak near `centre`."""
    for _ in range(4):
        centre = np.median(near := values[np.abs(values - centre) < 0.35])
    return centre, 1.4826 * np.median(np.abs(near - centre))


@pytest.mark.parametrize(
    ("name", "branch", "empty_sum", "sum_per_pe"),
    [
        ("umd_laser", "events/waveform", -14, 115.5),
        ("umd_low_light", "DataTree/waveforms", 4, 129.3),
    ],
)
@pytest.mark.long
def test_a_real_low_light_run(cli, real_data, tmp_path, name, branch, empty_sum, sum_per_pe):
    path, scale = real_data(f"{name}.root"), ["input.sample_ns=2", "input.volts_per_count=7.874e-4"]
    cli("calibrate", "spe", path, "-o", "spe.toml", *(f"--set={key}" for key in scale))
    with uproot.open(path) as file:
        waveforms = file[branch].array(entry_stop=20_000).to_numpy()
    counts = sipmreco.reconstruct(waveforms, [tmp_path / "spe.toml", {"gates.flash": [0, 40]}])
    for n in range(5):
        assert peak(counts.n_pe.to_numpy(), n)[0] == pytest.approx(n, abs=0.1)
    plain = (-waveforms[:, :50].sum(axis=1, dtype=float) - empty_sum) / sum_per_pe
    assert peak(counts.flash_n_pe.to_numpy(), 1)[1] <= peak(plain, 1)[1]
    assert np.mean(counts.flash_flags != 0) < 0.03


@pytest.mark.parametrize("rail", [4095, 3000])
def test_a_pulse_that_clips_to_the_end_of_the_window(random, rail):
    flash = 2e4 * pulse(TIMES[:600] - 150, 30, 1500)
    waveforms = np.minimum(1000 + flash + random.normal(0, 2, (50, 600)), rail).astype(np.int16)
    counts = sipmreco.reconstruct(waveforms, IDEAL)
    assert counts.attrs["settings"]["input"]["polarity"] == "positive"
    assert np.all(counts.flags & Flag.CLIPPED != 0)


def test_an_early_flash_behind_an_amplifier_that_rings_between_the_samples():
    set_up = SET_UPS["plastic-4ns-ringing"]
    waveforms, _ = timed_flashes(set_up.settings, 275, set_up.light, 200, samples=set_up.samples)
    counts = sipmreco.reconstruct(waveforms, set_up.settings)
    assert np.abs(counts.n_photons.to_numpy() / 275 - 1).max() < 0.2


@pytest.mark.parametrize("photons", [100, 400])
def test_light_of_single_photons_that_outlasts_the_window_is_truncated(random, photons):
    times = 100 + random.exponential(200, (100, photons))
    arrivals = np.array([np.histogram(row, 400, (0, 400))[0] for row in times])
    shape = 200 * np.exp(-TIMES[:40] / 3)
    waveforms = scipy.signal.lfilter(shape, 1, arrivals) + random.normal(0, 2, arrivals.shape)
    assert np.mean(counted_with(shape, waveforms).flags & Flag.TRUNCATED != 0) > 0.9
