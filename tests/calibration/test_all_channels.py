"""Several channels in one calibration: pooled constants, borrowed pulses, and what is printed."""

import threading

import numpy as np
import pytest
from spe_support import low_light_run, true_area

import sipmreco
from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.pooling import pool
from sipmreco._calibration.printing import as_table, grouped_warnings
from sipmreco._calibration.result import Calibration, Parameter

SETTINGS = {"input.sample_ns": 1, "input.volts_per_count": 1e-3, "sipm.type": "S13360-6025PE"}
SHORT = {"length": 120, "decay": 8}


def test_pooling_covers_each_channel_and_leaves_out_the_one_that_differs():
    random = np.random.default_rng(1)
    truths = random.normal(1.0, 0.02, 200)
    truths[7] = 1.5
    errors = np.full(200, 0.01)
    pooled = pool(random.normal(truths, errors), errors)
    assert not pooled.is_shared[7]
    assert pooled.value == pytest.approx(1, abs=0.006)
    missed = truths[pooled.is_shared] - pooled.value
    assert pooled.error == pytest.approx(np.sqrt(np.mean(missed**2)), rel=0.2)


@pytest.mark.long
def test_crosstalk_is_pooled_unless_a_channel_demands_another():
    crosstalks = [0.06] * 5 + [0.3]
    runs = [low_light_run(2000, crosstalk=p, seed=n, **SHORT)[0] for n, p in enumerate(crosstalks)]
    result = sipmreco.calibrate.spe(np.stack(runs, axis=1), SETTINGS)
    written = [result.settings["channels"][str(n)]["sipm"]["crosstalk"] for n in range(6)]
    assert len(set(written[:5])) == 1
    assert written[0] == pytest.approx(0.06, abs=0.015)
    assert written[5] == pytest.approx(0.3, abs=0.04)
    assert len(repr(result).splitlines()) < 25


@pytest.mark.long
def test_a_channel_without_peaks_gets_the_pulse_of_the_others_in_its_size():
    runs = [low_light_run(3000, 4, seed=seed, **SHORT)[0] for seed in range(3)]
    runs.append(low_light_run(3000, 4, height=7, noise=7, **SHORT)[0])
    result = sipmreco.calibrate.spe(np.stack(runs, axis=1), SETTINGS)
    assert "channel 3" in result.warnings[-1]
    readout = result.settings["channels"]["3"]["readout"]
    area = 1e3 * readout["peak_v"] * sum(readout["values"])
    assert area == pytest.approx(true_area(7, **SHORT), rel=0.08)
    assert "dead" not in result.settings["channels"]["3"]["input"]


@pytest.mark.long
def test_pulse_gives_each_channel_its_gain_and_flags_an_unlit_one():
    heights = [2.0, 3.0, 1.5]
    keys = SHORT | {"noise": 2, "crosstalk": 0}
    runs = [low_light_run(3000, 200, height=h, seed=n, **keys)[0] for n, h in enumerate(heights)]
    waveforms = np.stack([*runs, low_light_run(3000, 0, **keys)[0]], axis=1)
    settings = SETTINGS | {"sipm.type": "ideal"}
    result = sipmreco.calibrate.pulse(waveforms, settings, jobs=3)
    assert result.settings == sipmreco.calibrate.pulse(waveforms, settings, jobs=1).settings
    counts = sipmreco.reconstruct(waveforms[:100], result)
    assert np.mean(counts.n_pe.to_numpy()[:, :3], axis=0) == pytest.approx([200] * 3, rel=0.08)
    assert np.all(counts.flags[:, 3] & int(sipmreco.Flag.UNCHECKED))


@pytest.mark.long
def test_pedestal_gives_each_channel_its_level_and_noise():
    levels = np.array([100, 2000, 500])
    noises = np.array([1.5, 3, 8])
    waveforms = np.random.default_rng(1).normal(levels[:, None], noises[:, None], (200, 3, 200))
    result = sipmreco.calibrate.pedestal(waveforms, SETTINGS, jobs=3)
    assert result.settings == sipmreco.calibrate.pedestal(waveforms, SETTINGS, jobs=1).settings
    for name, truth in (("level", levels), ("noise_rms", noises)):
        found = [result.values[name][channel] for channel in range(3)]
        assert found == pytest.approx(truth, rel=0.03)


def test_channels_are_worked_on_side_by_side_and_counted():
    both_are_running = threading.Barrier(2, timeout=30)
    heard = []

    def work(number, value):
        both_are_running.wait()
        return number * value

    workers = Workers(2, lambda *progress: heard.append(progress))
    assert workers.map(work, {3: 1, 5: 2, 7: 3, 9: 4}) == {3: 3, 5: 10, 7: 21, 9: 36}
    assert heard == [(1, 4), (2, 4), (3, 4), (4, 4)]


def test_many_channels_are_printed_as_a_summary_with_their_outliers():
    gains = np.random.default_rng(1).normal(100, 2, 50)
    gains[17] = 40
    parameters = [Parameter("gain", gain, 0.5, channel=n) for n, gain in enumerate(gains)]
    warnings = [f"channel {n}: the gain is known only to {n}.5%" for n in range(30)]
    calibration = Calibration(kind="spe", parameters=parameters, warnings=[*warnings, "another"])
    lines = as_table(calibration).splitlines()
    assert len(lines) == 7
    assert lines[2].split()[:2] == ["gain", "50"]
    assert lines[5].split()[:3] == ["17", "gain", "40.00"]
    shared, other = grouped_warnings(calibration)
    assert shared.endswith("(likewise the channels 1, 2, 3, 4, 5, 6, 7, 8 and 21 more)")
    assert other == "another"
