"""The fit of a baseline alone, for eight short traces at once (docs/method.md, "Dark waveforms").

These are the first round of `search` and the tests of `trace_fit`, for traces without gaps whose
blocks are single samples. A trace without any objection is one in which they would find no light
and nothing else of note. The eight share a table, for which the workspace `fit` is set up. Each has
its own priors. All values are in units of a trace's noise, and stand in tiles (see `tiles.py`).
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.lanes import Lanes, highest, if_above, larger, ramp, smaller
from sipmreco._physics.sums import dot
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS
from sipmreco._physics.tiles import exceeds, row, set_row
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.negative_side import squares_at
from sipmreco._physics.unfolding.seeds import is_distinct
from sipmreco._physics.unfolding.workspace import ONE_BIN, Fit, add_pulse


class Tiles(NamedTuple):
    """The memory for eight traces. The names are those of `Fit`."""

    samples: Floats
    """Above the baseline that the priors expect."""
    trace: Floats
    weighted: Floats
    scores: Floats
    earlier: Floats
    """[earlier bin, kind]: its whitened pulse's products with itself, the level and the slope."""


class _Baseline(NamedTuple):
    """The fitted level and slope, measured from their priors' means."""

    level: Lanes
    slope: Lanes
    level_variance: Lanes
    slope_variance: Lanes
    covariance: Lanes


@subroutine
def describe_earlier_bins(fit: Fit, models: Models, earlier: Floats) -> None:
    """Fill in `Tiles.earlier` for the table that `fit` is set up for."""
    blocks = fit.states[0].blocks
    pulse = fit.spare
    for index in range(EARLIER):
        if is_distinct(models.records[fit.states[0].row], blocks, index):
            for t in range(blocks):
                pulse[t] = 0.0
            add_pulse(fit, models, ONE_BIN, EARLIER_BINS[index], 1.0, (0, blocks, 0), pulse)
            earlier[index, 0] = dot(pulse, 0, pulse, 0, blocks)
            earlier[index, 1] = dot(pulse, 0, fit.level, 0, blocks)
            earlier[index, 2] = dot(pulse, 0, fit.slope, 0, blocks)


