"""Light that rises within the first or last few samples of a trace.

The fit works on the means of blocks, which hide such a rise. `quality.py` needs it to tell whether
the window has cut a flash.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Records, kernel
from sipmreco._physics.sums import plain_sum

EDGES = np.dtype(
    [
        ("first_v", "f8"),  # the first sample
        ("last_v", "f8"),
        ("end_rise_v", "f8"),  # how far the samples after the last whole block lie above it
        ("end_rise_err", "f8"),  # its error, in units of a sample's noise
        ("start_rise_v", "f8"),  # how far the second block lies above the first samples
        ("start_rise_err", "f8"),
    ],
    align=True,
)


def look_at_edges(signal_v: Floats, traces: Records, blocks: Ints) -> Records:
    """An `EDGES` record for each trace of `signal_v`, which is [trace, sample] above the baseline.

    `traces` give the range of samples that were fitted, and `blocks` the samples in a block.
    """
    edges = np.zeros(len(traces), EDGES)
    _measure_rises(signal_v, traces, np.ascontiguousarray(blocks), edges)
    return edges


@kernel
def _measure_rises(signal_v: Floats, traces: Records, blocks: Ints, edges: Records) -> None:
    """Fill in `edges`: each trace's first and last sample, and the clearest rise at each end.

    At the start, the mean of the first 1, 2, ... samples is compared with the second block, which
    is the first that lies wholly after them. At the end, the mean of the last 1, 2, ... samples
    that fill no block is compared with the last whole block. Where the signal falls, or a block is
    one sample and hides nothing, the rise stays zero, with an error of 1.
    """
    for event in range(len(traces)):
        volts = signal_v[event, traces[event].first : traces[event].stop]
        block = blocks[event]
        edge = edges[event]
        edge.end_rise_err = 1.0
        edge.start_rise_err = 1.0
        if len(volts) < 2 * block:
            continue
        edge.first_v = volts[0]
        edge.last_v = volts[-1]
        left_over = len(volts) % block
        last_block_v = plain_sum(volts, len(volts) - left_over - block, block) / block
        second_block_v = plain_sum(volts, block, block) / block
        early_sum_v = 0.0
        late_sum_v = 0.0
        for count in range(1, block):
            error = math.sqrt(1 / count + 1 / block)
            early_sum_v += volts[count - 1]
            rise_v = second_block_v - early_sum_v / count
            if rise_v / error > edge.start_rise_v / edge.start_rise_err:
                edge.start_rise_v = rise_v
                edge.start_rise_err = error
            late_sum_v += volts[len(volts) - count]
            rise_v = late_sum_v / count - last_block_v
            if count <= left_over and rise_v / error > edge.end_rise_v / edge.end_rise_err:
                edge.end_rise_v = rise_v
                edge.end_rise_err = error
