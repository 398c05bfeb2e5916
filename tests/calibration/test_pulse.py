"""`calibrate pulse` against the truth that made a run, and against plain sums of real ones."""

import numpy as np
import pytest
import uproot
from spe_support import low_light_run, pulse_shape, true_area

import sipmreco
from sipmreco._calibration.templates.check import check_template

SCALES = {"input.sample_ns": 1, "input.volts_per_count": 1e-3}
SENSOR = {"sipm.type": "S13360-6025PE"}
HEIGHT = 2.0


@pytest.fixture(scope="module")
def laser():
    return low_light_run(3000, 200, height=HEIGHT, noise=2, crosstalk=0, length=150, jitter=2)[0]


@pytest.fixture(scope="module")
def amplified():
    """With an amplifier that the calibration is not told of."""
    hidden = {"readout.gain": 12, "input.volts_per_count": 2.5e-4}
    keys = {"photons": 400, "poisson": True, "light": "gaussian:0.05", "jitter_ns": 1}
    events = sipmreco.simulate(hidden, events=6000, samples=500, seed=3, **keys)
    return events, [SENSOR, {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4}]


def test_photon_statistics_give_the_scale_of_flashes_drawn_with_numpy(laser):
    result = sipmreco.calibrate.pulse(laser, SCALES)
    assert result.verdict == "good"
    assert result.values["gain_counts"] == pytest.approx(true_area(HEIGHT), rel=0.08)
    assert "photon statistics" in repr(result)


@pytest.mark.long
@pytest.mark.parametrize(("gain", "within"), [(None, 0.05), (12, 0.02)])
def test_the_scale_behind_an_amplifier(amplified, gain, within):
    events, settings = amplified
    result = sipmreco.calibrate.pulse(events.waveform, settings, gain=gain)
    counts = sipmreco.reconstruct(events.waveform[:500], result)
    assert np.mean(counts.n_photons / events.n_photons_true[:500]) == pytest.approx(1, abs=within)
    assert np.mean(counts.flags != 0) < 0.01


def test_an_unsteady_source_gives_relative_counts_that_correct_nothing(laser):
    sizes = np.random.default_rng(1).uniform(0.7, 1.3, (len(laser), 1))
    waveforms = (laser - 100) * sizes
    result = sipmreco.calibrate.pulse(waveforms, SCALES)
    assert "not steady" in result.warnings[0]
    assert result.settings["readout"]["relative"]
    assert np.mean(sipmreco.reconstruct(waveforms, result).n_pe) == pytest.approx(100, rel=0.02)
    with pytest.raises(sipmreco.SettingsError, match="relative"):
        sipmreco.reconstruct(waveforms, [result, SENSOR])


def test_a_long_flash_is_warned_of():
    run = low_light_run(1500, 200, height=HEIGHT, noise=2, length=250, spread=20)[0]
    assert "too long" in " ".join(sipmreco.calibrate.pulse(run, SCALES).warnings)


@pytest.mark.parametrize(
    ("name", "summed", "baseline"),
    [
        pytest.param("drs4_pickup.root", slice(575, 632), slice(20, 540), marks=pytest.mark.long),
        ("wavedump_module.dat", None, None),
    ],
)
def test_real_runs_follow_a_plain_sum(real_data, name, summed, baseline):
    if summed:
        samples = -uproot.open(real_data(name))["events/waveform"].array(library="np").astype(float)
    else:
        samples = np.fromfile(real_data(name), "<u2")[: 293 * 418].reshape(293, -1)[:, 12:] * 1.0
        top = int(np.argmax(samples.mean(axis=0)))
        summed, baseline = slice(top - 20, top + 100), slice(0, top - 25)
    result = sipmreco.calibrate.pulse(samples, SCALES)
    gate = {"gates.flash": [summed.start - 15, summed.stop]}
    counts = sipmreco.reconstruct(samples, [result, gate])
    assert np.mean(counts.flags != 0) < 0.1
    above = samples - samples[:, baseline].mean(axis=1, keepdims=True)
    sums, n_pe = above[:, summed].sum(axis=1), counts.flash_n_pe.to_numpy()
    off = n_pe * np.median(sums / n_pe) - sums
    # Both have noise of their own, so they may differ by the root of two times that of one.
    width = summed.stop - summed.start
    dark = [above[:, at : at + width].sum(axis=1) for at in range(0, summed.start - width, width)]
    noise = np.std(dark) if dark else above[:, baseline].std() * width / np.sqrt(baseline.stop)
    assert 1.48 * np.median(np.abs(off)) < np.sqrt(2) * noise


def test_twenty_good_flashes_give_a_shape(laser):
    result = sipmreco.calibrate.pulse(laser[:20], SCALES, relative=True)
    values = result.settings["readout"]["values"]
    assert sum(values) == pytest.approx(true_area(1.0), rel=0.04)


@pytest.mark.parametrize(("start", "is_cut"), [(30, False), (147, True)])
def test_a_longer_window_is_advised_only_where_the_window_cuts_the_pulses(start, is_cut):
    keys = {"height": HEIGHT, "noise": 2, "crosstalk": 0, "length": 150, "spread": 4}
    run, pe = low_light_run(200, 200, start=start, **keys)
    too_high = 1.06 * HEIGHT * pulse_shape(np.arange(200.0))
    check = check_template(run.astype(float), 1.0, too_high, pe, pe > 0, (start - 10, 150))
    assert check.ratio < 0.97
    assert ("longer" in check.advice) == is_cut
