"""Finding the seeds of light, by their likelihood ratio (docs/method.md, equation 7).

`seed` is the entry point. A candidate is a box of bins with even light, or one bin before the
window. Its *score* is the product of its whitened pulse with the residual, and its *energy* is that
pulse's squared norm. Its *rank* is score² / energy, which is (significance * noise)².

`fit` is the workspace of one trace, with a column for each lit bin. `model` describes the channel's
pulse: a head of `n_head` blocks, a tail that falls by `decay` in each block, and a width of `lobe`
blocks.

`load(values, j, n)` takes up to `WIDTH` = 8 values at once, from the index j on, with zeros
after the first n. `ramp(0, 0)` is eight zeros, `if_above(a, b, c, d)` is `c if a > b else d` for
each of the eight, and `highest` is the largest of them.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Record, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, load, ramp
from sipmreco._physics.sums import correlate, dot
from sipmreco._physics.thresholds import HINT_SIGMAS, RINGING_SHARE
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.growth import box_sigmas, stop_with_margin
from sipmreco._physics.unfolding.least_squares import column_at
from sipmreco._physics.unfolding.workspace import Fit, whiten_transposed

_AT_ONCE = 0.25
"""Candidates far apart are lit in one round, with the best one's sign and this share of it."""
_NEGATIVE_ODDS = 0.5
_EARLIER_ODDS = 0.9
"""Of candidates that explain the same, positive light within the window is taken first."""
_EARLIER_STRIDE = 5
"""The pulses of earlier bins are much alike. Where one shows nothing, so many are skipped."""

Least = tuple[float, float]
"""The ranks that positive and negative light must exceed."""


@subroutine
def sum_scores(fit: Fit, models: Models, scores: Floats) -> None:
    """Fill `scores[j]` with the sum of the scores of all single bins from bin j to the last.

    The score of the box from bin i up to bin j is then `scores[i] - scores[j]`.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    whiten_transposed(fit, models, fit.residual, fit.spare)
    head = models.head[state.row, : min(blocks, model.n_head)]
    correlate(fit.spare[:blocks], head, scores[:blocks])
    # So far these are the scores of the pulse's head. Going backwards adds those of its tail.
    score = 0.0
    summed = 0.0
    decay = model.decay
    scores[blocks] = 0.0
    for j in range(blocks - 1, -1, -1):
        score = score * decay + scores[np.uint64(j)]
        summed += score
        scores[np.uint64(j)] = summed


@subroutine
def _rank(score: float, energy: float, least: Least) -> float:
    """A candidate's score² / energy, less for negative light; or zero if it is not significant."""
    least_square = (least[0] if score > 0 else least[1]) * energy
    if not score * score > least_square > 0:
        return 0.0
    return score * score / energy * (1.0 if score > 0 else _NEGATIVE_ODDS)


@subroutine
def _is_distinct(model: Record, blocks: int, index: int) -> bool:
    """Whether the bin `EARLIER_BINS[index]`, before the window, is near enough to be worth fitting.

    Of light that came longer ago than the pulse's head lasts, only the exponential tail is seen,
    which always looks the same. Nor is a bin taken that lies further back than the trace's
    `blocks`.
    """
    return bool(-EARLIER_BINS[index] <= min(model.n_head, blocks))


@subroutine
def _opens_on_tail(fit: Fit) -> bool:
    """Whether the fit imitates the tail of light from before the window with its first two bins.

    The sign is that bin 1 is negative, and bin 0 outweighs it by more than the ringing of later
    light.
    """
    columns = fit.columns
    count = fit.states[0].count
    is_pair = count > 1 and columns[0].bin == 0 and columns[1].bin == 1
    next_pe = max(columns[2].light_pe, columns[3].light_pe, 0.0)
    ringing_pe = RINGING_SHARE * next_pe if count > 3 else 0.0
    return bool(is_pair and ringing_pe - columns[0].light_pe < columns[1].light_pe < 0)


