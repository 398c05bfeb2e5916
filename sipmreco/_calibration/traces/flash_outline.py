"""Where in the window a pulsed source's light arrives."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._physics.jit import Floats

_SIGNIFICANT = 8.0
"""The mean pulse must be so many of its errors high."""
_FAINT_SHARE = 0.01
"""Below this share of its height, the mean pulse has not begun, or has ended."""
_HIGHEST_OPENING = 0.15
"""If the mean pulse is never below this share of its height before its top, its rise is cut."""
_VARYING_SHARE = 0.25
"""Samples with this share of the top's variance belong to the flash, whatever their mean."""
_MOST_SAMPLES = 2**22


class Flash(NamedTuple):
    """The outline of the mean trace, in samples."""

    start: int
    """No light arrives before this sample."""
    top: int
    stop: int
    """Where the main lobe has died away, or the window ends."""
    width: int
    """At half the height."""
    end: int
    """Where an undershoot has died away too, or the window ends."""

    def surroundings(self) -> tuple[int, int]:
        """The first sample that a template is made from, and the one after the last.

        They include some baseline on both sides of the flash.
        """
        first = max(0, self.start - 3 * self.width - 8)
        length = max(4 * (self.stop - self.start), 2 * (self.end - self.start))
        return first, self.start + length + 16

    def within(self, first: int, after: int) -> "Flash":
        """The same flash, in a window that holds only the samples from `first` to `after`."""
        places = np.minimum([self.start, self.top, self.stop, self.end], after) - first
        start, top, stop, end = places.tolist()
        return Flash(start, top, stop, self.width, end)


def find_flash(signals: Floats) -> Flash:
    """The outline of the mean of `signals`, which are [waveform, sample] and point up.

    Light varies from event to event, which tells it from the baseline and from pickup. Raises
    `NotMeasurableError` if the mean shows no pulse, or not the whole of its rise.
    """
    mean, extra_variance = _mean_trace(signals)
    is_quiet = extra_variance <= np.quantile(extra_variance, 0.25)
    mean = mean - np.median(mean[is_quiet])
    scatter = float(np.median(signals[:2000, is_quiet].std(axis=0)))
    error = scatter / math.sqrt(len(signals))

    # Where nothing varies, the small addition lets the height alone decide.
    lit_sample = int(np.argmax(mean * (extra_variance + 1e-9 * extra_variance.max() + 1e-300)))
    if mean[lit_sample] <= _SIGNIFICANT * error or np.ptp(mean) == 0:
        raise NotMeasurableError(
            "no_light",
            "the mean trace shows no pulse: only noise, or no light at a fixed time; "
            "trigger on the pulser or on the signal",
        )
    while lit_sample > 0 and mean[lit_sample - 1] > mean[lit_sample]:
        lit_sample -= 1
    top = lit_sample + int(np.argmax(mean[lit_sample:]))

    below_half = np.flatnonzero(mean[:top] < mean[top] / 2)
    half_risen = int(below_half.max(initial=-1)) + 1
    if mean[:half_risen].min(initial=np.inf) > _HIGHEST_OPENING * mean[top]:
        raise NotMeasurableError(
            "cut_rise", "the window opens after the pulse has begun; open it earlier"
        )
    mean -= np.quantile(mean[:half_risen], 0.25, method="lower")
    faint = max(_FAINT_SHARE * mean[top], 2 * error)
    start = int(np.flatnonzero(mean[:half_risen] <= faint)[-1]) + 1

    def falls_to(level: float) -> int:
        """The first sample after the top that is as low, or the end of the window."""
        return top + int(np.argmax(np.append(mean[top:], -np.inf) <= level))

    stop = falls_to(faint)
    # Pickup from the pulser can cut the mean pulse short, but adds no variance.
    of_light = extra_variance - np.median(extra_variance[:start])
    if of_light[top] > scatter**2:
        is_steady = np.append(of_light, 0.0) < _VARYING_SHARE * of_light[top]
        stop = max(stop, top + int(np.argmax(is_steady[top:])))
    width = max(1, falls_to(mean[top] / 2) - half_risen)
    undershoot = np.flatnonzero(uniform_filter1d(mean, width)[stop:] < -faint)
    return Flash(start, top, stop, width, end=int(stop + undershoot.max(initial=0)))


def _mean_trace(signals: Floats) -> tuple[Floats, Floats]:
    """The mean of each sample, and its variance beyond that of the quietest sample."""
    # A few wild traces, such as discharges, must not decide.
    spans = np.ptp(signals, axis=1)
    ordinary = signals[spans <= 10 * np.quantile(spans, 0.995)]
    some = ordinary[:: math.ceil(ordinary.size / _MOST_SAMPLES)]
    smooth = uniform_filter1d(some, max(1, some.shape[1] // 64), axis=1)
    variance = smooth.var(axis=0)
    return ordinary.mean(axis=0), variance - variance.min()
