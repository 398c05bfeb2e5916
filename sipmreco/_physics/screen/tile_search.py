"""One round of the search for light, for eight traces that have the same stretch of lit bins.

These are `search`, `seeds` and `growth` of the unfolding, as far as they leave one stretch. `fit`
holds the columns of that stretch, and `tiles` the fitted traces. `sigmas` is the threshold for a
seed, and a *rank* is a squared significance.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.lanes import (
    Lanes,
    highest,
    if_above,
    larger,
    logarithm,
    ramp,
    root,
    smaller,
)
from sipmreco._physics.screen.tile_fit import Baseline, box_sigmas, light_in_stretch, squared_pulls
from sipmreco._physics.screen.tiles import Tiles, exceeds, row, set_row, size
from sipmreco._physics.thresholds import DOUBT_SIGMAS, FALSE_GROWTH, MARGIN, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.growth import stop_with_margin
from sipmreco._physics.unfolding.seeds import AT_ONCE, EARLIER_ODDS, NEGATIVE_ODDS, is_distinct
from sipmreco._physics.unfolding.workspace import Fit


class Extension(NamedTuple):
    """What a round has found. The search is over where the stretch stays as it is."""

    objections: Lanes
    first: Lanes
    """The stretch for the next round, with `stop` after its last bin."""
    stop: Lanes
    is_changed: Lanes
    tail_variance: Lanes
    """Of the light that nearly made the stretch grow."""


@subroutine
def extend(fit: Fit, models: Models, tiles: Tiles, baseline: Baseline, sigmas: float) -> Extension:
    """Light the seed that the residual demands most, or else let the stretch grow.

    It objects wherever the full search would light a second stretch, earlier or negative light, or
    would drop a prior.
    """
    # A prior that the trace contradicts is a rival explanation, unless the baseline would rise.
    level_pull, slope_pull = squared_pulls(baseline)
    pull = larger(level_pull, slope_pull)
    has_rival = exceeds(pull, sigmas**2)
    is_rise = exceeds(slope_pull, level_pull) * exceeds(baseline.slope, 0)
    rival_rank = pull * has_rival * (1 - is_rise)

    positive, negative = _rank_boxes(fit, models, tiles, sigmas**2)
    is_seeded = exceeds(positive, negative) * (1 - exceeds(rival_rank, positive))
    objections, first, stop = _with_seed(fit, models, tiles, positive, is_seeded)
    to_beat = larger(larger(positive, negative), EARLIER_ODDS * sigmas**2)
    objections += exceeds(_earlier_rank(fit, models, tiles, baseline), to_beat)

    count = fit.states[0].count
    is_changed = exceeds(stop - first, count)
    tail_variance = ramp(0, 0)
    if count and highest(1 - is_changed):
        grown_first, grown_stop, tail_variance = _grown(
            fit, models, tiles, baseline, sigmas, root(rival_rank)
        )
        first = if_above(is_changed, 0, first, grown_first)
        stop = if_above(is_changed, 0, stop, grown_stop)
        is_changed = exceeds(stop - first, count)
    has_negative_seed = exceeds(negative, 0) * (1 - exceeds(positive, negative))
    objections += (1 - is_changed) * (has_rival + has_negative_seed)
    return Extension(objections, first, stop, is_changed, tail_variance)


@subroutine
def _with_seed(
    fit: Fit, models: Models, tiles: Tiles, rank: Lanes, is_seeded: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Join the seed of that `rank` to the stretch, in the lanes where it `is_seeded`.

    Returns the objections if there would be a second stretch, and the new first bin and stop.
    """
    count = fit.states[0].count
    first = ramp(fit.columns[0].bin if count else 0, 0)
    stop = first + count
    if not highest(is_seeded):
        return ramp(0, 0), first, stop
    is_apart, seed_first, seed_stop = _best_seed(fit, models, tiles, rank)
    if count:
        is_apart += exceeds(seed_first, stop) + exceeds(first, seed_stop)
        seed_first = smaller(seed_first, first)
        seed_stop = larger(seed_stop, stop)
    first = if_above(is_seeded, 0, seed_first, first)
    stop = if_above(is_seeded, 0, seed_stop, stop)
    return is_seeded * is_apart, first, stop


@subroutine
def _spike_rank(fit: Fit, models: Models, scores: Floats, j: int) -> Lanes:
    """The rank of the pulse without its tail, in the bin j. The last bin has none."""
    if j == fit.states[0].blocks - 1:
        return ramp(0, 0)
    model = models.records[fit.states[0].row]
    following = row(scores, j + 1)
    score = row(scores, j) - following - model.decay * (following - row(scores, j + 2))
    return score * score * model.per_head_energy


@subroutine
def _highest_rank(fit: Fit, models: Models, scores: Floats, ranks: Floats) -> Lanes:
    """The highest rank of a box or a spike, whatever its sign. `ranks` gets that of each bin."""
    state = fit.states[0]
    first = models.energy.shape[2] - state.blocks
    most = ramp(0, 0)
    for j in range(state.blocks):
        best = _spike_rank(fit, models, scores, j)
        for doublings in range(models.energy.shape[1]):
            width = 1 << doublings
            if j + width > state.blocks:
                break
            score = row(scores, j) - row(scores, j + width)
            rank = score * score * models.per_energy[state.table, doublings, np.uint64(first + j)]
            best = larger(rank, best)
        set_row(ranks, j, best)
        most = larger(best, most)
    return most


