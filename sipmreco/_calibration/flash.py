"""Where in the window a pulsed source's light arrives."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.traces import digitizer_step
from sipmreco._physics.jit import Floats
from sipmreco._survey.polarity import polarity_of

_SIGNIFICANT = 8.0
_MOST_SAMPLES = 2**22


class Flash(NamedTuple):
    """The outline of the mean trace, in samples."""

    sign: float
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
        """The samples that a template is made from, with baseline on both sides."""
        length = max(4 * (self.stop - self.start), 2 * (self.end - self.start))
        return max(0, self.start - 3 * self.width - 8), self.start + length + 16

    def shifted(self, by: int, length: int) -> "Flash":
        """The same in a window of `length` samples that opens so many samples earlier."""
        start, top, stop, end = (
            min(length, at + by) for at in (self.start, self.top, self.stop, self.end)
        )
        return self._replace(start=start, top=top, stop=stop, end=end)

    def baseline_windows(self, length: int) -> Iterator[tuple[int, int]]:
        """Ranges of samples with little or no light, the safest first."""
        if self.start >= 2:
            # A long window is less noisy, and a short one holds fewer dark counts.
            firsts = {max(0, self.start - span * self.width) for span in (1, 4)}
            yield from ((first, self.start) for first in sorted(firsts))
        after = min(length, self.stop + 4 * self.width)
        first = min(self.stop, after - length // 8)
        if first > self.top + self.width or self.start < 2:
            yield max(0, first), after


def _mean_trace(samples: Floats) -> tuple[Floats, Floats]:
    """The mean, and how much each sample varies beyond the quietest."""
    # A few wild traces, such as discharges, must not decide.
    spans = np.ptp(samples, axis=1)
    ordinary = samples[spans <= 10 * np.quantile(spans, 0.995)]
    some = ordinary[:: -(-ordinary.size // _MOST_SAMPLES)]
    variance = uniform_filter1d(some, max(1, some.shape[1] // 64), axis=1).var(axis=0)
    return ordinary.mean(axis=0), variance - variance.min()


def find_flash(samples: Floats, sign: float | None = None) -> Flash:
    """Light varies from event to event, which tells it from the baseline and from pick-up."""
    mean, excess = _mean_trace(samples)
    quiet = excess <= np.quantile(excess, 0.25)
    mean = mean - np.median(mean[quiet])
    varying = np.abs(mean) * (excess + 1e-9 * excess.max() + 1e-300)
    if sign is None:
        some = samples[:: -(-samples.size // _MOST_SAMPLES)]
        sign = -1.0 if polarity_of(some, digitizer_step(some)) == "negative" else 1.0
        within = int(np.argmax(varying * (sign * mean > 0)))
    else:
        within = int(np.argmax(sign * mean))
    mean *= sign
    noise = float(np.median(samples[:2000, quiet].std(axis=0))) / math.sqrt(len(samples))
    if mean[within] <= _SIGNIFICANT * noise or np.ptp(mean) == 0:
        raise NotMeasurableError(
            "no_light",
            "the mean trace shows no pulse: only noise, or no light at a fixed time; "
            "trigger on the pulser or on the signal",
        )
    top = within + int(np.argmax(mean[within:]))
    rising = np.flatnonzero(mean[:top] < mean[top] / 2)
    if len(rising) == 0 or mean[: rising[-1] + 1].min() > 0.15 * mean[top]:
        raise NotMeasurableError(
            "cut_rise", "the window opens after the pulse has begun; open it earlier"
        )
    mean -= np.quantile(mean[: rising[-1] + 1], 0.25, method="lower")
    faint = max(0.01 * mean[top], 2 * noise)
    start = int(np.flatnonzero(mean[: rising[-1] + 1] <= faint)[-1]) + 1

    def falls_to(level: float) -> int:
        return top + int(np.argmax(np.append(mean[top:], -np.inf) <= level))

    stop, width = falls_to(faint), max(1, falls_to(mean[top] / 2) - int(rising[-1]) - 1)
    undershoot = np.flatnonzero(uniform_filter1d(mean, width)[stop:] < -faint)
    return Flash(sign, start, top, stop, width, int(stop + undershoot.max(initial=0)))
