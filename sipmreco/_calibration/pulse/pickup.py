"""Taking steady sine waves out of the waveforms, so that none ends up in a template."""

import numpy as np
from scipy.ndimage import median_filter

from sipmreco._calibration.flash import Flash
from sipmreco._physics.jit import Floats

_MOST_LINES = 4
_FEWEST_PERIODS = 5
_LINE_OVER_FLOOR = 15.0
_SMALLEST_SHARE = 0.01
"""Of the pulse's height: weaker pickup does no harm."""
_PADDING = 8
_DEGREE = 2
"""Amplitude and phase may change over the window as a polynomial of this degree."""


def without_pickup(samples: Floats, flash: Flash) -> tuple[Floats, list[float]]:
    """The waveforms, and the periods in samples of the lines that were taken out.

    A line is fitted to each waveform beside its flash, and continued beneath it.
    """
    length = samples.shape[1]
    before, after = max(0, flash.start - flash.width), min(length, flash.stop + flash.width)
    quiet = slice(before) if before >= length - after else slice(after, None)
    beside = (np.arange(length) < before) | (np.arange(length) >= after)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), _DEGREE)
    # The level on either side of the flash, and any undershoot, are fitted but stay.
    sides = [
        polynomials * (np.arange(length) < before)[:, None],
        polynomials * (np.arange(length) >= after)[:, None],
    ]
    height, periods = np.ptp(samples.mean(axis=0)), []
    for _ in range(_MOST_LINES if beside.mean() > 0.5 else 0):
        if not (period := _strongest_period(samples[:256, quiet], height)):
            break
        phase = 2 * np.pi * np.arange(length)[:, None] / period
        line = np.hstack([np.sin(phase) * polynomials, np.cos(phase) * polynomials])
        solver = np.linalg.pinv(np.hstack([line, *sides])[beside], rcond=1e-3)[: line.shape[1]]
        samples = samples - samples[:, beside] @ solver.T @ line.T
        periods.append(period)
    return samples, periods


def _strongest_period(quiet: Floats, height: float) -> float | None:
    count = quiet.shape[1]
    if count < 16 * _FEWEST_PERIODS:
        return None
    window = np.hanning(count)
    spectra = np.fft.rfft((quiet - quiet.mean(axis=1, keepdims=True)) * window, _PADDING * count)
    power = np.mean(np.abs(spectra) ** 2, axis=0) * (2 / window.sum()) ** 2
    floor = median_filter(power, 24 * _PADDING, mode="mirror")
    is_line = (power > _LINE_OVER_FLOOR * floor) & (power > (_SMALLEST_SHARE * height) ** 2)
    is_line[: _FEWEST_PERIODS * _PADDING] = False
    return _PADDING * count / int(np.argmax(power * is_line)) if is_line.any() else None
