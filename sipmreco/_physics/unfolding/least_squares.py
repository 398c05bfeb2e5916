"""Generalised least squares for the baseline and the lit cells (docs/method.md, equations 4 to 6).

Pulses have long tails, so each would overlap all later ones. The fit therefore uses each lit
cell's pulse less that much of the next one's as cancels its tail. Such columns are short, their
Gram matrix is a band, and the work is linear in the length of the trace.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, subroutine
from sipmreco._physics.sums import add_scaled, dot
from sipmreco._physics.unfolding.model import EARLIER, EARLIER_CELLS, Models, whiten

_MOST_VALUES = 2**26
_EARLIER_RIDGE = 1e-4
"""Little may be left of earlier light, so it may be a hundred times as bright as the trace."""

_COLUMN = np.dtype(
    [
        *((name, "i8") for name in ("index", "cell")),  # in arrays over the cells; in time
        *((name, "i8") for name in ("start", "stop")),  # the blocks in which it is not zero
        ("values_at", "i8"),  # block t is at `values[values_at + t]`
        ("first", "i8"),  # the first column that it overlaps
        ("row_at", "i8"),  # column j of its row of the Cholesky factor is at `factor[row_at + j]`
        ("carry", "f8"),  # how much of the next lit cell's pulse is subtracted
        *((name, "f8") for name in ("norm", "on_level", "on_slope")),  # its products
        ("pivot", "f8"),  # 1 over its diagonal element of the factor
        ("light_pe", "f8"),  # the result
    ],
    align=True,
)
_STATE = np.dtype(
    [
        *((name, "i8") for name in ("row", "length", "blocks", "count")),
        *((name, "f8") for name in ("noise_v", "ridge")),
        # The baseline is measured from its prior's mean, and weights are in units of the noise's.
        *((name, "f8") for name in ("level_v", "level_weight", "level_variance", "level_pull")),
        *((name, "f8") for name in ("slope_v", "slope_weight", "slope_variance", "slope_pull")),
        ("covariance", "f8"),
        ("calm", "i8"),  # the first blocks, which lie before a flash whose misfit counts as noise
        ("calm_weight", "f8"),  # what they weigh more than the others
    ],
    align=True,
)


class Fit(NamedTuple):
    """The memory in which one trace after another is fitted. Traces are whitened block means."""

    states: Records
    lit: Marks
    trace: Floats
    level: Floats
    slope: Floats
    residual: Floats
    columns: Records
    values: Floats
    gram: Floats
    """The products of the columns, laid out as their Cholesky factor is."""
    factor: Floats
    trace_along: Floats
    """The trace along each orthonormalised column; likewise the level and the slope."""
    level_along: Floats
    slope_along: Floats
    scratch: Floats
    spare: Floats
    widths: Ints


def make_fit(models: Models) -> Fit:
    """Room for every cell to be lit. Memory that is never touched costs nothing."""
    cells = (models.expected.shape[1] + EARLIER + 8) // 8 * 8
    room = min(_MOST_VALUES, cells * (min(cells, models.head.shape[1]) + EARLIER + 3))
    trace, level, slope, residual, scratch, spare = np.zeros((6, cells))
    values, gram, factor = np.empty((3, room))
    trace_along, level_along, slope_along = np.zeros((3, cells))
    return Fit(
        *(np.zeros(1, _STATE), np.zeros(cells, np.bool_), trace, level, slope, residual),
        *(np.zeros(cells, _COLUMN), values, gram, factor, trace_along, level_along, slope_along),
        *(scratch, spare, np.zeros(cells, np.int64)),
    )


@subroutine
def use_channel(fit: Fit, models: Models, row: int, length: int) -> None:
    """Set up the whitened level and slope, unless the last trace had the same."""
    state, model = fit.states[0], models.records[row]
    if state.row != row or state.length != length:
        blocks, first_time = length // model.block, (model.block - length) / 2
        state.row, state.length, state.blocks, state.count = row, length, blocks, 0
        for t in range(blocks):
            fit.scratch[t], fit.spare[t] = 1.0, first_time + t * model.block
        whiten(models.whitener[row], model.order, fit.scratch[:blocks], fit.level)
        whiten(models.whitener[row], model.order, fit.spare[:blocks], fit.slope)


@subroutine
def _list_columns(fit: Fit) -> bool:
    """Take a column for each lit cell; return whether they are those of the last fit."""
    state, columns, count, is_same = fit.states[0], fit.columns, 0, True
    eights, stop = fit.lit.view(np.uint64), EARLIER + state.blocks
    for group in range((stop + 7) // 8):
        for index in range(8 * group, min(stop, 8 * group + 8) if eights[group] else 0):
            if fit.lit[np.uint64(index)]:
                is_same, columns[count].index = is_same and columns[count].index == index, index
                columns[count].cell = EARLIER_CELLS[index] if index < EARLIER else index - EARLIER
                count += 1
    is_same, state.count = is_same and count == state.count, count
    return bool(is_same)


@subroutine
def _lay_out_columns(fit: Fit, model: Record) -> bool:
    """Return whether they fit into the memory."""
    state, columns, count = fit.states[0], fit.columns, fit.states[0].count
    values_used, factor_used, first = 0, 0, 0
    for i in range(count):
        column = columns[i]
        following = columns[i + 1].cell if i + 1 < count else state.blocks
        gap = following - column.cell
        column.carry = 0.0 if i + 1 == count else model.decay if gap == 1 else model.decay**gap
        end = max(model.order, (following - 1 if model.decay > 0 else column.cell) + model.n_head)
        column.start = max(0, column.cell)
        column.stop = max(column.start, min(state.blocks, end))
        while first < i - 1 and columns[first].stop <= column.start:
            first += 1
        column.first, column.values_at = first, values_used - column.start
        column.row_at = factor_used - first
        values_used, factor_used = values_used + column.stop - column.start, factor_used + i - first
    return max(values_used, factor_used) <= len(fit.values)


@subroutine
def _fill_column(fit: Fit, models: Models, i: int) -> None:
    """Equation 5, and the products that do not depend on the trace."""
    row, column, values = fit.states[0].row, fit.columns[i], fit.values
    following = fit.columns[i + 1 if column.carry > 0 else i]
    pulse, opening, at = models.pulse[row], models.opening[row], column.values_at
    steady = min(column.stop, max(column.start, models.records[row].order))
    for t in range(column.start, steady):
        values[np.uint64(at + t)] = opening[column.index, np.uint64(t)]
    both = max(column.start, following.cell)
    if both < steady:
        add_scaled(values, at + both, -column.carry, opening[following.index], both, steady - both)
    for t in range(steady, column.stop):
        values[np.uint64(at + t)] = pulse[np.uint64(t - column.cell)]
    both = max(steady, following.cell)
    add_scaled(values, at + both, -column.carry, pulse, both - following.cell, column.stop - both)
    start, length = column.start, column.stop - column.start
    column.norm = dot(values, at + start, values, at + start, length)
    column.on_level = dot(values, at + start, fit.level, start, length)
    column.on_slope = dot(values, at + start, fit.slope, start, length)
    for j in range(column.first, i):
        other, overlap = fit.columns[j].values_at + start, fit.columns[j].stop - start
        fit.gram[column.row_at + j] = dot(values, at + start, values, other, overlap)


@subroutine
def _factorise_row(fit: Fit, i: int) -> None:
    """Add a row to the Cholesky factor, and project trace and baseline on its direction."""
    columns, factor, column = fit.columns, fit.factor, fit.columns[i]
    start, first, norm = column.start, column.first, column.norm
    # The prior on the light is for cells, which are differences of columns.
    ridge = fit.states[0].ridge * (_EARLIER_RIDGE if column.cell < 0 else 1.0)
    next_ridge = fit.states[0].ridge * (_EARLIER_RIDGE if columns[i + 1].cell < 0 else 1.0)
    trace = dot(fit.values, column.values_at + start, fit.trace, start, column.stop - start)
    level, slope = column.on_level, column.on_slope
    left = norm * (1 + 1e-12) + ridge + next_ridge * column.carry**2
    for j in range(np.uint64(first), np.uint64(i)):
        other, at = columns[j], np.uint64(column.row_at) + j
        overlap = fit.gram[at] - (ridge * other.carry if j == i - 1 else 0.0)
        for k in range(np.uint64(first), j):
            overlap -= factor[np.uint64(column.row_at) + k] * factor[np.uint64(other.row_at) + k]
        factor[at] = element = overlap * other.pivot
        left, trace = left - element * element, trace - element * fit.trace_along[j]
        level, slope = level - element * fit.level_along[j], slope - element * fit.slope_along[j]
    column.pivot = pivot = 1 / math.sqrt(max(left, 1e-12 * norm + 1e-3 * ridge))
    fit.trace_along[i] = trace * pivot
    fit.level_along[i], fit.slope_along[i] = level * pivot, slope * pivot


@subroutine
def factorise(fit: Fit, models: Models) -> bool:
    """Cholesky's factor for the lit cells. Returns False, and lights none, without the memory."""
    state, is_same = fit.states[0], _list_columns(fit)
    fits = is_same or _lay_out_columns(fit, models.records[state.row])
    state.count = state.count if fits else 0
    for i in range(state.count):
        if not is_same:
            _fill_column(fit, models, i)
        _factorise_row(fit, i)
    return fits


