"""The likelihood ratio that says where there is light (docs/method.md, equation 7)."""

import math

import numpy as np

from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, load, ramp
from sipmreco._physics.sums import correlate, dot
from sipmreco._physics.unfolding.findings import RINGING_SHARE
from sipmreco._physics.unfolding.least_squares import Fit
from sipmreco._physics.unfolding.model import EARLIER, EARLIER_CELLS, Models

_AT_ONCE = 0.25
"""Candidates far apart are lit in one round, with the best one's sign and this share of it."""
_NEGATIVE_ODDS, _EARLIER_ODDS = 0.5, 0.9
"""Of candidates that explain the same, positive light within the window is taken first."""


@subroutine
def _sum_scores(fit: Fit, models: Models, scores: Floats) -> None:
    """The overlap of each cell's pulse with the residual, summed from each cell to the last."""
    state = fit.states[0]
    model, blocks = models.records[state.row], state.blocks
    order, steady = min(model.order, blocks), fit.spare[:blocks]
    for t in range(blocks):
        steady[t] = fit.residual[t] if t >= order else 0.0
    correlate(steady, models.head[state.row, : min(blocks, model.n_head)], scores[:blocks])
    for cell in range(blocks):
        steady[cell] = 0.0
    opening = models.opening[state.row, EARLIER:]
    for cell in range(order):
        steady[cell] = dot(opening[cell], cell, fit.residual, cell, order - cell)
    score, summed, decay = 0.0, 0.0, model.decay
    scores[blocks] = 0.0
    for cell in range(blocks - 1, -1, -1):
        score = score * decay + scores[np.uint64(cell)]
        scores[np.uint64(cell)] = summed = summed + (score + steady[np.uint64(cell)])


@subroutine
def _rank(score: float, energy: float, least: float) -> float:
    """The likelihood ratio times the odds, or zero if it is not significant."""
    if not score * score > least * energy > 0:
        return 0.0
    return score * score / energy * (1.0 if score > 0 else _NEGATIVE_ODDS)


@subroutine
def _opens_on_tail(fit: Fit) -> bool:
    """Whether the first two cells imitate earlier light, which needs the second to be negative."""
    first, second = fit.columns[0], fit.columns[1]
    is_pair = fit.states[0].count > 1 and first.cell == 0 and second.cell == 1
    next_pe = max(fit.columns[2].light_pe, fit.columns[3].light_pe, 0.0)
    ringing_pe = RINGING_SHARE * next_pe if fit.states[0].count > 3 else 0.0
    return bool(is_pair and ringing_pe - first.light_pe < second.light_pe < 0)


@subroutine
def _best_earlier(fit: Fit, models: Models, least: float) -> tuple[float, int]:
    """Lit cells take up much of an earlier pulse, so the blocks before them are tested too."""
    state, best, chosen = fit.states[0], 0.0, 0
    row, blocks, dark = state.row, state.blocks, 0
    while dark < min(blocks, 4 * models.records[row].lobe) and not fit.lit[EARLIER + dark]:
        dark += 1
    order, dark = min(models.records[row].order, blocks), dark if dark > 1 else 0
    for index in range(EARLIER):
        energy, lag = models.earlier_energy[row, index], -EARLIER_CELLS[index]
        if energy > 0 and not fit.lit[index]:
            opening, pulse, own = models.opening[row, index], models.pulse[row], min(order, dark)
            score = dot(opening, 0, fit.residual, 0, own)
            score += dot(pulse, own + lag, fit.residual, own, dark - own)
            early = dot(opening, 0, opening, 0, own)
            early += dot(pulse, own + lag, pulse, own + lag, dark - own)
            ratio = _rank(score, early, least)
            rest = max(order, dark)
            score += dot(opening, own, fit.residual, own, order - own)
            score += dot(pulse, rest + lag, fit.residual, rest, blocks - rest)
            ratio = max(ratio, _rank(score, energy, least)) * _EARLIER_ODDS
            best, chosen = max(best, ratio), index if ratio > best else chosen
    return best, chosen


