"""How strongly a fit's residual demands more light (docs/method.md, equation 7).

A *box* is even light in some dark bins. Its *score* is the product of its whitened pulse with the
residual, and its *energy* is that pulse's squared norm. `fit` is the workspace of one trace.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Record, ordered_subroutine, subroutine
from sipmreco._physics.lanes import WIDTH, ramp, store
from sipmreco._physics.sums import correlate, dot
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.columns import reach_of
from sipmreco._physics.unfolding.least_squares import baseline_variance, column_at, substitute
from sipmreco._physics.unfolding.memo import BOX, form_key, slot_of
from sipmreco._physics.unfolding.workspace import (
    ALL_LATER_BINS,
    ONE_BIN,
    Fit,
    add_pulse,
    whiten_transposed,
)


@ordered_subroutine
def sum_scores(fit: Fit, models: Models) -> None:
    """Fill `fit.scores[j]` with the sum of the scores of all single bins from bin j to the last.

    The score of the box from bin i up to bin j is then `scores[i] - scores[j]`.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    scores = fit.scores
    whiten_transposed(fit, models, fit.residual, fit.weighted)
    correlate(fit.weighted, blocks, models.head[state.table, : model.n_head], scores, blocks)
    # So far these are the scores of the pulse's head. Going backwards adds those of its tail.
    score = 0.0
    summed = 0.0
    decay = model.decay
    store(scores, blocks, WIDTH, ramp(0, 0))
    # Two bins are done at a time, which halves the wait. An odd one out pairs with a zero.
    for j in range((blocks - 1) & -2, -1, -2):
        of_head = scores[np.uint64(j)]
        of_next_head = scores[np.uint64(j + 1)]
        following = score * decay + of_next_head
        score = score * (decay * decay) + (of_next_head * decay + of_head)
        scores[np.uint64(j + 1)] = summed + following
        summed += following + score
        scores[np.uint64(j)] = summed


@subroutine
def _score_of(fit: Fit, models: Models, first_bin: int, stop_bin: int) -> float:
    """The score of a box within the window, or of one bin before it."""
    state = fit.states[0]
    if first_bin < 0:
        return dot(fit.weighted, 0, models.pulse[state.table, ONE_BIN], -first_bin, state.blocks)
    return float(fit.scores[np.uint64(first_bin)] - fit.scores[np.uint64(stop_bin)])


@subroutine
def box_sigmas(fit: Fit, models: Models, first_bin: int, stop_bin: int) -> tuple[float, float]:
    """The signed significance of a box of light, and that light's error in p.e.

    The box covers the dark bins from `first_bin` up to `stop_bin`. Both results allow for all that
    the lit bins and the baseline would take up of it. `sum_scores` must have been called.
    """
    state = fit.states[0]
    form = box_form(fit, models, first_bin, stop_bin)
    score = _score_of(fit, models, first_bin, stop_bin)
    if form.tail:
        score -= form.tail * _score_of(fit, models, form.tail_bin, form.tail_bin + 1)
    energy = max(form.norm - baseline_variance(state, form.on_level, form.on_slope), form.least)
    per_root = 1 / math.sqrt(energy)
    err_pe = (stop_bin - first_bin) * state.noise_v * state.pe_per_unit * per_root
    return score * per_root / state.noise_v, err_pe


@subroutine
def box_form(fit: Fit, models: Models, first_bin: int, stop_bin: int) -> Record:
    """The `FORM` record of a box of dark bins. It holds until the next one is asked for."""
    key = form_key(fit.states[0].pattern_key, BOX, first_bin, stop_bin)
    form = slot_of(fit.forms, key)
    if form.key != key:
        _work_out_box(fit, models, first_bin, stop_bin, form)
        form.key = key
    return form


@subroutine
def _work_out_box(fit: Fit, models: Models, first_bin: int, stop_bin: int, form: Record) -> None:
    """Fill in the `form` of a box: its energy without what the lit bins can take up of it."""
    state = fit.states[0]
    box = fit.spare
    following = column_at(fit, stop_bin)
    form.tail_bin, form.tail, stop = fill_box(fit, models, first_bin, stop_bin, box)
    start = max(0, first_bin)

    # The columns from `begin` up to `after` overlap the box, and can take up a part of it.
    begin = following
    while begin > 0 and fit.columns[begin - 1].stop > start:
        begin -= 1
    after = column_at(fit, stop)
    for i in range(begin, after):
        column = fit.columns[i]
        low = max(start, column.start)
        overlap = min(stop, column.stop) - low
        fit.scratch[i] = dot(fit.values, column.values_at + low, box, low, overlap)
    taken, level_taken, slope_taken = substitute(fit, fit.scratch, begin, after)
    whole = dot(box, start, box, start, stop - start)
    prior = state.ridge * (stop_bin - first_bin)
    form.norm = whole - taken + prior
    form.least = 1e-9 * whole + prior
    form.on_level = dot(box, start, fit.level, start, stop - start) - level_taken
    form.on_slope = dot(box, start, fit.slope, start, stop - start) - slope_taken


@subroutine
def fill_box(
    fit: Fit, models: Models, first_bin: int, stop_bin: int, box: Floats
) -> tuple[int, float, int]:
    """Write to `box` the whitened pulse of unit light in each bin of a box, without its tail.

    The next lit bin is free anyway, so its pulse may cancel that tail. Returns that bin, the light
    that is taken from it, and the block after the last that is not zero.
    """
    state = fit.states[0]
    model = models.records[state.row]
    following = column_at(fit, stop_bin)
    following_bin = fit.columns[following].bin if following < state.count else state.blocks
    start = max(0, first_bin)
    stop = min(state.blocks, reach_of(model, stop_bin - 1, following_bin))
    for t in range(start, min(state.blocks, max(stop, following_bin))):
        box[np.uint64(t)] = 0.0
    tail = 0.0
    if following < state.count:
        for _ in range(first_bin, stop_bin):
            tail = (tail + 1) * model.decay
        tail *= model.decay ** (following_bin - stop_bin)
    # The box is light from its first bin on, less light from its end on.
    for kind, pulse_bin, size in (
        (ALL_LATER_BINS, first_bin, 1.0),
        (ALL_LATER_BINS, stop_bin, -1.0),
        (ONE_BIN, following_bin, -tail),
    ):
        add_pulse(fit, models, kind, pulse_bin, size, (start, stop, 0), box)
    return following_bin, tail, stop
