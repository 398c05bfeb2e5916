"""Generalised least squares for the baseline and the lit bins (docs/method.md, equations 4 to 6).

Pulses have long tails, so each would overlap all later ones. The fit therefore has a *column* for
each lit bin: its whitened pulse, less the share `carry` of the next one's that cancels its tail.
Such columns are short, the matrix of their products (`gram`) is a band, and the work is linear in
the length of the trace. `solve` is the entry point.

`fit` is the workspace of one trace, and `state` holds its single numbers. Block t of a column is at
`fit.values[column.values_at + t]`. Element j of its row of the Cholesky factor is at
`fit.factor[column.row_at + j]`, from j = `column.first` on, and `column.pivot` is 1 over the
diagonal element. `x_along` holds the components of a vector x along the orthonormalised columns.
`ridge` is the weight of the wide prior on each bin's light. `dot(a, i, b, j, n)` is `a[i:i + n] @
b[j:j + n]`.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Record, subroutine
from sipmreco._physics.sums import add_scaled, dot
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.workspace import ONE_BIN, Fit, add_pulse

_EARLIER_RIDGE = 1e-4
"""Little may be left of earlier light, so it may be a hundred times as bright as the trace."""


@subroutine
def _is_in_gap(fit: Fit, index: int) -> bool:
    """Whether the bin at `index` of `fit.lit` lies in a block of missing samples.

    Such a bin holds no light, since nothing would show it but what later bins show too.
    """
    return bool(fit.states[0].has_gaps and index >= EARLIER and fit.terms[index - EARLIER] < 0)


@subroutine
def _list_columns(fit: Fit) -> int:
    """Give each lit bin a column, in the order of time, and store their number in `state.count`.

    Returns how many of the first columns are the same as in the last fit, and need no new work.
    """
    state = fit.states[0]
    lit_in_eights = fit.lit.view(np.uint64)  # zero where eight bins in a row are dark
    stop = EARLIER + state.blocks
    count = 0
    same_bins = 0
    for group in range((stop + 7) // 8):
        if not lit_in_eights[group]:
            continue
        for index in range(8 * group, min(stop, 8 * group + 8)):
            if fit.lit[np.uint64(index)] and not _is_in_gap(fit, index):
                column = fit.columns[count]
                is_same_so_far = same_bins == count and count < state.count
                same_bins += is_same_so_far and column.index == index
                column.index = index
                column.bin = EARLIER_BINS[index] if index < EARLIER else index - EARLIER
                count += 1
    is_same = same_bins == count == state.count
    state.count = count
    return count if is_same else max(0, same_bins - 1)  # a column also holds the next lit bin


@subroutine
def reach_of(model: Record, last_bin: int, following_bin: int) -> int:
    """The block after the last that light up to `last_bin` reaches, once its tail is cancelled.

    A pulse in `following_bin` cancels it. What is left ends with that pulse's head, plus the blocks
    that the whitener looks back. A pulse without an exponential tail ends where its head does.
    """
    head_start = following_bin - 1 if model.decay > 0 else last_bin
    return int(head_start + model.n_head + model.order)


@subroutine
def _lay_out_columns(fit: Fit, model: Record) -> bool:
    """Set each column's `carry`, its range of blocks, the first column it overlaps, and its memory.

    Returns whether the workspace has enough memory for all of them.
    """
    state = fit.states[0]
    columns = fit.columns
    values_used = 0
    factor_used = 0
    first = 0
    for i in range(state.count):
        column = columns[i]
        is_last = i + 1 == state.count
        following = state.blocks if is_last else columns[i + 1].bin
        distance = following - column.bin
        if is_last:
            column.carry = 0.0
        elif distance == 1:  # the usual case, in which no slow power is needed
            column.carry = model.decay
        else:
            column.carry = model.decay**distance
        column.start = max(0, column.bin)
        column.stop = max(column.start, min(state.blocks, reach_of(model, column.bin, following)))
        while first < i - 1 and columns[first].stop <= column.start:
            first += 1
        column.first = first
        column.values_at = values_used - column.start
        column.row_at = factor_used - first
        values_used += column.stop - column.start
        factor_used += i - first
    return max(values_used, factor_used) <= len(fit.values)


@subroutine
def _fill_column(fit: Fit, models: Models, i: int) -> None:
    """Compute the blocks of column `i` (equation 5).

    Also store its products with itself, the level, the slope and the earlier columns that it
    overlaps.
    """
    column = fit.columns[i]
    values = fit.values
    start = column.start
    length = column.stop - start
    at = column.values_at + start
    for k in range(length):
        values[np.uint64(at + k)] = 0.0
    blocks = (start, column.stop, column.values_at)
    following = fit.columns[i + 1].bin if column.carry > 0 else column.stop
    for pulse_bin, size_pe in ((column.bin, 1.0), (following, -column.carry)):
        add_pulse(fit, models, ONE_BIN, pulse_bin, size_pe, blocks, values)
    column.norm = dot(values, at, values, at, length)
    column.on_level = dot(values, at, fit.level, start, length)
    column.on_slope = dot(values, at, fit.slope, start, length)
    for j in range(column.first, i):
        other = fit.columns[j]
        overlap = other.stop - start
        fit.gram[column.row_at + j] = dot(values, at, values, other.values_at + start, overlap)


@subroutine
def _factorise_row(fit: Fit, i: int) -> None:
    """Compute row `i` of the Cholesky factor of the columns' products, with the prior on the light.

    Also fill in element `i` of `level_along` and `slope_along`. The earlier rows must be done.
    """
    columns = fit.columns
    factor = fit.factor
    column = columns[i]
    first = column.first
    row = column.row_at + first
    # The prior on the light is for bins, which are differences of columns.
    ridge = fit.states[0].ridge * (_EARLIER_RIDGE if column.bin < 0 else 1.0)
    next_ridge = fit.states[0].ridge * (_EARLIER_RIDGE if columns[i + 1].bin < 0 else 1.0)
    level = column.on_level
    slope = column.on_slope
    diagonal_squared = column.norm * (1 + 1e-12) + ridge + next_ridge * column.carry**2
    for j in range(first, i):
        other = columns[np.uint64(j)]
        at = np.uint64(column.row_at + j)
        overlap = fit.gram[at] - (ridge * other.carry if j == i - 1 else 0.0)
        overlap -= dot(factor, row, factor, other.row_at + first, j - first)
        element = overlap * other.pivot
        factor[at] = element
        diagonal_squared -= element * element
        level -= element * fit.level_along[np.uint64(j)]
        slope -= element * fit.slope_along[np.uint64(j)]
    column.pivot = 1 / math.sqrt(max(diagonal_squared, 1e-12 * column.norm + 1e-3 * ridge))
    fit.level_along[i] = level * column.pivot
    fit.slope_along[i] = slope * column.pivot


@subroutine
def factorise(fit: Fit, models: Models) -> bool:
    """Bring the columns and their Cholesky factor up to date with the bins that are lit.

    Returns False, and leaves the fit without columns, if they do not fit into the memory.
    """
    state = fit.states[0]
    unchanged = _list_columns(fit)
    has_room = unchanged == state.count or _lay_out_columns(fit, models.records[state.row])
    if not has_room:
        state.count = 0
    first_changed_row = unchanged if state.ridge == state.factored_ridge else 0
    for i in range(first_changed_row, state.count):
        if i >= unchanged:
            _fill_column(fit, models, i)
        _factorise_row(fit, i)
    state.factored_ridge = state.ridge
    return has_room


@subroutine
def _project_trace(fit: Fit) -> None:
    """Fill in `trace_along`: the trace's component along each orthonormalised column."""
    for i in range(fit.states[0].count):
        column = fit.columns[i]
        start = column.start
        first = column.first
        product = dot(fit.values, column.values_at + start, fit.trace, start, column.stop - start)
        product -= dot(fit.factor, column.row_at + first, fit.trace_along, first, i - first)
        fit.trace_along[i] = product * column.pivot


