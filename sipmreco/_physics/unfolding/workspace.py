"""The memory in which one trace after another is fitted, and how a trace is made white in it.

The whitener predicts each block from those before it. At the start of a trace, and after a gap, it
has fewer blocks to go by. Blocks in a gap are zero in every whitened vector, so they take no part.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, subroutine
from sipmreco._physics.sums import add_scaled, correlate, dot
from sipmreco._physics.unfolding.channel_model import EARLIER, Models

_MOST_VALUES = 2**26
IN_A_GAP = -1
ONE_BIN = 0
ALL_LATER_BINS = 1
"""The two kinds of light whose pulse `add_pulse` adds: in one bin, or in every bin from one on."""
Blocks = tuple[int, int, int]
"""The first block, the one after the last, and the index of block 0 in an array."""

# The fit has a column for each lit bin: its whitened pulse, less a part of the next one's.
_COLUMN = np.dtype(
    [
        ("index", "i8"),  # in arrays over the bins
        ("bin", "i8"),  # negative before the window
        ("start", "i8"),  # the blocks in which it is not zero
        ("stop", "i8"),
        ("values_at", "i8"),  # block t is at `values[values_at + t]`
        ("first", "i8"),  # the first column that it overlaps
        ("row_at", "i8"),  # column j of its row of the Cholesky factor is at `factor[row_at + j]`
        ("carry", "f8"),  # how much of the next lit bin's pulse is subtracted
        ("norm", "f8"),  # its products with itself, the level and the slope
        ("on_level", "f8"),
        ("on_slope", "f8"),
        ("pivot", "f8"),  # 1 over its diagonal element of the factor
        ("light_pe", "f8"),  # the result
    ],
    align=True,
)
_STATE = np.dtype(
    [
        ("row", "i8"),  # this and the next four say what the workspace is set up for
        ("length", "i8"),
        ("first", "i8"),
        ("stop", "i8"),
        ("has_gaps", "?"),
        ("blocks", "i8"),  # the length of the trace
        ("seen_blocks", "i8"),  # those that lie in no gap
        ("steady_from", "i8"),  # from this block on, the whitener is the same for all
        ("count", "i8"),  # of the columns
        ("noise_v", "f8"),  # the RMS of a block mean
        ("ridge", "f8"),  # the weight of the prior on a bin's light
        ("factored_ridge", "f8"),  # that for which the Cholesky factor holds
        # The baseline is measured from its prior's mean. Weights and variances are in units of the
        # noise's, and a pull says by how many standard deviations the trace contradicts the prior.
        *((name, "f8") for name in ("level_v", "level_weight", "level_variance", "level_pull")),
        *((name, "f8") for name in ("slope_v", "slope_weight", "slope_variance", "slope_pull")),
        ("covariance", "f8"),  # of level and slope
        ("opening_rise_v", "f8"),  # how far the first block lies above its first sample
        ("tail_variance", "f8"),  # of the light that nearly passed the last test for growth
        ("is_grown", "?"),  # since the last seed, all stretches have grown as far as they can
        ("has_negative_seed", "?"),  # the last search for seeds found one
    ],
    align=True,
)


class Fit(NamedTuple):
    """The workspace. Its traces are whitened block means."""

    states: Records
    """One record, with the single numbers of the trace that is being fitted."""
    lit: Marks
    """Which bins are lit. Bin j is at `EARLIER + j`."""
    terms: Ints
    """For each block, how many earlier ones the whitener uses, or `IN_A_GAP`."""
    trace: Floats
    """In volts above the baseline that the priors expect."""
    level: Floats
    """What a level of 1 V adds to the trace."""
    slope: Floats
    """What a slope of 1 V for each sample adds to it."""
    residual: Floats
    columns: Records
    values: Floats
    """The blocks of all columns, end to end."""
    gram: Floats
    """The products of the columns, laid out as their Cholesky factor is."""
    factor: Floats
    trace_along: Floats
    """The trace along each orthonormalised column; likewise the level and the slope."""
    level_along: Floats
    slope_along: Floats
    scratch: Floats
    """This and `spare` are for any function to overwrite."""
    spare: Floats
    widths: Ints
    """For each bin, the width of the best seed that starts there."""


def make_fit(models: Models) -> Fit:
    """An empty workspace for the longest trace of these `models`.

    It has room for every bin to be lit. Memory that is never touched costs nothing.
    """
    bins = (models.energy.shape[2] + EARLIER + 8) // 8 * 8
    band = models.head.shape[1] + models.backward.shape[1]
    room = min(_MOST_VALUES, bins * (min(bins, band) + EARLIER + 3))
    return Fit(
        states=np.zeros(1, _STATE),
        lit=np.zeros(bins, np.bool_),
        terms=np.zeros(bins, np.int64),
        trace=np.zeros(bins),
        level=np.zeros(bins),
        slope=np.zeros(bins),
        residual=np.zeros(bins),
        columns=np.zeros(bins, _COLUMN),
        values=np.empty(room),
        gram=np.empty(room),
        factor=np.empty(room),
        trace_along=np.zeros(bins),
        level_along=np.zeros(bins),
        slope_along=np.zeros(bins),
        scratch=np.zeros(bins),
        spare=np.zeros(bins),
        widths=np.zeros(bins, np.int64),
    )


@subroutine
def set_up(fit: Fit, models: Models, trace: Record, missing: Marks) -> None:
    """Prepare the workspace for a trace: fill in its state, `terms`, `level` and `slope`.

    `trace` gives the channel's row in `models` and the range of samples, and `missing` marks the
    samples that are no signal. Nothing is done if the last trace had the same row and range, and
    neither has gaps.
    """
    state = fit.states[0]
    model = models.records[trace.row]
    is_alike = state.row == trace.row and state.length == trace.length
    is_alike &= state.first == trace.first and state.stop == trace.stop
    if is_alike and not (state.has_gaps or trace.has_gaps):
        return
    state.row = trace.row
    state.length = trace.length
    state.first = trace.first
    state.stop = trace.stop
    state.has_gaps = trace.has_gaps
    state.blocks = (trace.stop - trace.first) // model.block
    state.count = 0
    state.seen_blocks = 0
    state.steady_from = 0

    terms = IN_A_GAP
    for t in range(state.blocks):
        sample = trace.first + t * model.block
        n_missing = 0
        if trace.has_gaps:
            for k in range(model.block):
                n_missing += missing[sample + k]
        # Where most of a block is there, the line that bridges the rest stands for its neighbours.
        terms = IN_A_GAP if 2 * n_missing >= model.block else min(model.order, terms + 1)
        fit.terms[t] = terms
        state.seen_blocks += terms != IN_A_GAP
        if terms != model.order:
            state.steady_from = t + 1
        fit.scratch[t] = 1.0
        fit.spare[t] = sample + (model.block - trace.length) / 2  # from the window's middle
    whiten(fit, models, fit.scratch, fit.level)
    whiten(fit, models, fit.spare, fit.slope)


@subroutine
def whiten(fit: Fit, models: Models, values: Floats, out: Floats) -> None:
    """Write the block means `values` to `out`, with their noise made independent (equation 3)."""
    state = fit.states[0]
    order = models.records[state.row].order
    whitener = models.whitener[state.row]
    if state.blocks > order:
        correlate(values[: state.blocks], whitener[order, : order + 1], out[order : state.blocks])
    for t in range(state.steady_from):
        terms = fit.terms[t]
        if terms == IN_A_GAP:
            out[t] = 0.0
        elif terms < order:
            out[t] = dot(whitener[terms], 0, values, t - terms, terms + 1)


@subroutine
def unwhiten(fit: Fit, models: Models, white: Floats, out: Floats) -> None:
    """Undo `whiten`: write to `out` the block means whose whitened form is `white`; NaN in gaps."""
    state = fit.states[0]
    whitener = models.whitener[state.row]
    for t in range(state.blocks):
        terms = fit.terms[t]
        if terms == IN_A_GAP:
            out[t] = np.nan
        else:
            predicted = dot(whitener[terms], 0, out, t - terms, terms)
            out[t] = (white[t] - predicted) / whitener[terms, terms]


@subroutine
def whiten_transposed(fit: Fit, models: Models, white: Floats, out: Floats) -> None:
    """Write to `out` the transpose of the whitening matrix, times the vector `white`.

    The product of `out` with a plain pulse equals that of `white` with the whitened pulse. So no
    pulse needs to be whitened to find its overlap with the residual.
    """
    state = fit.states[0]
    order = models.records[state.row].order
    whitener = models.whitener[state.row]
    correlate(white[: state.blocks], models.backward[state.row, : order + 1], out[: state.blocks])
    for t in range(state.steady_from):
        terms = fit.terms[t]
        if 0 <= terms < order:  # swap the full whitener's part for that of the shorter one
            reach = min(order, t)
            add_scaled(out, t - reach, -white[t], whitener[order], order - reach, reach + 1)
            add_scaled(out, t - terms, white[t], whitener[terms], 0, terms + 1)


@subroutine
def add_pulse(
    fit: Fit, models: Models, kind: int, first_bin: int, size_pe: float, blocks: Blocks, out: Floats
) -> None:
    """Add to `out` the whitened pulse of `size_pe` p.e. in the bin `first_bin`.

    `kind` is `ONE_BIN`, or `ALL_LATER_BINS` if every bin from there on has that light. `blocks`
    holds the first block to fill in, the one after the last, and the index of block 0 in `out`. The
    pulse comes from a table, except near the trace's start or a gap, where it is whitened here.
    """
    state = fit.states[0]
    order = models.records[state.row].order
    start = max(blocks[0], first_bin)
    stop = blocks[1]
    offset = blocks[2]
    white = models.white_pulse[state.row, kind]
    steady_from = max(start, state.steady_from)
    add_scaled(
        out, offset + steady_from, size_pe, white, steady_from - first_bin, stop - steady_from
    )
    for t in range(start, min(stop, steady_from)):
        terms = fit.terms[t]
        if terms == order:
            out[np.uint64(offset + t)] += size_pe * white[np.uint64(t - first_bin)]
        elif terms != IN_A_GAP:
            reach = min(terms, t - first_bin)
            weights = models.whitener[state.row, terms]
            pulse = models.pulse[state.row, kind]
            value = dot(weights, terms - reach, pulse, t - first_bin - reach, reach + 1)
            out[np.uint64(offset + t)] += size_pe * value
