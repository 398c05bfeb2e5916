"""Generalised least squares for the baseline and the lit bins (docs/method.md, equations 4 and 6).

`solve` fits, and `light_between` gives the light in a range. `fit` is the workspace of one trace,
and `state` holds its single numbers. `columns.py` explains the columns and their Cholesky factor.
`x_along` is the component of a vector x along an orthonormalised column. `dot(a, i, b, j, n)` is
`a[i:i + n] @ b[j:j + n]`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sipmreco._physics.jit import (
    Floats,
    Record,
    ordered_subroutine,
    subroutine,
)
from sipmreco._physics.sums import add_scaled, dot, running_dot
from sipmreco._physics.unfolding.memo import RANGE, form_key, slot_of
from sipmreco._physics.unfolding.workspace import Fit


@subroutine
def solve(fit: Fit) -> None:
    """Fit the baseline and the light in the columns that `set_columns` has made (equation 4).

    The results are each column's `light_pe`, the state's level and slope, and `fit.residual`.
    """
    state = fit.states[0]
    columns = fit.columns
    amounts = fit.scratch
    on_level, on_slope = _project_trace(fit, amounts)
    _solve_baseline(fit, on_level, on_slope)
    level_v = state.level_v
    slope_v = state.slope_v
    for t in range(state.blocks):
        fit.residual[t] = fit.trace[t] - (level_v * fit.level[t] + slope_v * fit.slope[t])
    for i in range(state.count):
        amounts[i] -= level_v * columns[i].level_along + slope_v * columns[i].slope_along
    # Back substitution gives each column's amount, from the last to the first.
    for i in range(state.count - 1, -1, -1):
        column = columns[np.uint64(i)]
        amount = amounts[np.uint64(i)] * column.pivot
        column.light_pe = amount * state.pe_per_unit
        first = column.first
        add_scaled(amounts, first, -amount, fit.factor, column.row_at + first, i - first)
        at = column.values_at + column.start
        add_scaled(fit.residual, column.start, -amount, fit.values, at, column.stop - column.start)
        if i + 1 < state.count:  # the column also holds negative light in the next lit bin
            columns[np.uint64(i + 1)].light_pe -= column.carry * column.light_pe


@subroutine
def _project_trace(fit: Fit, trace_along: Floats) -> tuple[float, float]:
    """Fill in the trace's component along each orthonormalised column.

    Returns its products with the level and with the slope, without what the columns can describe.
    """
    state = fit.states[0]
    on_level = dot(fit.trace, 0, fit.level, 0, state.blocks)
    on_slope = dot(fit.trace, 0, fit.slope, 0, state.blocks)
    for i in range(state.count):
        column = fit.columns[i]
        start = column.start
        first = column.first
        product = dot(fit.values, column.values_at + start, fit.trace, start, column.stop - start)
        product -= running_dot(fit.factor, column.row_at + first, trace_along, first, i - first)
        trace_along[i] = product * column.pivot
        on_level -= trace_along[i] * column.level_along
        on_slope -= trace_along[i] * column.slope_along
    return on_level, on_slope


@subroutine
def _solve_baseline(fit: Fit, on_level: float, on_slope: float) -> None:
    """Fit level and slope to what the lit bins cannot describe: two equations, with their priors.

    `on_level` and `on_slope` are from `_project_trace`. The values, variances, covariance and pulls
    are written to the state.
    """
    state = fit.states[0]
    pattern = slot_of(fit.patterns, state.pattern_key)
    level = max(0.0, pattern.level_level) + state.level_weight
    slope = max(0.0, pattern.slope_slope) + state.slope_weight
    both = pattern.level_slope
    per_determinant = 1 / max(level * slope - both * both, 1e-12 * level * slope)
    state.level_variance = slope * per_determinant
    state.slope_variance = level * per_determinant
    state.covariance = -both * per_determinant
    state.level_v = state.level_variance * on_level + state.covariance * on_slope
    state.slope_v = state.covariance * on_level + state.slope_variance * on_slope
    level_shift = state.level_v / state.noise_v
    slope_shift = state.slope_v / state.noise_v
    state.level_pull = _pull(level_shift, state.level_weight, state.level_variance)
    state.slope_pull = _pull(slope_shift, state.slope_weight, state.slope_variance)


@subroutine
def _pull(shift: float, weight: float, variance: float) -> float:
    """By how many standard deviations the trace contradicts the prior on the level or the slope.

    `shift` is the fitted distance from the prior's mean, `weight` the prior's inverse variance, and
    `variance` that of the fitted value, all in units of the noise.
    """
    return abs(shift) * math.sqrt(weight / max(1e-12, 1 - weight * variance))


@subroutine
def column_at(fit: Fit, time: float) -> int:
    """The index of the first column whose bin is not before `time`, in bins; else their number."""
    low = 0
    high = fit.states[0].count
    while low < high:
        middle = (low + high) // 2
        if fit.columns[np.uint64(middle)].bin < time:
            low = middle + 1
        else:
            high = middle
    return low


@ordered_subroutine
def substitute(fit: Fit, weights: Floats, begin: int, after: int) -> tuple[float, float, float]:
    """Solve L x = `weights` in place by forward substitution, where L is the Cholesky factor.

    `weights` has a value for each column, and counts as zero outside `begin:after`. The work stops
    where x has faded away. Returns x's products with itself, with `level_along` and with
    `slope_along`.
    """
    norm = 0.0
    on_level = 0.0
    on_slope = 0.0
    faded = 0  # the number of elements in a row that are negligible
    stop = fit.states[0].count if begin < after else begin
    for i in range(begin, stop):
        at = np.uint64(i)
        column = fit.columns[at]
        low = max(begin, column.first)
        earlier = running_dot(fit.factor, column.row_at + low, weights, low, i - low)
        weight = ((weights[at] if i < after else 0.0) - earlier) * column.pivot
        weights[at] = weight
        norm += weight * weight
        on_level += weight * column.level_along
        on_slope += weight * column.slope_along
        faded = faded + 1 if i >= after and weight * weight < 1e-8 * norm else 0
        if faded > i - column.first:  # later columns overlap only those that have faded
            break
    return norm, on_level, on_slope


@subroutine
def baseline_variance(state: Record, on_level: float, on_slope: float) -> Any:
    """The variance of `on_level * level + on_slope * slope`, in units of the noise's variance.

    `state` has the variances and the covariance of the two, as numbers or as `Lanes`.
    """
    variance = on_level * (on_level * state.level_variance + 2 * on_slope * state.covariance)
    return variance + on_slope * on_slope * state.slope_variance


class Ramps(NamedTuple):
    """A range of bins with soft edges. Bin j reaches from j - 1/2 to j + 1/2.

    The share of a bin that counts rises from 0 to 1 over `start_bins` bins, centred on the bin
    `start`. It falls likewise over `stop_bins` around `stop`. Ramps of one bin are sharp edges.
    """

    start: float
    stop: float
    start_bins: float
    stop_bins: float


@ordered_subroutine
def light_between(fit: Fit, start: float, stop: float) -> tuple[float, float]:
    """The fitted p.e. from `start` to `stop`, and their error (equation 6).

    The edges are in bins, and multiples of a half. Bin j reaches from j - 1/2 to j + 1/2.
    """
    light_pe = 0.0
    for i in range(column_at(fit, start), fit.states[0].count):
        column = fit.columns[np.uint64(i)]
        if column.bin > stop:
            break
        share = min(column.bin + 0.5, stop) - max(column.bin - 0.5, start)
        light_pe += max(0.0, share) * column.light_pe
    return light_pe, error_between(fit, start, stop)


@subroutine
def error_between(fit: Fit, start: float, stop: float) -> float:
    """The error alone of `light_between`."""
    form = range_form(fit, start, stop)
    return _error_pe(fit, form.norm, form.on_level, form.on_slope)


@subroutine
def range_form(fit: Fit, start: float, stop: float) -> Record:
    """The `FORM` record for `light_between`. It holds until the next one is asked for."""
    key = form_key(fit.states[0].pattern_key, RANGE, int(2 * start), int(2 * stop))
    form = slot_of(fit.forms, key)
    if form.key != key:
        ramps = Ramps(float(start), float(stop), 1.0, 1.0)
        form.norm, form.on_level, form.on_slope = _variance_form(fit, ramps)
        form.key = key
    return form


@subroutine
def light_within_ramps(fit: Fit, ramps: Ramps) -> tuple[float, float]:
    """The fitted p.e. in a range with soft edges, and their error (equation 6)."""
    norm, on_level, on_slope = _variance_form(fit, ramps)
    return _light_within(fit, ramps), _error_pe(fit, norm, on_level, on_slope)


@ordered_subroutine
def _share_within(ramps: Ramps, time: int) -> float:
    """The share of the bin `time` that counts to a range."""
    opened = min(1.0, max(0.0, (time - ramps.start) / ramps.start_bins + 0.5))
    closed = min(1.0, max(0.0, (time - ramps.stop) / ramps.stop_bins + 0.5))
    return max(0.0, opened - closed)


@ordered_subroutine
def _light_within(fit: Fit, ramps: Ramps) -> float:
    """The fitted p.e. in a range."""
    light_pe = 0.0
    for i in range(column_at(fit, ramps.start - ramps.start_bins / 2), fit.states[0].count):
        column = fit.columns[np.uint64(i)]
        if column.bin >= ramps.stop + ramps.stop_bins / 2:
            break
        light_pe += _share_within(ramps, column.bin) * column.light_pe
    return light_pe


@ordered_subroutine
def _variance_form(fit: Fit, ramps: Ramps) -> tuple[float, float, float]:
    """The variance of a range's light for a known baseline, and what level and slope take of it."""
    weights = fit.scratch
    first = column_at(fit, ramps.start - ramps.start_bins / 2 + 1e-9)
    after = column_at(fit, ramps.stop + ramps.stop_bins / 2 - 1e-9)
    begin = max(0, first - 1) if first < after else after
    following_share = 0.0
    for i in range(after - 1, begin - 1, -1):
        column = fit.columns[i]
        share = _share_within(ramps, column.bin)
        weights[i] = share - column.carry * following_share  # a column holds two bins' light
        following_share = share
    return substitute(fit, weights, begin, after)


@subroutine
def _error_pe(fit: Fit, norm: float, on_level: float, on_slope: float) -> float:
    """The error of a range's light, with that of the baseline, from its `_variance_form`."""
    state = fit.states[0]
    variance = norm + baseline_variance(state, on_level, on_slope)
    return float(state.noise_v * state.pe_per_unit * math.sqrt(max(0.0, variance)))
