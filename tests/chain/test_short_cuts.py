"""Each quick path against the full one, and against other company."""

import numpy as np
import pytest
import scipy.signal
import uproot
from hostile_waveforms import HostileRun

import sipmreco
from sipmreco._chain import chain
from sipmreco._chain.screening import Screen
from sipmreco._physics.screen import rounds

SENSOR = {"sipm.type": "S13360-6025PE", "input.sample_ns": 4, "input.volts_per_count": 2.5e-4}
CHANNELS = 6


def troubled(length, dtype, correlation, entries=1500):
    """Noise with all that the search or the mending looks for, near where they start to find it."""
    random = np.random.default_rng(length)
    shape = entries, CHANNELS, length
    noise = scipy.signal.lfilter([1], [1, -correlation], random.normal(size=shape))
    quiet = 100 + noise * np.array([0.6, 2, 2, 3, 8, 40])[:, None] + 1000 * (dtype != np.uint16)
    noise_rms = quiet.std(axis=(0, 2))[:, None]
    each = entries, CHANNELS, 1
    times = np.arange(length)
    since = times - random.integers(-6, length, each)
    troubles = [
        np.exp(-since / 19) * (since >= 0),
        since == 0,
        times == 0,
        times == length - 1,
        1 + 0 * times,
        times / length - 0.5,
        random.normal(size=shape) / 3,
    ]
    waveforms = quiet.copy()
    for trouble in troubles:
        size = random.normal(0, 4, each) * (random.random(each) < 0.05)
        waveforms += size * noise_rms * trouble
    kind = random.integers(0, 50, shape[:2])
    waveforms[kind == 0] = np.maximum(waveforms, np.median(quiet))[kind == 0]
    waveforms[kind == 1, -8:] = np.median(quiet)
    if dtype == np.float32:
        waveforms[kind == 2, 3] = np.nan
        return quiet.astype(dtype), waveforms.astype(dtype)
    return (np.rint(part).astype(np.int64).astype(dtype) for part in (quiet, waveforms))


def columns(records):
    return {name: records[name].to_numpy() for name in records.fields}


def with_flashes(waveforms, sensor, sign=1):
    """Flashes of any size, length and time in half of the `waveforms`. Some of them clip."""
    random = np.random.default_rng(2)
    length = waveforms.shape[-1]
    window_ns = length * sensor["input.sample_ns"]
    flashes = []
    starts = {"box:1": 0.1, "box:8": 0.3, "box:30": 0.25, "exponential:10": 0.4, "box:5": 0.8}
    for light, share in starts.items():
        keys = {"photons": (1, 3e4), "events": 200, "samples": length, "light": light}
        simulated = sipmreco.simulate(sensor, start_ns=share * window_ns, **keys).waveform
        flashes.extend(simulated.to_numpy() - np.median(simulated[:, 0]))
    shape = waveforms.shape[:2]
    added = np.array(flashes)[random.integers(0, len(flashes), shape)]
    added[added.max(axis=-1) < 50] = 0  # the simulation's own noise would spoil a quiet channel
    added *= 0.3 * random.random((*shape, 1)) * (random.random((*shape, 1)) < 0.5)
    added = np.where(random.random((*shape, 1)) < 0.05, np.minimum(added, 150), added)
    lit = waveforms + sign * added
    return (lit if waveforms.dtype.kind == "f" else np.rint(lit)).astype(waveforms.dtype)


@pytest.fixture
def screened_shares(monkeypatch):
    """For each call of the screen, the shares of the waveforms that it took as dark and as lit."""
    shares = []
    unfolded = Screen.unfolded

    def counting(self, waveforms, first_entry, among, dark):
        batches = list(unfolded(self, waveforms, first_entry, among, dark))
        n_pe = np.concatenate([np.zeros(dark.is_dark.sum()), *(b["n_pe"] for _, b in batches)])
        shares.append((np.sum(n_pe == 0) / len(among), np.sum(n_pe != 0) / len(among)))
        return batches

    monkeypatch.setattr(Screen, "unfolded", counting)
    return shares


def assert_paths_agree(monkeypatch, settings, waveforms):
    """Returns the results, which are those of the full path but for rounding."""
    screened = columns(sipmreco.Reconstructor(settings)(waveforms))
    monkeypatch.setattr(chain, "can_screen", lambda config: False)
    staged = columns(sipmreco.Reconstructor(settings)(waveforms))
    for name, values in staged.items():
        assert screened[name].dtype == values.dtype
        tolerance = 1e-6 if values.dtype == np.float32 else 1e-9
        np.testing.assert_allclose(screened[name], values, tolerance, tolerance, err_msg=name)
    return staged


LONG = pytest.mark.long


