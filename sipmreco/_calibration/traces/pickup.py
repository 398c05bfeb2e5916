"""Taking pickup out of the waveforms, so that none ends up in a template.

Pickup makes narrow lines in the spectrum of the channel's noise model. It lasts, so the samples
beside a flash predict it beneath the flash. That prediction is a Wiener filter.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.ndimage import median_filter

from sipmreco._physics.jit import Floats, Marks
from sipmreco.plugin import Noise

_LAGS = 4096
"""The spectrum has so many frequencies, up to half the sampling rate."""
_LINE_OVER_FLOOR = 15.0
_FLOOR_SHARE = 8
"""The floor beneath a line is the median over one in so many of all frequencies."""
_FEWEST_PERIODS = 5
"""What swings less often within the dark samples cannot be told from a pulse's tail."""


class Pickup(NamedTuple):
    """A noise spectrum in two parts, from zero to half the sampling rate."""

    lines: Floats
    rest: Floats

    @property
    def rms(self) -> float:
        """That of the lines, in counts."""
        return float(np.sqrt(max(0.0, scipy.fft.idct(self.lines, type=1)[0])))

    @property
    def cycles_per_sample(self) -> float:
        """The frequency of the highest line."""
        return float(np.argmax(self.lines)) / (2 * _LAGS)

    def predicted(self, signals: Floats, is_dark: Marks) -> Floats:
        """[waveform, sample]: the part of `signals` that is due to the lines.

        The signals are above their baselines. Only the dark samples enter the prediction.
        """
        length = signals.shape[1]
        dark = np.flatnonzero(is_dark)
        lags = np.minimum(np.abs(dark[:, None] - np.arange(length)), _LAGS)
        of_lines = scipy.fft.idct(self.lines, type=1)
        of_all = scipy.fft.idct(self.lines + self.rest, type=1)
        weights = scipy.linalg.solve(of_all[lags[:, dark]], of_lines[lags], assume_a="sym")
        return np.asarray(signals[:, dark] @ weights)


def pickup_in(noise: Noise, n_dark: int) -> Pickup:
    """The narrow lines in the spectrum of `noise`, which was seen in so many dark samples."""
    # The taper keeps the spectrum positive.
    covariance = noise.autocovariance(_LAGS + 1) * np.linspace(1, 0, _LAGS + 1)
    power = scipy.fft.dct(covariance, type=1)
    floor = median_filter(power, _LAGS // _FLOOR_SHARE + 1, mode="nearest")
    n_periods = np.arange(_LAGS + 1) / (2 * _LAGS) * n_dark
    is_line = (power > _LINE_OVER_FLOOR * floor) & (n_periods >= _FEWEST_PERIODS)
    lines = np.where(is_line, power - floor, 0.0)
    return Pickup(lines, power - lines)
