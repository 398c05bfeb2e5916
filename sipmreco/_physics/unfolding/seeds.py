"""Finding the seeds of light, by their likelihood ratio (docs/method.md, equation 7)."""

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
"""The squared scores, for a squared norm of 1, that positive and negative light must exceed."""


@subroutine
def sum_scores(fit: Fit, models: Models, scores: Floats) -> None:
    """The overlap of each bin's pulse with the residual, summed from each bin to the last."""
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    whiten_transposed(fit, models, fit.residual, fit.spare)
    head = models.head[state.row, : min(blocks, model.n_head)]
    correlate(fit.spare[:blocks], head, scores[:blocks])
    score = summed = 0.0
    decay = model.decay
    scores[blocks] = 0.0
    for j in range(blocks - 1, -1, -1):
        score = score * decay + scores[np.uint64(j)]
        summed += score
        scores[np.uint64(j)] = summed


@subroutine
def _rank(score: float, energy: float, least: Least) -> float:
    """The likelihood ratio times the odds, or zero if it is not significant."""
    if not score * score > (least[0] if score > 0 else least[1]) * energy > 0:
        return 0.0
    return score * score / energy * (1.0 if score > 0 else _NEGATIVE_ODDS)


@subroutine
def _is_distinct(model: Record, blocks: int, index: int) -> bool:
    """Whether an earlier bin has a pulse of its own. Still earlier light looks the same."""
    return bool(-EARLIER_BINS[index] <= min(model.n_head, blocks))


@subroutine
def _opens_on_tail(fit: Fit) -> bool:
    """Whether the first two bins imitate earlier light, which needs the second to be negative."""
    columns = fit.columns
    count = fit.states[0].count
    is_pair = count > 1 and columns[0].bin == 0 and columns[1].bin == 1
    next_pe = max(columns[2].light_pe, columns[3].light_pe, 0.0)
    ringing_pe = RINGING_SHARE * next_pe if count > 3 else 0.0
    return bool(is_pair and ringing_pe - columns[0].light_pe < columns[1].light_pe < 0)


@subroutine
def _shows_at_opening(fit: Fit, block: int, pulse: Floats) -> bool:
    """Whether the blocks before the first lit bin show a whitened pulse by themselves.

    Else it might only mend the fit of a later flash, or stand for light within the first block.
    """
    state = fit.states[0]
    sample_noise_v = state.noise_v * math.sqrt(block)
    if state.opening_rise_v > min(abs(fit.residual[0]) / 2, HINT_SIGMAS * sample_noise_v):
        return False
    first = column_at(fit, 0)
    dark = max(1, fit.columns[first].bin if first < state.count else state.blocks)
    dark = min(dark, state.blocks)
    score = dot(pulse, 0, fit.residual, 0, dark)
    return bool(score > HINT_SIGMAS * state.noise_v * math.sqrt(dot(pulse, 0, pulse, 0, dark)))


@subroutine
def _best_earlier(fit: Fit, models: Models, least: Least) -> tuple[float, int]:
    """The rank and the index of the best bin before the window."""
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
            ratio = _rank(max(0.0, score), 1.0, least) * _EARLIER_ODDS
            if ratio > best and _shows_at_opening(fit, model.block, fit.spare):
                best = ratio
                chosen = index
        index -= 1 if is_promising else _EARLIER_STRIDE
    return best, chosen


@subroutine
def _any_significant(
    summed: Floats, decay: float, head_energy: float, energies: Floats, least: float
) -> bool:
    """A quick look at all that `_rank_boxes` would rank, which mostly shows nothing."""
    blocks = len(summed) - 1
    most = ramp(0, 0)
    for j in range(0, blocks - 1, WIDTH):
        left = blocks - 1 - j
        following = load(summed, j + 1, left)
        score = load(summed, j, left) - following - decay * (following - load(summed, j + 2, left))
        excess = score * score - least * head_energy
        most = if_above(excess, most, excess, most)
    for scale in range(len(energies)):
        width = 1 << scale
        energy = energies[scale, energies.shape[1] - blocks :]
        for j in range(0, blocks - width + 1, WIDTH):
            left = blocks - width + 1 - j
            score = load(summed, j, left) - load(summed, j + width, left)
            excess = score * score - least * load(energy, j, left)
            most = if_above(excess, most, excess, most)
    return highest(most) > 0


@subroutine
def _rank_boxes(fit: Fit, models: Models, least: Least, ratios: Floats) -> float:
    """For each bin, rank the best box of 1, 2, 4, ... bins that starts there. Returns the best.

    Ratios have the sign of the light.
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
        ratios[j] = -_rank(-abs(score), model.head_energy, least)
        fit.widths[j] = 2
        best = min(best, ratios[j])
    ratios[blocks - 1] = 0.0
    for scale in range(len(energies)):
        width = 1 << scale
        for j in range(blocks - width + 1):
            score = summed[np.uint64(j)] - summed[np.uint64(j + width)]
            ratio = _rank(score, energies[scale, np.uint64(first + j)], least)
            if ratio > 0 and ratio > abs(ratios[j]):
                ratios[j] = math.copysign(ratio, score)
                fit.widths[j] = width
                best = ratios[j] if ratio > abs(best) else best
    return best


@subroutine
def _light_boxes(fit: Fit, models: Models, ratios: Floats, best: float) -> bool:
    """Light the boxes that rank near the `best`. Returns whether any of their bins was dark."""
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    lit = fit.lit[EARLIER:]
    # One pulse overlaps many boxes. Of those within its reach, only the best is taken.
    reach = 2 * model.lobe
    is_new = False
    chosen = -1
    covered = 0
    for j in range(blocks + 1):
        if j < blocks and ratios[j] * best < _AT_ONCE * best * best:
            continue
        if chosen >= 0 and (j == blocks or j > covered):
            width = fit.widths[chosen]
            end = max(chosen + width + 1, stop_with_margin(model, blocks, chosen, width, 2))
            # Light between two bins needs both, so the neighbours are lit too.
            for index in range(max(0, chosen - 1), min(blocks, end)):
                is_new |= not lit[index]
                lit[index] = True
            chosen = -1
        if j < blocks:
            covered = max(covered, j + fit.widths[j] + reach)
            chosen = j if chosen < 0 or abs(ratios[j]) > abs(ratios[chosen]) else chosen
    return is_new


@subroutine
def seed(fit: Fit, models: Models, trace: Record, rival_sigmas: float) -> bool:
    """Light the bins that the residual demands most. Returns whether there were any.

    They must pass the trace's threshold, and be more significant than a rival explanation.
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
