"""The fit of baseline and light to eight traces that have the same lit bins.

These are `least_squares` and `scores` of the unfolding, for traces without gaps whose blocks are
single samples. The workspace `fit` holds the columns and their Cholesky factor, which the eight
share. Each has its own priors on the baseline. All values are in units of a trace's noise.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import subroutine
from sipmreco._physics.lanes import Lanes, larger, ramp, root
from sipmreco._physics.screen.tiles import (
    Tiles,
    correlate_rows,
    row,
    set_row,
    subtract_rows,
    weighted_rows,
)
from sipmreco._physics.thresholds import HINT_SIGMAS
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.least_squares import baseline_variance, range_form
from sipmreco._physics.unfolding.memo import slot_of
from sipmreco._physics.unfolding.scores import box_form
from sipmreco._physics.unfolding.workspace import ONE_BIN, Fit


class Baseline(NamedTuple):
    """The fitted level and slope, measured from their priors' means."""

    level: Lanes
    slope: Lanes
    level_variance: Lanes
    slope_variance: Lanes
    covariance: Lanes
    level_weight: Lanes
    """Of the prior."""
    slope_weight: Lanes


@subroutine
def project(fit: Fit, models: Models, tiles: Tiles) -> tuple[Lanes, Lanes]:
    """Fill in `tiles.trace` and `tiles.along` from `tiles.samples`.

    Returns the trace's products with the level and the slope, without what the columns describe.
    """
    state = fit.states[0]
    whitener = models.whitener[state.table]
    on_level = ramp(0, 0)
    on_slope = ramp(0, 0)
    for t in range(state.blocks):
        terms = fit.terms[t]
        white = row(tiles.samples, t)
        if terms:
            white = weighted_rows(
                whitener[np.uint64(terms)], 0, tiles.samples, t - terms, terms + 1
            )
        set_row(tiles.trace, t, white)
        on_level += white * fit.level[t]
        on_slope += white * fit.slope[t]
    for i in range(state.count):
        column = fit.columns[i]
        start = column.start
        first = column.first
        at = column.values_at + start
        along = weighted_rows(fit.values, at, tiles.trace, start, column.stop - start)
        along -= weighted_rows(fit.factor, column.row_at + first, tiles.along, first, i - first)
        along *= column.pivot
        set_row(tiles.along, i, along)
        on_level -= along * column.level_along
        on_slope -= along * column.slope_along
    return on_level, on_slope


@subroutine
def solve_baseline(
    fit: Fit, products: tuple[Lanes, Lanes], level_weight: Lanes, slope_weight: Lanes
) -> Baseline:
    """Solve the two equations for level and slope, from the `products` that `project` gives."""
    pattern = slot_of(fit.patterns, fit.states[0].pattern_key)
    level = level_weight + max(0.0, pattern.level_level)
    slope = slope_weight + max(0.0, pattern.slope_slope)
    both = pattern.level_slope
    per_determinant = 1 / larger(level * slope - both * both, 1e-12 * level * slope)
    level_variance = slope * per_determinant
    slope_variance = level * per_determinant
    covariance = -both * per_determinant
    return Baseline(
        level_variance * products[0] + covariance * products[1],
        covariance * products[0] + slope_variance * products[1],
        level_variance,
        slope_variance,
        covariance,
        level_weight,
        slope_weight,
    )


@subroutine
def squared_pulls(baseline: Baseline) -> tuple[Lanes, Lanes]:
    """The squares of the standard deviations by which the trace contradicts the two priors."""
    level_shown = larger(1 - baseline.level_weight * baseline.level_variance, 1e-12)
    slope_shown = larger(1 - baseline.slope_weight * baseline.slope_variance, 1e-12)
    return (
        baseline.level * baseline.level * baseline.level_weight / level_shown,
        baseline.slope * baseline.slope * baseline.slope_weight / slope_shown,
    )


@subroutine
def widened_level_weight(baseline: Baseline) -> Lanes:
    """The weight of the prior on the level that the trace contradicts by `HINT_SIGMAS`."""
    shown_share = larger(1 - baseline.level_weight * baseline.level_variance, 1e-12)
    spread = baseline.level / (HINT_SIGMAS * shown_share)
    return 1 / (spread * spread - baseline.level_variance / shown_share)


