"""Which calibration a run suits, judged by a sample of one channel's waveforms."""

from collections.abc import Collection

import numpy as np

from sipmreco._calibration.double_pulse.measurement import DELAY_NAMES
from sipmreco._calibration.flash import find_flash
from sipmreco._calibration.labels import SUPPLY_NAMES
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.gates import best_gate
from sipmreco._calibration.spe.spectrum import fit_spectrum
from sipmreco._physics.jit import Floats

_FEWEST_WAVEFORMS = 30
_FEWEST_SAMPLES = 16
_FAINT = 5.0
"""Flashes whose typical charge is less than so many times its noise cannot be aligned."""
_STEADY = 2.5
_WIDE = 10.0
"""These two are ratios of the brightest flashes to the dimmest."""


def suitable_calibration(samples: Floats, varying_branches: Collection[str]) -> str:
    """One sentence. `varying_branches` are the names of numbers that change during the run."""
    names = {name.lower() for name in varying_branches}
    if any(names.intersection(supply) for supply in SUPPLY_NAMES.values()):
        if names.intersection(DELAY_NAMES):
            return "the bias and a delay vary, so it may suit `calibrate double-pulse`"
        return "the bias varies, so in constant light it suits `calibrate pde`"
    if len(samples) < _FEWEST_WAVEFORMS or samples.shape[1] < _FEWEST_SAMPLES:
        return "the waveforms are too few or too short for a calibration"
    try:
        flash = find_flash(samples)
    except NotMeasurableError as error:
        return f"it suits no calibration: {error}"
    signals = samples * flash.sign
    try:
        fit_spectrum(best_gate(signals, flash), np.zeros(0, np.int64))
    except NotMeasurableError:
        before = signals[:, : max(2, flash.start)]
        heights = signals[:, flash.start : flash.top + flash.width].max(axis=1) - before.mean(
            axis=1
        )
        return _without_peaks(heights, float(np.median(before.std(axis=1))))
    return "single p.e. show as peaks, so it suits `calibrate spe`"


def _without_peaks(heights: Floats, noise: float) -> str:
    dimmest, typical, brightest = np.percentile(heights, [5, 50, 95])
    if typical < _FAINT * noise and brightest < _WIDE * noise:
        return (
            "the flashes are faint, and this sample shows no p.e. peaks. `calibrate spe` may find "
            "some in the whole run; if not, record brighter flashes for `calibrate pulse`"
        )
    if brightest < _STEADY * dimmest:
        return "no single p.e. shows and the flashes are alike, so it suits `calibrate pulse`"
    if brightest < _WIDE * dimmest:
        return (
            "no single p.e. shows, and the flashes differ in size. `calibrate pulse` gives the "
            "shape; for a scale, it needs a steady source or the amplifier's gain"
        )
    return (
        "the flashes span a wide range. If one source gave them, it suits `calibrate scan`, once "
        "`calibrate spe` or `calibrate pulse` has measured the pulse"
    )