@subroutine
def _unexplained(
    fit: Fit, one: Floats, one_along: Floats, other: Floats, other_along: Floats
) -> float:
    """The product of two vectors, once the lit cells have taken what they can of each."""
    state = fit.states[0]
    product = dot(one, 0, other, 0, state.blocks)
    if state.calm and not (state.count and fit.columns[0].cell < 0):
        product += state.calm_weight * dot(one, 0, other, 0, state.calm)
    return product - dot(one_along, 0, other_along, 0, state.count)


@subroutine
def _solve_baseline(fit: Fit, draws: Floats) -> None:
    state = fit.states[0]
    level_data = max(0.0, _unexplained(fit, fit.level, fit.level_along, fit.level, fit.level_along))
    slope_data = max(0.0, _unexplained(fit, fit.slope, fit.slope_along, fit.slope, fit.slope_along))
    level, slope = level_data + state.level_weight, slope_data + state.slope_weight
    both = _unexplained(fit, fit.level, fit.level_along, fit.slope, fit.slope_along)
    determinant = max(level * slope - both * both, 1e-12 * level * slope)
    state.level_variance, state.slope_variance = slope / determinant, level / determinant
    state.covariance = -both / determinant
    on_level = _unexplained(fit, fit.trace, fit.trace_along, fit.level, fit.level_along)
    on_slope = _unexplained(fit, fit.trace, fit.trace_along, fit.slope, fit.slope_along)
    if len(draws):
        on_level += math.sqrt(level) * draws[0] * state.noise_v
        own = both * draws[0] + math.sqrt(determinant) * draws[1]
        on_slope += own / math.sqrt(level) * state.noise_v
    state.level_v = state.level_variance * on_level + state.covariance * on_slope
    state.slope_v = state.covariance * on_level + state.slope_variance * on_slope
    state.level_pull = _pull(
        state.level_v / state.noise_v, state.level_weight, state.level_variance
    )
    state.slope_pull = _pull(
        state.slope_v / state.noise_v, state.slope_weight, state.slope_variance
    )