@subroutine
def solve_light(fit: Fit, models: Models, tiles: Tiles, baseline: Baseline) -> Lanes:
    """Fill in the tiles `light`, `residual`, `weighted` and `scores`. Returns the chi2."""
    state = fit.states[0]
    for t in range(state.blocks):
        fitted = baseline.level * fit.level[t] + baseline.slope * fit.slope[t]
        set_row(tiles.residual, t, row(tiles.trace, t) - fitted)
    for i in range(state.count):
        column = fit.columns[i]
        fitted = baseline.level * column.level_along + baseline.slope * column.slope_along
        set_row(tiles.light, i, row(tiles.along, i) - fitted)
    # Back substitution gives each column's amount, from the last to the first.
    for i in range(state.count - 1, -1, -1):
        column = fit.columns[i]
        amount = row(tiles.light, i) * column.pivot
        set_row(tiles.light, i, amount)
        first = column.first
        start = column.start
        subtract_rows(tiles.light, first, amount, fit.factor, column.row_at + first, i - first)
        at = column.values_at + start
        subtract_rows(tiles.residual, start, amount, fit.values, at, column.stop - start)
        if i + 1 < state.count:  # the column also holds negative light in the next bin
            set_row(tiles.light, i + 1, row(tiles.light, i + 1) - column.carry * amount)
    return _sum_scores(fit, models, tiles)


@subroutine
def _sum_scores(fit: Fit, models: Models, tiles: Tiles) -> Lanes:
    """Fill in `tiles.weighted` and `tiles.scores`, as `sum_scores` does. Returns the chi2."""
    state = fit.states[0]
    model = models.records[state.row]
    whitener = models.whitener[state.table]
    chi2 = ramp(0, 0)
    for t in range(state.blocks):
        residual = row(tiles.residual, t)
        chi2 += residual * residual
        terms = fit.terms[t]
        if terms:
            weights = whitener[np.uint64(terms)]
            subtract_rows(tiles.weighted, t - terms, 0 - residual, weights, 0, terms)
            residual *= weights[np.uint64(terms)]
        set_row(tiles.weighted, t, residual)
    head = models.head[state.table, : model.n_head]
    correlate_rows(tiles.weighted, state.blocks, head, tiles.scores)
    score = ramp(0, 0)
    summed = ramp(0, 0)
    set_row(tiles.scores, state.blocks, summed)
    for j in range(state.blocks - 1, -1, -1):
        score = score * model.decay + row(tiles.scores, j)
        summed += score
        set_row(tiles.scores, j, summed)
    return chi2


@subroutine
def light_in_stretch(fit: Fit, tiles: Tiles, baseline: Baseline) -> tuple[Lanes, Lanes]:
    """The fitted light in all lit bins, which follow each other, and its variance."""
    count = fit.states[0].count
    light = ramp(0, 0)
    for i in range(count):
        light += row(tiles.light, i)
    first = fit.columns[0].bin
    return light, variance_between(fit, baseline, first - 0.5, first + count - 0.5)


@subroutine
def variance_between(fit: Fit, baseline: Baseline, start: float, stop: float) -> Lanes:
    """The variance of the light between two edges, as in `light_between`."""
    form = range_form(fit, start, stop)
    return larger(form.norm + baseline_variance(baseline, form.on_level, form.on_slope), 0)


@subroutine
def box_sigmas(
    fit: Fit, models: Models, tiles: Tiles, baseline: Baseline, first_bin: int, stop_bin: int
) -> tuple[Lanes, Lanes]:
    """The signed significance of a box of light in dark bins, and that light's error.

    The box lies within the window, or is one bin before it.
    """
    state = fit.states[0]
    form = box_form(fit, models, first_bin, stop_bin)
    if first_bin < 0:
        pulse = models.pulse[state.table, ONE_BIN]
        score = weighted_rows(pulse, -first_bin, tiles.weighted, 0, state.blocks)
    else:
        score = row(tiles.scores, first_bin) - row(tiles.scores, stop_bin)
    if form.tail:
        of_lit_bin = row(tiles.scores, form.tail_bin) - row(tiles.scores, form.tail_bin + 1)
        score -= form.tail * of_lit_bin
    energy = form.norm - baseline_variance(baseline, form.on_level, form.on_slope)
    per_root = 1 / root(larger(energy, form.least))
    return score * per_root, (stop_bin - first_bin) * per_root