@subroutine
def _unexplained(
    fit: Fit, one: Floats, one_along: Floats, other: Floats, other_along: Floats
) -> float:
    """The product of two whitened vectors, without the parts of them that the columns can describe.

    `one_along` and `other_along` are their components along the orthonormalised columns.
    """
    state = fit.states[0]
    return dot(one, 0, other, 0, state.blocks) - dot(one_along, 0, other_along, 0, state.count)


@subroutine
def _solve_baseline(fit: Fit) -> None:
    """Fit level and slope to what the lit bins cannot describe: two equations, with their priors.

    Their values, variances, covariance and pulls are written to the state.
    """
    state = fit.states[0]
    level_data = max(0.0, _unexplained(fit, fit.level, fit.level_along, fit.level, fit.level_along))
    slope_data = max(0.0, _unexplained(fit, fit.slope, fit.slope_along, fit.slope, fit.slope_along))
    level = level_data + state.level_weight
    slope = slope_data + state.slope_weight
    both = _unexplained(fit, fit.level, fit.level_along, fit.slope, fit.slope_along)
    determinant = max(level * slope - both * both, 1e-12 * level * slope)
    state.level_variance = slope / determinant
    state.slope_variance = level / determinant
    state.covariance = -both / determinant
    on_level = _unexplained(fit, fit.trace, fit.trace_along, fit.level, fit.level_along)
    on_slope = _unexplained(fit, fit.trace, fit.trace_along, fit.slope, fit.slope_along)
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
def solve(fit: Fit, models: Models) -> bool:
    """Fit the baseline and the light in the lit bins (equation 4).

    The results are each column's `light_pe`, the state's level and slope, and `fit.residual`.
    Returns False, and fits no light, if the memory is too small for the lit bins.
    """
    state = fit.states[0]
    columns = fit.columns
    amounts = fit.scratch
    has_room = factorise(fit, models)
    _project_trace(fit)
    _solve_baseline(fit)
    level_v = state.level_v
    slope_v = state.slope_v
    for t in range(state.blocks):
        fit.residual[t] = fit.trace[t] - level_v * fit.level[t] - slope_v * fit.slope[t]
    for i in range(state.count):
        baseline = level_v * fit.level_along[i] + slope_v * fit.slope_along[i]
        amounts[i] = fit.trace_along[i] - baseline
    # Back substitution gives each column's amount, from the last to the first.
    for i in range(state.count - 1, -1, -1):
        column = columns[i]
        amount = amounts[i] * column.pivot
        column.light_pe = amount
        first = column.first
        add_scaled(amounts, first, -amount, fit.factor, column.row_at + first, i - first)
        at = column.values_at + column.start
        add_scaled(fit.residual, column.start, -amount, fit.values, at, column.stop - column.start)
        if i + 1 < state.count:  # the column also holds negative light in the next lit bin
            columns[i + 1].light_pe -= column.carry * amount
    return has_room


