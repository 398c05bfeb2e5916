"""The memory in which one trace after another is fitted, and how a trace is made white in it.

The whitener predicts each block from those before it. At the start of a trace, and after a gap, it
has fewer blocks to go by. Blocks in a gap are zero in every whitened vector, so they take no part.
"""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, subroutine
from sipmreco._physics.sums import SPARE_ROOM, add_scaled, correlate, dot, running_dot
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.memo import FORM, FORM_SLOTS, PATTERN, PATTERN_SLOTS, Key, key_with

_MOST_VALUES = 2**26
_SHELVED_COLUMNS = 2**13
_SHELVED_VALUES = 2**19
"""The memory for the patterns of earlier fits."""
_LONG_HEAD = 64
_MORE_FOR_LONG_HEADS = 2
"""Where columns overlap over more blocks, patterns are large and slow to work out again."""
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
        ("is_copy", "?"),  # it is the column before it, one block later
        ("first", "i8"),  # the first column that it overlaps
        ("row_at", "i8"),  # column j of its row of the Cholesky factor is at `factor[row_at + j]`
        ("carry", "f8"),  # how much of the next lit bin's pulse is subtracted
        ("level_along", "f8"),  # the level's component along it, once it is orthonormalised
        ("slope_along", "f8"),
        ("pivot", "f8"),  # 1 over its diagonal element of the factor
        ("light_pe", "f8"),  # the result
    ],
    align=True,
)
_STATE = np.dtype(
    [
        ("row", "i8"),  # of the trace's channel
        ("pe_per_unit", "f8"),  # of the light in its table
        ("table", "i8"),  # this and the next four say what the workspace is set up for
        ("length", "i8"),
        ("first", "i8"),
        ("stop", "i8"),
        ("has_gaps", "?"),
        ("blocks_key", "u8"),  # the key of all that, and of where the gaps are
        ("prior_key", "u8"),  # the same with the prior on the light
        ("pattern_key", "u8"),  # the same with the lit bins that the columns stand for
        ("columns_key", "u8"),  # the `prior_key` for which these were made
        *((name, "i8") for name in ("shelf_used", "values_used", "factor_used")),
        ("blocks", "i8"),  # the length of the trace
        ("seen_blocks", "i8"),  # those that lie in no gap
        ("steady_from", "i8"),  # from this block on, the whitener is the same for all
        ("count", "i8"),  # of the columns
        ("noise_v", "f8"),  # the RMS of a block mean
        ("prior_doublings", "i8"),  # see `set_light_prior`
        ("ridge", "f8"),  # the weight of that prior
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


@bundle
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
    weighted: Floats
    """The residual through the transposed whitener."""
    scores: Floats
    """See `sum_scores`."""
    columns: Records
    patterns: Records
    forms: Records
    """These two are the slots of `memo`."""
    shelf: Records
    """The columns of the patterns, end to end."""
    values: Floats
    """The blocks of all those columns."""
    factor: Floats
    """Their rows of the Cholesky factor."""
    scratch: Floats
    """This and `spare` are for any function to overwrite."""
    spare: Floats
    ranks: Floats
    """For each bin, the rank of the best seed that starts there, and in `widths` its width."""
    widths: Floats


_VECTORS = (
    *("trace", "level", "slope", "residual", "weighted", "scores"),
    *("scratch", "spare", "ranks", "widths"),
)


_idle: dict[object, deque[tuple[Models, Fit]]] = defaultdict(lambda: deque(maxlen=8))


@contextlib.contextmanager
def workspace_for(user: object, models: Models) -> Iterator[Fit]:
    """A workspace for the length of a `with` block, which no other thread has meanwhile.

    If the last one of the kernel `user` served the same `models`, it is taken again with the
    patterns that it knows. Kernels share none, since each may round in its own way.
    """
    try:
        its_models, fit = _idle[user].pop()
    except IndexError:
        its_models = None
    if its_models is not models:
        fit = _make_fit(models)
    yield fit
    if len(fit.values) <= 2 * _MORE_FOR_LONG_HEADS * _SHELVED_VALUES:  # a large one is not kept
        _idle[user].append((models, fit))


def _make_fit(models: Models) -> Fit:
    """An empty workspace for the longest trace of these `models`.

    It has room for every bin to be lit. Memory that is never touched costs nothing.
    """
    bins = (models.energy.shape[2] + EARLIER + 8) // 8 * 8
    band = models.head.shape[1] + models.backward.shape[1]
    more = _MORE_FOR_LONG_HEADS if min(band, models.energy.shape[2]) > _LONG_HEAD else 1
    room = min(_MOST_VALUES, bins * (min(bins, band) + EARLIER + 3)) + more * _SHELVED_VALUES
    return Fit(
        states=np.zeros(1, _STATE),
        lit=np.zeros(bins, np.bool_),
        terms=np.zeros(bins, np.int64),
        columns=np.zeros(bins, _COLUMN),
        patterns=np.zeros(more * PATTERN_SLOTS, PATTERN),
        forms=np.zeros(more * FORM_SLOTS, FORM),
        shelf=np.empty(bins + more * _SHELVED_COLUMNS, _COLUMN),
        values=np.empty(room),
        factor=np.empty(room),
        **{name: np.zeros(bins + SPARE_ROOM) for name in _VECTORS},
    )


@subroutine
def set_up(fit: Fit, models: Models, trace: Record, missing: Marks) -> None:
    """Prepare the workspace for a trace: fill in its state, `terms`, `level` and `slope`.

    `trace` gives the channel's row in `models` and the range of samples, and `missing` marks the
    samples that are no signal. Little is done if the last trace had the same table and range, and
    neither has gaps.
    """
    state = fit.states[0]
    model = models.records[trace.row]
    state.row = trace.row
    state.pe_per_unit = model.pe_per_unit
    is_alike = state.table == model.table and state.length == trace.length
    is_alike &= state.first == trace.first and state.stop == trace.stop
    if is_alike and not (state.has_gaps or trace.has_gaps):
        return
    state.table = model.table
    state.length = trace.length
    state.first = trace.first
    state.stop = trace.stop
    state.has_gaps = trace.has_gaps
    state.blocks = (trace.stop - trace.first) // model.block
    state.seen_blocks = 0
    state.steady_from = 0
    state.blocks_key = Key(0)
    for number in (model.table, trace.length, trace.first, trace.stop):
        state.blocks_key = key_with(state.blocks_key, number)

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
        if terms == IN_A_GAP:
            state.blocks_key = key_with(state.blocks_key, t)
        if terms != model.order:
            state.steady_from = t + 1
        fit.scratch[t] = 1.0
        fit.spare[t] = sample + (model.block - trace.length) / 2  # from the window's middle
    whiten(fit, models, fit.scratch, fit.level)
    whiten(fit, models, fit.spare, fit.slope)


@subroutine
def set_light_prior(fit: Fit, models: Models, doublings: int) -> None:
    """Make the prior on each bin's light as wide as a pulse of 2**`doublings` times the noise.

    Whole doublings suffice for so wide a prior, and let traces share their patterns.
    """
    state = fit.states[0]
    state.prior_doublings = doublings
    state.prior_key = key_with(state.blocks_key, -np.int64(doublings))
    state.ridge = (models.records[state.row].peak / (1 << doublings)) ** 2


@subroutine
def flash_err_pe(fit: Fit, models: Models) -> float:
    """The error of an instant flash whose time is known."""
    state = fit.states[0]
    energy = models.energy[state.table, 0, -state.blocks]
    return float(state.noise_v * state.pe_per_unit / math.sqrt(energy))


@subroutine
def whiten(fit: Fit, models: Models, values: Floats, out: Floats) -> None:
    """Write the block means `values` to `out`, with their noise made independent (equation 3)."""
    state = fit.states[0]
    order = models.records[state.row].order
    whitener = models.whitener[state.table]
    if state.blocks > order:
        taps = whitener[order, : order + 1]
        correlate(values, state.blocks, taps, out[order:], state.blocks - order)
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
    whitener = models.whitener[state.table]
    for t in range(state.blocks):
        terms = fit.terms[t]
        if terms == IN_A_GAP:
            out[t] = np.nan
        else:
            predicted = running_dot(whitener[terms], 0, out, t - terms, terms)
            out[t] = (white[t] - predicted) / whitener[terms, terms]


@subroutine
def whiten_transposed(fit: Fit, models: Models, white: Floats, out: Floats) -> None:
    """Write to `out` the transpose of the whitening matrix, times the vector `white`.

    The product of `out` with a plain pulse equals that of `white` with the whitened pulse. So no
    pulse needs to be whitened to find its overlap with the residual.
    """
    state = fit.states[0]
    order = models.records[state.row].order
    whitener = models.whitener[state.table]
    correlate(white, state.blocks, models.backward[state.table, : order + 1], out, state.blocks)
    for t in range(state.steady_from):
        terms = fit.terms[t]
        if 0 <= terms < order:  # swap the full whitener's part for that of the shorter one
            reach = min(order, t)
            add_scaled(out, t - reach, -white[t], whitener[order], order - reach, reach + 1)
            add_scaled(out, t - terms, white[t], whitener[terms], 0, terms + 1)


@subroutine
def add_pulse(
    fit: Fit, models: Models, kind: int, first_bin: int, size: float, blocks: Blocks, out: Floats
) -> None:
    """Add to `out` the whitened pulse of `size` units of light in the bin `first_bin`.

    `kind` is `ONE_BIN`, or `ALL_LATER_BINS` if every bin from there on has that light. `blocks`
    holds the first block to fill in, the one after the last, and the index of block 0 in `out`. The
    pulse comes from a table, except near the trace's start or a gap, where it is whitened here.
    """
    state = fit.states[0]
    order = models.records[state.row].order
    start = max(blocks[0], first_bin)
    stop = blocks[1]
    offset = blocks[2]
    white = models.white_pulse[state.table, kind]
    steady_from = max(start, state.steady_from)
    add_scaled(out, offset + steady_from, size, white, steady_from - first_bin, stop - steady_from)
    for t in range(start, min(stop, steady_from)):
        terms = fit.terms[t]
        if terms == order:
            out[np.uint64(offset + t)] += size * white[np.uint64(t - first_bin)]
        elif terms != IN_A_GAP:
            reach = min(terms, t - first_bin)
            weights = models.whitener[state.table, terms]
            pulse = models.pulse[state.table, kind]
            value = dot(weights, terms - reach, pulse, t - first_bin - reach, reach + 1)
            out[np.uint64(offset + t)] += size * value
