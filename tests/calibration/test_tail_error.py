"""The `tail_err` that the calibrations write, against pulses that are known by formula."""

import numpy as np
import pytest
from spe_support import low_light_run

import sipmreco

SCALES = {"input.sample_ns": 1, "input.volts_per_count": 1e-3}
DECAY = 15.0


def true_tilts(readout):
    """What it gains on the true fall in each of the first two decay times, and in later ones."""
    values = np.array(readout["values"])
    decays = np.arange(len(values)) / DECAY
    used = (np.arange(len(values)) > np.argmax(values) + 5) & (decays < 8)
    terms = np.exp(-decays) * [1 + 0 * decays, decays.clip(max=2), (decays - 2).clip(min=0)]
    size, *tilts = np.linalg.lstsq(terms.T[used], values[used])[0]
    return np.array(tilts) / size


def test_bright_flashes_give_a_small_error_that_covers_the_truth():
    waveforms, _ = low_light_run(600, 200, height=2, noise=2, crosstalk=0, length=150, decay=DECAY)
    readout = sipmreco.calibrate.pulse(waveforms, SCALES).settings["readout"]
    assert np.abs(true_tilts(readout)).max() < 3 * readout["tail_err"] < 0.015


@pytest.mark.long
def test_the_error_of_a_single_pe_template_is_as_large_as_its_faults():
    pulls = []
    for seed in range(8):
        waveforms, _ = low_light_run(2000, noise=1.5, decay=DECAY, seed=seed)
        readout = sipmreco.calibrate.spe(waveforms, SCALES).settings["readout"]
        pulls.append(np.abs(true_tilts(readout)).max() / readout["tail_err"])
    assert 0.25 < np.sqrt(np.mean(np.square(pulls))) < 1.3