@subroutine
def fit_baselines(
    fit: Fit, models: Models, tiles: Tiles, level_weight: Lanes, slope_weight: Lanes, sigmas: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Fit `tiles.samples`, with priors of these weights and the threshold `sigmas`.

    Returns each trace's number of objections, its level, its slope and its chi2 for each degree of
    freedom. That is NaN if a sample is.
    """
    on_level, on_slope = _whiten(fit, models, tiles)
    objections = ramp(0, 0)
    is_settled = False
    while True:
        baseline = _solve(fit, on_level, on_slope, level_weight, slope_weight)
        chi2 = _sum_scores(fit, models, tiles, baseline)
        if is_settled:
            break
        is_settled = True
        level_pull = _squared_pull(baseline.level, level_weight, baseline.level_variance)
        slope_pull = _squared_pull(baseline.slope, slope_weight, baseline.slope_variance)
        objections += exceeds(larger(level_pull, slope_pull), sigmas**2)
        objections += exceeds(_highest_rank(fit, models, tiles.scores), sigmas**2)
        objections += _earlier_seeds(fit, models, tiles, baseline, sigmas)
        is_drifting = exceeds(level_pull, HINT_SIGMAS**2) * exceeds(1, objections)
        if not highest(is_drifting):
            break
        level_weight = if_above(is_drifting, 0, _widened(baseline, level_weight), level_weight)
    fixed = level_weight * baseline.level_variance + slope_weight * baseline.slope_variance
    ndf = fixed + (fit.states[0].blocks - 2)
    excess = larger(chi2 - ndf, 0)
    objections += exceeds(excess * excess, 2 * SEEN_SIGMAS**2 * ndf)  # the noise would be raised
    objections += _is_too_negative(fit, models, tiles.scores, sigmas)
    return objections, baseline.level, baseline.slope, chi2 / ndf


@subroutine
def _whiten(fit: Fit, models: Models, tiles: Tiles) -> tuple[Lanes, Lanes]:
    """Fill in `tiles.trace`. Returns its products with the whitened level and slope."""
    whitener = models.whitener[fit.states[0].table]
    on_level = ramp(0, 0)
    on_slope = ramp(0, 0)
    for t in range(fit.states[0].blocks):
        terms = np.uint64(fit.terms[t])
        white = whitener[terms, terms] * row(tiles.samples, t)
        for k in range(fit.terms[t]):
            white += whitener[terms, k] * row(tiles.samples, t - fit.terms[t] + k)
        set_row(tiles.trace, t, white)
        on_level += white * fit.level[t]
        on_slope += white * fit.slope[t]
    return on_level, on_slope


@subroutine
def _solve(
    fit: Fit, on_level: Lanes, on_slope: Lanes, level_weight: Lanes, slope_weight: Lanes
) -> _Baseline:
    """Solve the two equations for level and slope."""
    blocks = fit.states[0].blocks
    level = level_weight + dot(fit.level, 0, fit.level, 0, blocks)
    slope = slope_weight + dot(fit.slope, 0, fit.slope, 0, blocks)
    both = dot(fit.level, 0, fit.slope, 0, blocks)
    per_determinant = 1 / (level * slope - both * both)
    level_variance = slope * per_determinant
    slope_variance = level * per_determinant
    covariance = -both * per_determinant
    return _Baseline(
        level_variance * on_level + covariance * on_slope,
        covariance * on_level + slope_variance * on_slope,
        level_variance,
        slope_variance,
        covariance,
    )


@subroutine
def _squared_pull(shift: Lanes, weight: Lanes, variance: Lanes) -> Lanes:
    """The square of the standard deviations by which a trace contradicts a prior."""
    return shift * shift * weight / larger(1 - weight * variance, 1e-12)


@subroutine
def _widened(baseline: _Baseline, weight: Lanes) -> Lanes:
    """The weight of the prior on the level that the trace contradicts by `HINT_SIGMAS`."""
    shown_share = larger(1 - weight * baseline.level_variance, 1e-12)
    spread = baseline.level / (HINT_SIGMAS * shown_share)
    return 1 / (spread * spread - baseline.level_variance / shown_share)


@subroutine
def _sum_scores(fit: Fit, models: Models, tiles: Tiles, baseline: _Baseline) -> Lanes:
    """Fill in `tiles.weighted` and `tiles.scores`, as `sum_scores` does. Returns the chi2."""
    state = fit.states[0]
    model = models.records[state.row]
    whitener = models.whitener[state.table]
    chi2 = ramp(0, 0)
    for t in range(state.blocks):
        fitted = baseline.level * fit.level[t] + baseline.slope * fit.slope[t]
        residual = row(tiles.trace, t) - fitted
        chi2 += residual * residual
        terms = np.uint64(fit.terms[t])
        set_row(tiles.weighted, t, whitener[terms, terms] * residual)
        for k in range(fit.terms[t]):
            at = t - fit.terms[t] + k
            set_row(tiles.weighted, at, row(tiles.weighted, at) + whitener[terms, k] * residual)
    head = models.head[state.table]
    score = ramp(0, 0)
    summed = ramp(0, 0)
    set_row(tiles.scores, state.blocks, summed)
    for j in range(state.blocks - 1, -1, -1):
        of_head = ramp(0, 0)
        for k in range(min(model.n_head, state.blocks - j)):
            of_head += head[np.uint64(k)] * row(tiles.weighted, j + k)
        score = score * model.decay + of_head
        summed += score
        set_row(tiles.scores, j, summed)
    return chi2


@subroutine
def _highest_rank(fit: Fit, models: Models, scores: Floats) -> Lanes:
    """The largest squared significance of a box or a spike, as in `seeds`."""
    state = fit.states[0]
    model = models.records[state.row]
    most = ramp(0, 0)
    for j in range(state.blocks - 1):
        following = row(scores, j + 1)
        score = row(scores, j) - following - model.decay * (following - row(scores, j + 2))
        most = larger(score * score * model.per_head_energy, most)
    first = models.energy.shape[2] - state.blocks
    for doublings in range(models.energy.shape[1]):
        width = 1 << doublings
        per_energy = models.per_energy[state.table, doublings, first:]
        for j in range(state.blocks - width + 1):
            score = row(scores, j) - row(scores, j + width)
            most = larger(score * score * per_energy[np.uint64(j)], most)
    return most


@subroutine
def _earlier_seeds(
    fit: Fit, models: Models, tiles: Tiles, baseline: _Baseline, sigmas: float
) -> Lanes:
    """The number of bins before the window in which positive light is significant."""
    state = fit.states[0]
    seeds = ramp(0, 0)
    for index in range(EARLIER):
        if is_distinct(models.records[state.row], state.blocks, index):
            pulse = models.pulse[state.table, ONE_BIN, -EARLIER_BINS[index] :]
            score = ramp(0, 0)
            for t in range(state.blocks):
                score += pulse[t] * row(tiles.weighted, t)
            on_level = tiles.earlier[index, 1]
            on_slope = tiles.earlier[index, 2]
            taken = on_level * (on_level * baseline.level_variance)
            taken += on_slope * (2 * on_level * baseline.covariance)
            taken += on_slope * (on_slope * baseline.slope_variance)
            score = larger(score, 0)
            seeds += exceeds(score * score, sigmas**2 * (tiles.earlier[index, 0] - taken))
    return seeds


@subroutine
def _is_too_negative(fit: Fit, models: Models, scores: Floats, sigmas: float) -> Lanes:
    """1 where the negative side exceeds the noise model by `sigmas`, as in `judge_dark_bins`."""
    state = fit.states[0]
    per_energy = models.per_energy[state.table, 0, models.energy.shape[2] - state.blocks :]
    squares = ramp(0, 0)
    for j in range(state.blocks):
        score = smaller(row(scores, j) - row(scores, j + 1), 0)
        squares += score * score * per_energy[np.uint64(j)]
    shared = models.records[state.row].score_overlap
    return exceeds(squares, shared * squares_at(sigmas, max(1.0, state.blocks / shared)))