@subroutine
def _any_significant(
    summed: Floats, decay: float, head_energy: float, energies: Floats, least: float
) -> bool:
    """A quick look at all that `_rank_boxes` would rank, which mostly shows nothing."""
    blocks, most = len(summed) - 1, ramp(0, 0)
    for cell in range(0, blocks - 1, WIDTH):
        left = blocks - 1 - cell
        following = load(summed, cell + 1, left)
        score = (
            load(summed, cell, left)
            - following
            - decay * (following - load(summed, cell + 2, left))
        )
        excess = score * score - least * head_energy
        most = if_above(excess, most, excess, most)
    for scale in range(len(energies)):
        width, own = 1 << scale, energies[scale, energies.shape[1] - blocks :]
        for cell in range(0, blocks - width + 1, WIDTH):
            left = blocks - width + 1 - cell
            score = load(summed, cell, left) - load(summed, cell + width, left)
            excess = score * score - least * load(own, cell, left)
            most = if_above(excess, most, excess, most)
    return highest(most) > 0


@subroutine
def _rank_boxes(fit: Fit, models: Models, least: float, ratios: Floats) -> float:
    """For each cell, the best box of 1, 2, 4, ... cells that starts there; returns the best.

    Ratios have the sign of the light.
    """
    state, summed, best = fit.states[0], fit.scratch, 0.0
    blocks, decay = state.blocks, models.records[state.row].decay
    head_energy = models.records[state.row].head_energy
    _sum_scores(fit, models, summed)
    energies = models.energy[state.row]
    first = energies.shape[1] - blocks
    if not _any_significant(summed[: blocks + 1], decay, head_energy, energies, least):
        return 0.0
    for cell in range(blocks - 1):  # what is shorter than any pulse needs negative light after it
        score = summed[cell] - summed[cell + 1] - decay * (summed[cell + 1] - summed[cell + 2])
        ratio = _rank(-abs(score), head_energy, least)
        ratios[cell], fit.widths[cell], best = -ratio, 2, -ratio if ratio > abs(best) else best
    ratios[blocks - 1] = 0.0
    for scale in range(len(energies)):
        width = 1 << scale
        for cell in range(blocks - width + 1):
            score = summed[np.uint64(cell)] - summed[np.uint64(cell + width)]
            ratio = _rank(score, energies[scale, np.uint64(first + cell)], least)
            if ratio > 0 and ratio > abs(ratios[cell]):
                ratios[cell], fit.widths[cell] = math.copysign(ratio, score), width
                best = ratios[cell] if ratio > abs(best) else best
    return best


@subroutine
def light_more(fit: Fit, models: Models, sigmas: float, rival_sigmas: float) -> bool:
    """Light the cells that the residual demands most; say if there were any.

    They must be significant by `sigmas`, and more so than a rival explanation of the residual.
    """
    state, ratios, widths, lit = fit.states[0], fit.spare, fit.widths, fit.lit[EARLIER:]
    blocks, least = state.blocks, (sigmas * state.noise_v) ** 2
    if _opens_on_tail(fit) and models.earlier_energy[state.row, EARLIER - 1] > 0:
        for index in range(EARLIER):
            fit.lit[index] = models.earlier_energy[state.row, index] > 0
        return True
    best_earlier, earlier = _best_earlier(fit, models, least)
    best_box = _rank_boxes(fit, models, least, ratios)
    best = max(best_earlier, abs(best_box))
    if best == 0 or math.sqrt(best) < rival_sigmas * state.noise_v:
        return False
    # Light between two cells needs both, so the neighbours are lit too.
    if best == best_earlier:
        for index in range(max(0, earlier - 1), min(EARLIER, earlier + 2)):
            fit.lit[index] |= models.earlier_energy[state.row, index] > 0
        return True

    # One pulse overlaps many boxes. Of those within its reach, only the best is taken.
    reach, is_new, chosen, covered = 2 * models.records[state.row].lobe, False, -1, 0
    for cell in range(blocks + 1):
        if cell < blocks and ratios[cell] * best_box < _AT_ONCE * best * best:
            continue
        if chosen >= 0 and (cell == blocks or cell > covered):
            for index in range(max(0, chosen - 1), min(blocks, chosen + widths[chosen] + 1)):
                is_new, lit[index] = is_new or not lit[index], True
            chosen = -1
        if cell < blocks:
            covered = max(covered, cell + widths[cell] + reach)
            chosen = cell if chosen < 0 or abs(ratios[cell]) > abs(ratios[chosen]) else chosen
    return is_new


@subroutine
def widen(fit: Fit) -> None:
    """Light the neighbours of all lit cells within the window."""
    state = fit.states[0]
    for i in range(state.count):
        index = fit.columns[i].index
        if index >= EARLIER:
            fit.lit[max(EARLIER, index - 1)] = True
            fit.lit[min(EARLIER + state.blocks - 1, index + 1)] = True