@subroutine
def column_at(fit: Fit, time: float) -> int:
    """The index of the first column whose bin is not before `time`, in bins; else their number."""
    low = 0
    high = fit.states[0].count
    while low < high:
        middle = (low + high) // 2
        if fit.columns[middle].bin < time:
            low = middle + 1
        else:
            high = middle
    return low


@subroutine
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
        column = fit.columns[i]
        low = max(begin, column.first)
        earlier = dot(fit.factor, column.row_at + low, weights, low, i - low)
        weight = ((weights[i] if i < after else 0.0) - earlier) * column.pivot
        weights[i] = weight
        norm += weight * weight
        on_level += weight * fit.level_along[i]
        on_slope += weight * fit.slope_along[i]
        faded = faded + 1 if i >= after and weight * weight < 1e-8 * norm else 0
        if faded > i - column.first:  # later columns overlap only those that have faded
            break
    return norm, on_level, on_slope


@subroutine
def baseline_variance(state: Record, on_level: float, on_slope: float) -> float:
    """The variance of `on_level * level + on_slope * slope`, in units of the noise's variance."""
    variance = on_level * (on_level * state.level_variance + 2 * on_slope * state.covariance)
    return float(variance + on_slope * on_slope * state.slope_variance)


@subroutine
def light_between(fit: Fit, start: float, stop: float) -> tuple[float, float]:
    """The fitted p.e. from `start` to `stop`, and their error (equation 6).

    The edges are in bins. Bin j reaches from j - 1/2 to j + 1/2, and may count in part.
    """
    return light_within_ramps(fit, start, stop, 1.0, 1.0)


@subroutine
def light_within_ramps(
    fit: Fit, start: float, stop: float, start_bins: float, stop_bins: float
) -> tuple[float, float]:
    """The fitted p.e. in a range with soft edges, and their error (equation 6).

    The share of a bin that counts rises from 0 to 1 over `start_bins` bins, centred on the bin
    `start`. It falls likewise over `stop_bins` around `stop`. The error includes that of the
    baseline.
    """
    state = fit.states[0]
    weights = fit.scratch
    first = column_at(fit, start - start_bins / 2 + 1e-9)
    after = column_at(fit, stop + stop_bins / 2 - 1e-9)
    begin = max(0, first - 1) if first < after else after
    light = 0.0
    following_share = 0.0
    for i in range(after - 1, begin - 1, -1):
        column = fit.columns[i]
        opened = min(1.0, max(0.0, (column.bin - start) / start_bins + 0.5))
        closed = min(1.0, max(0.0, (column.bin - stop) / stop_bins + 0.5))
        share = max(0.0, opened - closed)
        light += share * column.light_pe
        weights[i] = share - column.carry * following_share  # a column holds two bins' light
        following_share = share
    variance, on_level, on_slope = substitute(fit, weights, begin, after)
    variance += baseline_variance(state, on_level, on_slope)
    return light, state.noise_v * math.sqrt(max(0.0, variance))