@subroutine
def _shows_at_opening(fit: Fit, block: int, pulse: Floats) -> bool:
    """Whether the blocks before the first lit bin show the whitened `pulse` of earlier light.

    Else that pulse might only mend the fit of a later flash. The answer is no if the trace rises
    within its first `block` samples, since the light then arrived there.
    """
    state = fit.states[0]
    sample_noise_v = state.noise_v * math.sqrt(block)
    if state.opening_rise_v > min(abs(fit.residual[0]) / 2, HINT_SIGMAS * sample_noise_v):
        return False
    first = column_at(fit, 0)
    dark_blocks = max(1, fit.columns[first].bin if first < state.count else state.blocks)
    dark_blocks = min(dark_blocks, state.blocks)
    score = dot(pulse, 0, fit.residual, 0, dark_blocks)
    return bool(
        score > HINT_SIGMAS * state.noise_v * math.sqrt(dot(pulse, 0, pulse, 0, dark_blocks))
    )


@subroutine
def _best_earlier(fit: Fit, models: Models, least: Least) -> tuple[float, int]:
    """The rank of the best dark bin before the window, and its index in `EARLIER_BINS`.

    Only positive light counts, and only if the blocks before the first lit bin show it. Both
    results are zero if no bin passes the rank `least`. The search goes back from the window's
    start, and skips some bins after one that is far from passing.
    """
    state = fit.states[0]
    best = 0.0
    chosen = 0
    model = models.records[state.row]
    index = EARLIER - 1
    while index >= 0 and _is_distinct(model, state.blocks, index):
        is_promising = True
        if not fit.lit[index]:
            score = box_sigmas(fit, models, EARLIER_BINS[index], EARLIER_BINS[index] + 1)[0]
            score *= state.noise_v
            is_promising = 2 * score * score > least[0]
            rank = _rank(max(0.0, score), 1.0, least) * _EARLIER_ODDS
            # `box_sigmas` has left the candidate's whitened pulse in `fit.spare`.
            if rank > best and _shows_at_opening(fit, model.block, fit.spare):
                best = rank
                chosen = index
        index -= 1 if is_promising else _EARLIER_STRIDE
    return best, chosen


@subroutine
def _any_significant(
    summed: Floats, decay: float, head_energy: float, energies: Floats, least: float
) -> bool:
    """Whether any candidate of `_rank_boxes` has a rank above `least`. Mostly none has.

    This quick test takes eight candidates at a time. `summed` is from `sum_scores`. The first loop
    tries a spike, as a pulse without its tail: a bin's score less `decay` times the next bin's,
    with the energy `head_energy`. The second tries the boxes of 1, 2, 4, ... bins. Their `energies`
    are [doublings of the width, first bin] for the longest trace, so a shorter one takes the last.
    """
    blocks = len(summed) - 1
    most = ramp(0, 0)
    for j in range(0, blocks - 1, WIDTH):
        left = blocks - 1 - j
        following = load(summed, j + 1, left)
        score = load(summed, j, left) - following - decay * (following - load(summed, j + 2, left))
        excess = score * score - least * head_energy
        most = if_above(excess, most, excess, most)
    for doublings in range(len(energies)):
        width = 1 << doublings
        energy = energies[doublings, energies.shape[1] - blocks :]
        for j in range(0, blocks - width + 1, WIDTH):
            left = blocks - width + 1 - j
            score = load(summed, j, left) - load(summed, j + width, left)
            excess = score * score - least * load(energy, j, left)
            most = if_above(excess, most, excess, most)
    return highest(most) > 0


