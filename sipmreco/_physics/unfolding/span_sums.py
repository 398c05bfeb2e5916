"""Sums over parts of waveforms, of which most samples are zero."""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel
from sipmreco._physics.sums import dot, plain_sum

_STRIDE = 64
"""So many samples are tested for zero at once, by the sum of their squares."""


@kernel
def find_extents(per_sample: Floats, lengths: Ints, extents: Ints) -> None:
    """Fill `extents` [row, start or stop] with the range of each row's samples that are not zero.

    `per_sample` is [row, sample], and only the first `lengths` samples of each row are read.
    """
    for event in range(len(lengths)):
        values = per_sample[event]
        start = 0
        stop = lengths[event]
        while stop >= _STRIDE and dot(values, stop - _STRIDE, values, stop - _STRIDE, _STRIDE) == 0:
            stop -= _STRIDE
        while stop > 0 and values[np.uint64(stop - 1)] == 0:
            stop -= 1
        while start + _STRIDE <= stop and dot(values, start, values, start, _STRIDE) == 0:
            start += _STRIDE
        while start < stop and values[np.uint64(start)] == 0:
            start += 1
        extents[event, 0] = start
        extents[event, 1] = stop


@kernel
def sum_spans(
    per_sample: Floats, extents: Ints, owners: Ints, start: Floats, stop: Floats, out: Floats
) -> None:
    """Fill `out` with the sum of `per_sample` [row, sample] over each span of time.

    Span i lies in the row `owners[i]`, from `start[i]` to `stop[i]` in samples. Sample k holds what
    arrived from the time k - 1 to k, and counts in part where an edge cuts it. Only the samples
    within a row's `extents` are read.
    """
    for span in range(len(owners)):
        values = per_sample[owners[span]]
        extent = extents[owners[span]]
        begin = max(start[span], extent[0] - 1.0)
        end = min(stop[span], extent[1] - 1.0)
        out[span] = 0.0
        if begin < end:
            first = int(begin + 1)
            last = math.ceil(end)
            out[span] = values[first] * (min(end, first) - begin)
            if last > first:
                inner = plain_sum(values, first + 1, last - first - 1)
                out[span] += inner + values[last] * (end - (last - 1))
