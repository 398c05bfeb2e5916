"""The lit bins of a fit as marks on the samples, from which a later fit can start."""

import numpy as np

from sipmreco._physics.jit import Ints, Marks, Records, kernel
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.trace_fit import Fitted


def as_samples(models: Models, fitted: Fitted, width: int) -> tuple[Marks, Ints]:
    """The lit bins of a fit, in a form that does not depend on the blocks.

    Returns marks [trace, sample] of the given `width`, which are set in the block of each lit bin.
    Also returns an integer for each trace, with a bit for each lit bin before the window.
    """
    marks = np.zeros((len(fitted.traces), width), np.bool_)
    before = np.zeros(len(marks), np.int64)
    _convert(models.records, fitted.traces, fitted.lit, marks, before, True)
    return marks, before


def as_bins(models: Models, traces: Records, marks: Marks, before: Ints) -> Marks:
    """Undo `as_samples`: the lit bins [trace, bin] from its `marks` and its bits `before`."""
    bins = min(models.energy.shape[2], marks.shape[1])  # as many as any other fit of them has
    lit = np.zeros((len(traces), EARLIER + bins), np.bool_)
    _convert(models.records, traces, lit, marks, before, False)
    return lit


@kernel
def _convert(
    models: Records, traces: Records, lit: Marks, marks: Marks, before: Ints, fills_marks: bool
) -> None:
    """Fill `marks` and `before` from the bins `lit` if `fills_marks`; else the reverse."""
    for event in range(len(traces)):
        trace = traces[event]
        block = models[trace.row].block
        for index in range(EARLIER):
            if fills_marks:
                before[event] |= np.int64(lit[event, index]) << index
            else:
                lit[event, index] = before[event] >> index & 1
        bins = lit[event, EARLIER:]
        samples = marks[event, trace.first :]
        for j in range((trace.stop - trace.first) // block):
            if not fills_marks:
                bins[j] = samples[np.uint64(j * block)]
            elif bins[j]:
                for k in range(j * block, (j + 1) * block):
                    samples[np.uint64(k)] = True