@subroutine
def _rank_boxes(fit: Fit, models: Models, tiles: Tiles, least: float) -> tuple[Lanes, Lanes]:
    """Fill in `tiles.ranks` and `tiles.widths`, as `seeds` does. A seed needs the rank `least`.

    Returns the best ranks of positive and of negative light, both as sizes. The lesser of the two
    may come out too small.
    """
    state = fit.states[0]
    first = models.energy.shape[2] - state.blocks
    most_positive = ramp(0, 0)
    most_negative = ramp(0, 0)
    highest_rank = _highest_rank(fit, models, tiles.scores, tiles.ranks)
    if not highest(exceeds(highest_rank, least)):  # the usual case, and quick
        return most_positive, most_negative
    # So far below the best one, no seed is lit, whatever the signs of the two.
    negligible = larger(AT_ONCE * NEGATIVE_ODDS * highest_rank, least)
    for j in range(state.blocks):
        if not highest(1 - exceeds(negligible, row(tiles.ranks, j))):
            set_row(tiles.ranks, j, ramp(0, 0))
            continue
        spike = _spike_rank(fit, models, tiles.scores, j)
        best = if_above(spike, least, NEGATIVE_ODDS * spike, 0)
        best_score = ramp(-1, 0)
        widths = ramp(2, 0)
        for doublings in range(models.energy.shape[1]):
            width = 1 << doublings
            if j + width > state.blocks:
                break
            score = row(tiles.scores, j) - row(tiles.scores, j + width)
            rank = score * score * models.per_energy[state.table, doublings, np.uint64(first + j)]
            rank = if_above(rank, least, if_above(score, 0, rank, NEGATIVE_ODDS * rank), 0)
            best_score = if_above(rank, best, score, best_score)
            widths = if_above(rank, best, width, widths)
            best = larger(rank, best)
        ranks = if_above(best_score, 0, best, 0 - best)
        set_row(tiles.ranks, j, ranks)
        set_row(tiles.widths, j, widths)
        most_positive = larger(ranks, most_positive)
        most_negative = larger(0 - ranks, most_negative)
    return most_positive, most_negative


@subroutine
def _best_seed(fit: Fit, models: Models, tiles: Tiles, best: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Whether seeds far apart come near the rank `best`, and the bins that the best one lights."""
    blocks = fit.states[0].blocks
    model = models.records[fit.states[0].row]
    group_reaches = ramp(0, 0)
    n_groups = ramp(0, 0)
    chosen = ramp(blocks, 0)
    width = ramp(1, 0)
    for j in range(blocks):
        ranks = row(tiles.ranks, j)
        widths = row(tiles.widths, j)
        reaches = if_above(AT_ONCE * best, ranks, 0, widths + (j + 1 + 2 * model.lobe))
        n_groups += if_above(group_reaches, j, 0, exceeds(reaches, 0))
        group_reaches = larger(reaches, group_reaches)
        candidate = if_above(best, ranks, blocks, j)
        width = if_above(chosen, candidate, widths, width)
        chosen = smaller(candidate, chosen)
    # It is lit at twice its length, as by `stop_with_margin`, and with a bin on each side.
    lengthened = smaller(chosen + 2 * width, blocks - 1 - model.rise - model.lobe)
    stop = smaller(larger(chosen + width + 1, lengthened), blocks)
    return exceeds(n_groups, 1), larger(chosen - 1, 0), stop


@subroutine
def _earlier_rank(fit: Fit, models: Models, tiles: Tiles, baseline: Baseline) -> Lanes:
    """The best rank of positive light in a bin before the window."""
    state = fit.states[0]
    most = ramp(0, 0)
    for index in range(EARLIER):
        if is_distinct(models.records[state.row], state.blocks, index):
            earlier_bin = EARLIER_BINS[index]
            sigmas = box_sigmas(fit, models, tiles, baseline, earlier_bin, earlier_bin + 1)[0]
            most = larger(sigmas, most)
    return EARLIER_ODDS * most * most


@subroutine
def _grown(
    fit: Fit, models: Models, tiles: Tiles, baseline: Baseline, sigmas: float, rival_sigmas: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The stretch with the box beside it that passes its threshold furthest, as in `growth`.

    Returns its first bin, the one after its last, and the variance of light that nearly passes.
    """
    state = fit.states[0]
    model = models.records[state.row]
    stretch = (fit.columns[0].bin, fit.columns[0].bin + state.count)
    light, variance = light_in_stretch(fit, tiles, baseline)
    error = root(variance)
    is_seen = exceeds(light, SEEN_SIGMAS * error)
    blurring = MARGIN * math.sqrt(models.energy[state.table, 0, -state.blocks]) / error
    first = ramp(stretch[0], 0)
    stop = ramp(stretch[1], 0)
    doubt = ramp(0, 0)
    best_excess = ramp(0, 0)
    for is_after in (True, False):
        dark_bins = state.blocks - stretch[1] if is_after else stretch[0]
        width = 1
        while width < 2 * dark_bins:
            bins = min(width, dark_bins)
            width *= 2
            first_bin = stretch[1] if is_after else stretch[0] - bins
            shown, err = box_sigmas(fit, models, tiles, baseline, first_bin, first_bin + bins)
            grown_stop = stretch[1]
            excess = shown - sigmas
            if is_after:  # equation 25
                grown_stop = stop_with_margin(model, state.blocks, first_bin, bins, MARGIN)
                excess = shown - root(2 * logarithm(1 / FALSE_GROWTH + blurring * err * err))
                doubt = larger(shown * err * larger(1 + excess * (1 / DOUBT_SIGMAS), 0), doubt)
                excess = larger(excess, -sigmas - shown)
            if bins == 1:
                excess = larger(excess, size(shown) - SEEN_SIGMAS)
            excess = if_above(size(shown), rival_sigmas, excess * is_seen, 0)
            first = if_above(excess, best_excess, min(stretch[0], first_bin), first)
            stop = if_above(excess, best_excess, grown_stop, stop)
            best_excess = larger(excess, best_excess)
    return first, stop, is_seen * doubt * doubt