@subroutine
def _pull(shift: float, weight: float, variance: float) -> float:
    """By how many standard deviations the trace contradicts a prior."""
    return abs(shift) * math.sqrt(weight / max(1e-6, 1 - weight * variance))


@subroutine
def solve(fit: Fit, models: Models, draws: Floats) -> bool:
    """Fit the baseline and the light in the lit cells (equation 4), and leave the residual.

    With `draws` from a unit Gaussian, the result is a draw from the fit's posterior. Returns
    False, and leaves no light, where there is not the memory.
    """
    state, columns, amounts = fit.states[0], fit.columns, fit.scratch
    fits = factorise(fit, models)
    _solve_baseline(fit, draws)
    level_v, slope_v = state.level_v, state.slope_v
    for t in range(state.blocks):
        fit.residual[t] = fit.trace[t] - level_v * fit.level[t] - slope_v * fit.slope[t]
    for i in range(state.count):
        amounts[i] = (
            fit.trace_along[i] - level_v * fit.level_along[i] - slope_v * fit.slope_along[i]
        )
        amounts[i] += draws[2 + i] * state.noise_v if len(draws) else 0.0
    for i in range(state.count - 1, -1, -1):
        column = columns[i]
        column.light_pe = amount = amounts[i] * column.pivot
        first, start = column.first, column.start
        add_scaled(amounts, first, -amount, fit.factor, column.row_at + first, i - first)
        at = column.values_at + start
        add_scaled(fit.residual, start, -amount, fit.values, at, column.stop - start)
        if i + 1 < state.count:
            columns[i + 1].light_pe -= column.carry * amount
    return fits


@subroutine
def _column_at(fit: Fit, cell: float) -> int:
    """The first column whose cell is not before `cell`."""
    low, high = 0, fit.states[0].count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if fit.columns[middle].cell < cell else (low, middle)
    return low


@subroutine
def light_between(fit: Fit, start: float, stop: float) -> tuple[float, float]:
    """The light in a range, and its error (equation 6). Cell j reaches from j - 1/2 to j + 1/2."""
    state, columns, weights = fit.states[0], fit.columns, fit.scratch
    first, after = _column_at(fit, start - 0.5 + 1e-9), _column_at(fit, stop + 0.5 - 1e-9)
    light, variance, on_level, on_slope, following = 0.0, 0.0, 0.0, 0.0, 0.0
    begin = max(0, first - 1)
    for i in range(after - 1, begin - 1, -1):
        cell = columns[i].cell
        share = max(0.0, min(stop, cell + 0.5) - max(start, cell - 0.5))
        light += share * columns[i].light_pe
        weights[i], following = share - columns[i].carry * following, share
    faded = 0
    for i in range(begin, state.count if first < after else 0):
        column, low = columns[i], max(begin, columns[i].first)
        earlier = dot(fit.factor, column.row_at + low, weights, low, i - low)
        weights[i] = weight = ((weights[i] if i < after else 0.0) - earlier) * column.pivot
        variance += weight * weight
        on_level, on_slope = (
            on_level + weight * fit.level_along[i],
            on_slope + weight * fit.slope_along[i],
        )
        faded = faded + 1 if i >= after and weight * weight < 1e-8 * variance else 0
        if faded > i - column.first:  # light this much later has no bearing on the range
            break
    variance += on_level * (on_level * state.level_variance + 2 * on_slope * state.covariance)
    variance += on_slope * on_slope * state.slope_variance
    return light, state.noise_v * math.sqrt(max(0.0, variance))
