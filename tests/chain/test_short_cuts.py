"""Each quick path against the full one, and against other company."""

import numpy as np
import pytest
import scipy.signal

import sipmreco
from sipmreco._chain import chain
from sipmreco._chain.dark_waveforms import DarkScreen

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


@pytest.fixture
def dark_shares(monkeypatch):
    """The share of the waveforms that each call of the screen has taken."""
    shares = []
    mark = DarkScreen.mark

    def counting(self, waveforms, among, dark):
        mark(self, waveforms, among, dark)
        shares.append(dark.is_dark.mean())

    monkeypatch.setattr(DarkScreen, "mark", counting)
    return shares


@pytest.mark.parametrize(
    ("length", "dtype", "correlation", "more"),
    [
        (24, np.int16, 0.0, {"sums.total": "all"}),
        (9, np.int16, 0.0, {"input.polarity": "negative"}),
        (63, np.int16, 0.7, {"readout.bandwidth_mhz": 30, "input.adc_range": [1000, 4095]}),
        (24, np.int16, 0.0, {"sums.total": "all", "sipm.checked_photons": 0}),
        pytest.param(37, np.uint16, 0.5, {}, marks=pytest.mark.long),
        pytest.param(24, np.float32, 0.5, {}, marks=pytest.mark.long),
    ],
)
def test_the_screen_for_dark_waveforms_changes_no_result(
    monkeypatch, dark_shares, length, dtype, correlation, more
):
    quiet, waveforms = troubled(length, dtype, correlation)
    given = SENSOR | {"input.polarity": "positive", "channels.1.readout.gain": 1.1} | more
    settings = sipmreco.reconstruct(quiet[:100], given).attrs["settings"]
    screened = columns(sipmreco.Reconstructor(settings)(waveforms))
    assert 0.3 < dark_shares[-1] < 0.95

    monkeypatch.setattr(chain, "can_screen", lambda config: False)
    staged = columns(sipmreco.Reconstructor(settings)(waveforms))
    assert len(np.unique(staged["flags"])) > 2
    for name, values in staged.items():
        tolerance = {"pedestal": 1e-10, "chi2_ndf": 1e-6}.get(name, 0)
        np.testing.assert_allclose(screened[name], values, rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("length", [24, 200])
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