@subroutine
def _rank_boxes(fit: Fit, models: Models, least: Least, ranks: Floats) -> float:
    """Rank the boxes of 1, 2, 4, ... bins. Returns the best rank, or zero if none is significant.

    For each bin, `ranks` gets the rank of the best box that starts there, and `fit.widths` its
    width. All ranks have the sign of the light. A spike that is shorter than any pulse counts as a
    negative box of two bins.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    summed = fit.scratch
    energies = models.energy[state.row]
    first = energies.shape[1] - blocks
    sum_scores(fit, models, summed)
    if not _any_significant(
        summed[: blocks + 1], model.decay, model.head_energy, energies, min(least[0], least[1])
    ):
        return 0.0
    best = 0.0
    for j in range(blocks - 1):  # what is shorter than any pulse needs negative light after it
        score = summed[j] - summed[j + 1] - model.decay * (summed[j + 1] - summed[j + 2])
        ranks[j] = -_rank(-abs(score), model.head_energy, least)
        fit.widths[j] = 2
        best = min(best, ranks[j])
    ranks[blocks - 1] = 0.0
    for doublings in range(len(energies)):
        width = 1 << doublings
        for j in range(blocks - width + 1):
            score = summed[np.uint64(j)] - summed[np.uint64(j + width)]
            rank = _rank(score, energies[doublings, np.uint64(first + j)], least)
            if rank > 0 and rank > abs(ranks[j]):
                ranks[j] = math.copysign(rank, score)
                fit.widths[j] = width
                if rank > abs(best):
                    best = ranks[j]
    return best


@subroutine
def _light_boxes(fit: Fit, models: Models, ranks: Floats, best: float) -> bool:
    """Light the boxes whose `ranks` come near the `best`. Returns whether any bin was dark.

    Each is lit at twice its length, and with a bin on each side.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    lit = fit.lit[EARLIER:]
    # One pulse overlaps many boxes. Of those within its reach, only the best is taken.
    reach = 2 * model.lobe
    is_new = False
    chosen = -1
    group_reaches = 0
    for j in range(blocks + 1):  # the extra turn lights the best box of the last group
        if j < blocks and ranks[j] * best < _AT_ONCE * best * best:
            continue
        if chosen >= 0 and (j == blocks or j > group_reaches):
            width = fit.widths[chosen]
            end = max(chosen + width + 1, stop_with_margin(model, blocks, chosen, width, 2))
            # Light between two bins needs both, so the neighbours are lit too.
            for index in range(max(0, chosen - 1), min(blocks, end)):
                is_new |= not lit[index]
                lit[index] = True
            chosen = -1
        if j < blocks:
            group_reaches = max(group_reaches, j + fit.widths[j] + reach)
            if chosen < 0 or abs(ranks[j]) > abs(ranks[chosen]):
                chosen = j
    return is_new


@subroutine
def seed(fit: Fit, models: Models, trace: Record, rival_sigmas: float) -> bool:
    """Light the dark bins that the residual demands most. Returns whether any were lit.

    They must pass the thresholds of the record `trace`. They must also exceed `rival_sigmas`, the
    significance with which a change of the baseline would explain the residual. If the trace opens
    on the tail of earlier light, the bins before the window are lit first.
    """
    state = fit.states[0]
    model = models.records[state.row]
    positive = min(trace.sigmas, 1e100) * state.noise_v
    least = (positive**2, (trace.negative_sigmas * state.noise_v) ** 2)
    state.has_negative_seed = False
    if _opens_on_tail(fit):
        is_new = False
        for index in range(EARLIER):
            is_new |= _is_distinct(model, state.blocks, index) and not fit.lit[index]
            fit.lit[index] = _is_distinct(model, state.blocks, index)
        if is_new:
            return True
    best_earlier, earlier = _best_earlier(fit, models, least)
    best_box = _rank_boxes(fit, models, least, fit.spare)
    best = max(best_earlier, abs(best_box))
    if best == 0 or math.sqrt(best) < rival_sigmas * state.noise_v:
        return False
    state.has_negative_seed = best > best_earlier and best_box < 0
    if state.has_negative_seed and not state.is_grown:
        return False  # light that has not yet grown lifts the level, and so makes the rest negative
    if best > best_earlier:
        return _light_boxes(fit, models, fit.spare, best_box)
    for index in range(max(0, earlier - 1), min(EARLIER, earlier + 2)):
        fit.lit[index] |= _is_distinct(model, state.blocks, index)
    return True
