"""Cutting a trace into stretches for the fit of a known shape, and finding its rising edge.

A sample is *sound* if it is neither missing nor at or above `trace.ceiling_v`. A stretch has only
sound samples or none. Stretches are single samples near the edge, and grow with their distance.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Record, Records, subroutine

MOST_STRETCHES = 160
STRETCH = np.dtype(
    [
        ("start", "i8"),
        ("stop", "i8"),
        ("is_sound", "?"),
        ("mean_v", "f8"),
    ],
    align=True,
)
_GROWTH_AFTER = 4
_GROWTH_BEFORE = 2
"""A stretch is so many times shorter than its distance from the edge, or from the clipped top."""
_LEAST_AFTER_TOP = 16
"""But after that top, it is at most so many times shorter than its distance from the edge."""
_FEWEST_AVERAGED = 4
"""The mean of fewer samples than this is not the mean over their time, so they stay single."""
_SEEN_SIGMAS = 5.0
_SEEN_SHARE = 1e-3
"""A sample lies on the rise if it has risen by both so much noise and this share of the top."""


class Edge(NamedTuple):
    """Where a trace rises."""

    sample: int
    """The last one below half of the top."""
    time: float
    level_v: float
    """The trace has this level at that time."""
    foot_v: float
    """If no sample lies on the rise, the flash is below this at `sample`, and above `level_v` at
    the next. Otherwise zero."""
    top_v: float


@subroutine
def find_edge(volts: Floats, trace: Record) -> Edge:
    """The rise that leads to the trace's top, or to its first clipped sample.

    A faint trace is smoothed first, over as many samples as lift its top out of the noise.
    """
    top_v, top = _smoothed_top(volts, trace, 1)
    count = 1
    while 8 * count < trace.stop - trace.first and top_v < trace.ceiling_v:
        if top_v * math.sqrt(count) > 4 * _SEEN_SIGMAS * trace.noise_v or count >= trace.tail:
            break
        count *= 2
        top_v, top = _smoothed_top(volts, trace, count)
    sample = top
    while sample > trace.first and volts[sample : sample + count].mean() >= top_v / 2:
        sample -= 1
    if count > 1 or sample == top:
        return Edge(sample + count // 2, sample + count / 2, top_v / 2, 0.0, top_v)
    below_v = volts[sample]
    above_v = volts[sample + 1]
    foot_v = max(_SEEN_SIGMAS * trace.noise_v, _SEEN_SHARE * top_v)
    has_risen = below_v - max(0.0, volts[max(trace.first, sample - 1)]) > foot_v
    if above_v >= trace.ceiling_v and not has_risen:
        return Edge(sample, sample + 0.5, top_v, foot_v, top_v)
    if above_v >= trace.ceiling_v:
        return Edge(sample, float(sample), below_v, 0.0, top_v)
    time = sample + (top_v / 2 - below_v) / max(above_v - below_v, 1e-300)
    is_leap = not has_risen and above_v > 0.9 * top_v
    return Edge(sample, max(time, sample), top_v / 2, foot_v if is_leap else 0.0, top_v)


@subroutine
def _smoothed_top(volts: Floats, trace: Record, count: int) -> tuple[float, int]:
    """The highest mean of `count` samples, up to the ceiling, and the first of those samples."""
    total_v = volts[trace.first : trace.first + count - 1].sum()
    top_v = -np.inf
    top = trace.first
    for first in range(trace.first, trace.stop - count + 1):
        total_v += volts[first + count - 1]
        if total_v > top_v * count:
            top_v = total_v / count
            top = first
            if top_v >= trace.ceiling_v:
                return trace.ceiling_v, top
        total_v -= volts[first]
    return top_v, top


@subroutine
def cut_stretches(
    volts: Floats, missing: Marks, trace: Record, edge: int, stretches: Records
) -> tuple[int, bool]:
    """Fill in `stretches` in the order of time. Returns their number, and whether they suffice."""
    n_before = 0
    stop = edge
    while stop > trace.first and n_before < len(stretches) // 2:
        count = _usable((edge - stop) // _GROWTH_BEFORE)
        start = max(trace.first, stop - count)
        stop = _take(volts, missing, trace, stop - 1, start - 1, -1, stretches[n_before]) + 1
        n_before += 1
    for index in range(n_before // 2):
        _swap(stretches[index], stretches[n_before - 1 - index])

    number = n_before
    start = edge
    top_end = edge
    while start < trace.stop and number < len(stretches):
        count = max((start - top_end) // _GROWTH_AFTER, (start - edge) // _LEAST_AFTER_TOP)
        if volts[start] >= trace.ceiling_v:
            count = max((start - edge) // _GROWTH_AFTER, _FEWEST_AVERAGED)
        count = _usable(count) if top_end == edge else max(count, _FEWEST_AVERAGED)
        end = _take(
            volts, missing, trace, start, min(trace.stop, start + count), 1, stretches[number]
        )
        top_end = end if volts[start] >= trace.ceiling_v else top_end
        start = end
        number += 1
    return number, stop == trace.first and start == trace.stop


@subroutine
def _usable(count: int) -> int:
    return count if count >= _FEWEST_AVERAGED else 1


@subroutine
def _take(
    volts: Floats, missing: Marks, trace: Record, first: int, end: int, step: int, stretch: Record
) -> int:
    """Make a stretch of the samples from `first` towards `end` that are as sound as that is.

    Returns the first sample that it leaves.
    """
    is_sound = volts[first] < trace.ceiling_v and not missing[first]
    total_v = 0.0
    sample = first
    while sample != end and (volts[sample] < trace.ceiling_v and not missing[sample]) == is_sound:
        total_v += volts[sample]
        sample += step
    count = abs(sample - first)
    if is_sound and count < _FEWEST_AVERAGED:
        count = 1
        total_v = volts[first]
    stretch.start = first if step > 0 else first + 1 - count
    stretch.stop = stretch.start + count
    stretch.is_sound = is_sound
    stretch.mean_v = total_v / count
    return first + step * count


@subroutine
def _swap(one: Record, other: Record) -> None:
    one.start, other.start = other.start, one.start
    one.stop, other.stop = other.stop, one.stop
    one.is_sound, other.is_sound = other.is_sound, one.is_sound
    one.mean_v, other.mean_v = other.mean_v, one.mean_v
