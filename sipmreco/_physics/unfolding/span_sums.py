"""Sums over parts of waveforms, of which most samples are zero."""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel
from sipmreco._physics.sums import dot, plain_sum

_STRIDE = 64


@kernel
def find_extents(per_sample: Floats, lengths: Ints, extents: Ints) -> None:
    """For each row, the first sample that is not zero, and the one after the last."""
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
    """Sum each span of its owner's row. Sample k holds what arrived from the time k - 1 to k."""
    for span in range(len(owners)):
        values, extent = per_sample[owners[span]], extents[owners[span]]
        begin, end = max(start[span], extent[0] - 1.0), min(stop[span], extent[1] - 1.0)
        out[span] = 0.0
        if begin < end:
            first, last = int(begin + 1), math.ceil(end)
            out[span] = values[first] * (min(end, first) - begin)
            if last > first:
                inner = plain_sum(values, first + 1, last - first - 1)
                out[span] += inner + values[last] * (end - (last - 1))
