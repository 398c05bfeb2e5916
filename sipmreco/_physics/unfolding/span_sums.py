"""Sums over parts of waveforms, of which most samples are zero."""

import math

from sipmreco._physics.jit import Floats, Ints, kernel
from sipmreco._physics.sums import nonzero_range, plain_sum


@kernel
def narrow_extents(per_sample: Floats, extents: Ints) -> None:
    """Narrow `extents` [row, start or stop] to the samples that are not zero, in place.

    `per_sample` is [row, sample]. A row of zeros gets an empty range at 0.
    """
    for event in range(len(extents)):
        start, stop = nonzero_range(per_sample[event], extents[event, 0], extents[event, 1])
        extents[event, 0] = start if start < stop else 0
        extents[event, 1] = stop if start < stop else 0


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