@pytest.mark.parametrize(
    ("length", "dtype", "correlation", "more"),
    [
        (24, np.int16, 0.0, {"sums.total": "all", "energy": {"per_photon": 2, "unit": "MeV"}}),
        (9, np.int16, 0.0, {"input.polarity": "negative"}),
        (63, np.int16, 0.7, {"readout.bandwidth_mhz": 30, "input.adc_range": [1000, 4095]}),
        (24, np.int16, 0.0, {"sums.total": "all", "sipm.checked_photons": 0}),
        (32, np.int16, 0.0, {"pedestal.light_window_ns": [36, 56], "sipm.checked_photons": 900}),
        (100, np.int16, 0.5, {"input.polarity": "negative", "channels.2.unfold.pulse_gap_ns": 4}),
        (128, np.float64, 0.0, {"input.sample_ns": 1, "readout.coupling_ns": 200}),
        (40, np.int32, 0.3, {"input.sample_ns": 25, "sipm.afterpulse": 0.05}),
        pytest.param(37, np.uint16, 0.5, {}, marks=LONG),
        pytest.param(24, np.float32, 0.5, {}, marks=LONG),
        (256, np.float32, 0.8, {"input.sample_ns": 10}),
    ],
)
def test_the_screen_changes_no_result(
    monkeypatch, screened_shares, length, dtype, correlation, more
):
    quiet, waveforms = troubled(length, dtype, correlation)
    given = SENSOR | {"input.polarity": "positive", "channels.1.readout.gain": 1.1} | more
    settings = sipmreco.reconstruct(quiet[:100], given).attrs["settings"]
    sensor = {key: value for key, value in given.items() if key in SENSOR or key[:7] == "readout"}
    sign = 1 if given["input.polarity"] == "positive" else -1
    staged = assert_paths_agree(monkeypatch, settings, with_flashes(waveforms, sensor, sign))
    assert len(np.unique(staged["flags"])) > 2
    dark_share, lit_share = screened_shares[-1]
    assert 0.5 < dark_share + lit_share < 0.95
    assert lit_share > 0.04


@pytest.mark.parametrize("seed", range(24))
def test_the_screen_changes_no_result_of_hostile_waveforms(monkeypatch, screened_shares, seed):
    run = HostileRun(seed)
    settings = sipmreco.reconstruct(run.waveforms(400, faults=0), run.settings).attrs["settings"]
    staged = assert_paths_agree(monkeypatch, settings, run.waveforms(5000))
    assert np.any(staged["flags"])
    assert sum(screened_shares[-1]) > 0.1


@LONG
def test_the_screen_changes_no_result_of_a_real_run(monkeypatch, screened_shares, real_data):
    path = real_data("umd_laser.root")
    given = {"input.sample_ns": 2, "input.volts_per_count": 7.874e-4, "sipm.type": "ideal"}
    with uproot.open(path) as file:
        waveforms = file["events/waveform"].array().to_numpy()
    found = sipmreco.reconstruct(waveforms, [given, sipmreco.calibrate.spe(path, given)])
    assert_paths_agree(monkeypatch, found.attrs["settings"], waveforms)
    assert min(screened_shares[-1]) > 0.2


def test_the_screen_takes_out_a_fixed_pattern(monkeypatch, screened_shares):
    quiet, waveforms = troubled(32, np.int16, 0.0)
    pattern = np.rint(np.arange(CHANNELS)[:, None] * np.sin(2.5 * np.arange(32))).astype(np.int16)
    given = SENSOR | {"input.polarity": "negative"}
    pedestal = sipmreco.calibrate.pedestal(quiet + pattern, given)
    assert_paths_agree(
        monkeypatch, [given, pedestal], with_flashes(waveforms, SENSOR, -1) + pattern
    )
    assert sum(screened_shares[-1]) > 0.4


def test_with_pulses_the_screen_takes_only_dark_waveforms(monkeypatch, screened_shares):
    quiet, waveforms = troubled(24, np.int16, 0.0, entries=100)
    given = SENSOR | {"input.polarity": "positive", "output.pulses": True}
    settings = sipmreco.reconstruct(quiet, given).attrs["settings"]
    waveforms = with_flashes(waveforms, SENSOR)
    screened = sipmreco.Reconstructor(settings)(waveforms)
    assert screened_shares[-1][0] > 0.3
    assert screened_shares[-1][1] == 0
    monkeypatch.setattr(chain, "can_screen", lambda config: False)
    staged = sipmreco.Reconstructor(settings)(waveforms)
    assert screened.pulse_n_photons.to_list() == staged.pulse_n_photons.to_list()


def test_the_screen_gives_the_same_bits_when_its_memory_runs_full(monkeypatch):
    quiet, waveforms = troubled(24, np.int16, 0.0, entries=300)
    settings = sipmreco.reconstruct(quiet, SENSOR | {"input.polarity": "positive"})
    count = sipmreco.Reconstructor(settings.attrs["settings"])
    waveforms = with_flashes(waveforms, SENSOR)
    at_once = columns(count(waveforms))
    monkeypatch.setattr(rounds, "_SORTED_TOGETHER", 700)
    monkeypatch.setattr(rounds, "_SAMPLES_IN_RESULTS", 24 * 21)
    for name, values in columns(count(waveforms)).items():
        assert np.array_equal(values, at_once[name]), name


@pytest.mark.parametrize("length", [24, 100, 200])
def test_a_waveform_has_the_same_bits_in_any_company(length):
    quiet, waveforms = troubled(length, np.int16, 0.5, entries=300)
    keys = {"photons": (1e2, 1e5), "events": 60 * CHANNELS, "samples": length, "light": "box:20"}
    flashes = sipmreco.simulate(SENSOR, start_ns=length, **keys).waveform.to_numpy()
    waveforms[::5] += (flashes - np.int16(np.median(flashes[:, 0]))).reshape(60, CHANNELS, length)
    settings = sipmreco.reconstruct(quiet[:100], SENSOR | {"input.polarity": "positive"})
    count = sipmreco.Reconstructor(settings.attrs["settings"])
    together = columns(count(waveforms))
    backwards = columns(count(waveforms[::-1]))
    alone = [columns(count(waveforms[entry : entry + 1])) for entry in range(40)]
    for name, values in together.items():
        assert np.array_equal(values, backwards[name][::-1]), name
        assert np.array_equal(values[:40], np.concatenate([one[name] for one in alone])), name
