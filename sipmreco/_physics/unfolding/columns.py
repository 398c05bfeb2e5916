"""The columns of the fit and their Cholesky factor (docs/method.md, equation 5).

Pulses have long tails, so each would overlap all later ones. The fit therefore has a *column* for
each lit bin: its whitened pulse, less the share `carry` of the next one's that cancels its tail.
Such columns are short, the matrix of their products is a band, and the work is linear in the length
of the trace. `set_columns` is the entry point. Nothing here depends on the samples.

`fit` is the workspace of one trace, and `state` holds its single numbers. Block t of a column is at
`fit.values[column.values_at + t]`. Element j of its row of the Cholesky factor is at
`fit.factor[column.row_at + j]`, from j = `column.first` on, and `column.pivot` is 1 over the
diagonal element. `ridge` is the weight of the wide prior on each bin's light. `dot(a, i, b, j, n)`
is `a[i:i + n] @ b[j:j + n]`.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Record, subroutine
from sipmreco._physics.sums import dot
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.memo import Key, key_with, slot_of
from sipmreco._physics.unfolding.workspace import ONE_BIN, Fit, add_pulse

_EARLIER_RIDGE = 1e-4
"""Little may be left of earlier light, so it may be a hundred times as bright as the trace."""


@subroutine
def set_columns(fit: Fit, models: Models) -> bool:
    """Bring the columns and their Cholesky factor up to date with the bins that are lit.

    Returns False, and leaves the fit without columns, if they do not fit into the memory.
    """
    state = fit.states[0]
    key = _pattern_key(fit)
    pattern = slot_of(fit.patterns, key)
    if pattern.key != key:
        _work_out_pattern(fit, models, pattern)
        pattern.key = key
    elif state.pattern_key != key:
        state.count = pattern.count
        for i in range(pattern.count):
            fit.columns[np.uint64(i)] = fit.shelf[np.uint64(pattern.shelf_at + i)]
    state.pattern_key = key
    state.columns_key = state.prior_key
    return bool(pattern.has_room)


@subroutine
def _pattern_key(fit: Fit) -> Key:
    """The key of the lit bins, in this trace's blocks and with its prior on the light."""
    state = fit.states[0]
    lit_in_eights = fit.lit.view(np.uint64)  # zero where eight bins in a row are dark
    key: Key = state.prior_key
    for group in range((EARLIER + state.blocks + 7) // 8):
        if lit_in_eights[group]:
            key = key + key_with(key_with(state.prior_key, group), lit_in_eights[group])
    return key


@subroutine
def _work_out_pattern(fit: Fit, models: Models, pattern: Record) -> None:
    """Compute the columns of the lit bins, put them on the shelf, and describe them in `pattern`.

    The first columns are often those of the last fit, and are kept.
    """
    state = fit.states[0]
    model = models.records[state.row]
    unchanged = _list_columns(fit)
    pattern.has_room = _lay_out_columns(fit, model, unchanged)
    if not pattern.has_room:
        _forget_patterns(fit)
        unchanged = 0
        pattern.has_room = _lay_out_columns(fit, model, unchanged)
    if not pattern.has_room:
        state.count = 0
    for i in range(unchanged, state.count):
        if not fit.columns[i].is_copy:
            _fill_column(fit, models, i)
    _multiply_columns(fit, unchanged)
    _factorise(fit, unchanged)

    pattern.count = state.count
    pattern.shelf_at = state.shelf_used
    pattern.level_level = dot(fit.level, 0, fit.level, 0, state.blocks)
    pattern.level_slope = dot(fit.level, 0, fit.slope, 0, state.blocks)
    pattern.slope_slope = dot(fit.slope, 0, fit.slope, 0, state.blocks)
    for i in range(state.count):
        column = fit.columns[i]
        pattern.level_level -= column.level_along * column.level_along
        pattern.level_slope -= column.level_along * column.slope_along
        pattern.slope_slope -= column.slope_along * column.slope_along
        fit.shelf[state.shelf_used] = column
        state.shelf_used += 1


@subroutine
def _forget_patterns(fit: Fit) -> None:
    """Free the memory of all patterns so far."""
    state = fit.states[0]
    state.shelf_used = 0
    state.values_used = 0
    state.factor_used = 0
    for slot in range(len(fit.patterns)):
        fit.patterns[slot].key = 0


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
    count_before = state.count if state.columns_key == state.prior_key else 0
    count = 0
    same_bins = 0
    for index in range(EARLIER + state.blocks):
        if fit.lit[index] and not _is_in_gap(fit, index):
            column = fit.columns[count]
            same_bins += same_bins == count and count < count_before and column.index == index
            column.index = index
            column.bin = EARLIER_BINS[index] if index < EARLIER else index - EARLIER
            count += 1
    state.count = count
    return max(0, same_bins - 1)  # a column also holds the next lit bin


@subroutine
def reach_of(model: Record, last_bin: int, following_bin: int) -> int:
    """The block after the last that light up to `last_bin` reaches, once its tail is cancelled.

    A pulse in `following_bin` cancels it. What is left ends with that pulse's head, plus the blocks
    that the whitener looks back. A pulse without an exponential tail ends where its head does.
    """
    head_start = following_bin - 1 if model.decay > 0 else last_bin
    return int(head_start + model.n_head + model.order)


@subroutine
def _lay_out_columns(fit: Fit, model: Record, unchanged: int) -> bool:
    """Set each column's `carry`, its range of blocks, the first column it overlaps, and its memory.

    So many first columns are `unchanged`. Returns whether there is enough memory for the others.
    """
    state = fit.states[0]
    columns = fit.columns
    first = columns[unchanged - 1].first if unchanged else 0
    for i in range(unchanged, state.count):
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
        column.row_at = state.factor_used - first
        state.factor_used += i - first
        follows_on = i > 0 and columns[i - 1].bin == column.bin - 1 >= state.steady_from
        column.is_copy = follows_on and (distance == 1 or model.decay == 0)
        if column.is_copy:
            column.values_at = columns[i - 1].values_at - 1
        else:
            column.values_at = state.values_used - column.start
            state.values_used += column.stop - column.start
    has_room = state.values_used <= len(fit.values) and state.factor_used <= len(fit.factor)
    return bool(has_room and state.shelf_used + state.count <= len(fit.shelf))


@subroutine
def _ridge_of(fit: Fit, i: int) -> float:
    """The weight of the prior on the light in the bin of column `i`."""
    return float(fit.states[0].ridge * (_EARLIER_RIDGE if fit.columns[i].bin < 0 else 1.0))


@subroutine
def _fill_column(fit: Fit, models: Models, i: int) -> None:
    """Compute the blocks of column `i` (equation 5)."""
    column = fit.columns[i]
    values = fit.values
    start = column.start
    at = column.values_at + start
    for k in range(column.stop - start):
        values[np.uint64(at + k)] = 0.0
    blocks = (start, column.stop, column.values_at)
    following = fit.columns[i + 1].bin if column.carry > 0 else column.stop
    for pulse_bin, size in ((column.bin, 1.0), (following, -column.carry)):
        add_pulse(fit, models, ONE_BIN, pulse_bin, size, blocks, values)


@subroutine
def _multiply_columns(fit: Fit, unchanged: int) -> None:
    """Put each column's products with the earlier ones into its row of the factor.

    The prior on the light is included. The rows of the first `unchanged` columns are left alone.
    """
    count = fit.states[0].count
    products = fit.spare
    begin = unchanged
    while begin < count and fit.columns[begin].is_copy:
        begin -= 1
    for i in range(begin, count):
        column = fit.columns[i]
        _next_products(fit, i, products)
        if i >= unchanged and i > 0:
            for j in range(column.first, i):
                fit.factor[np.uint64(column.row_at + j)] = products[np.uint64(j)]
            # The prior is for bins, which are differences of columns.
            fit.factor[column.row_at + i - 1] -= _ridge_of(fit, i) * fit.columns[i - 1].carry


@subroutine
def _next_products(fit: Fit, i: int, products: Floats) -> None:
    """Set `products[j]` to the product of the columns `i` and j, for all earlier j that overlap.

    If column `i` is a copy, `products` must hold those of column `i - 1`. Two copies have the
    product of their originals, less that of the block which has moved out of the trace.
    """
    values = fit.values
    column = fit.columns[i]
    start = column.start
    at = column.values_at + start
    blocks = fit.states[0].blocks
    for j in range(i - 1, column.first - 1, -1):
        other = fit.columns[np.uint64(j)]
        if column.is_copy and other.is_copy and j > fit.columns[np.uint64(i - 1)].first:
            product = products[np.uint64(j - 1)]
            if fit.columns[np.uint64(j - 1)].stop == blocks:
                moved_out = values[np.uint64(column.values_at + blocks)]
                product -= moved_out * values[np.uint64(other.values_at + blocks)]
        else:
            product = dot(values, at, values, other.values_at + start, other.stop - start)
        products[np.uint64(j)] = product


@subroutine
def _factorise(fit: Fit, unchanged: int) -> None:
    """Turn the products of all but the first `unchanged` columns into their Cholesky factor.

    Element j is done in all rows before element j + 1, since these need not wait for each other.
    """
    count = fit.states[0].count
    factor = fit.factor
    for j in range(fit.columns[unchanged].first if unchanged < count else count, count):
        if j >= unchanged:
            _finish_row(fit, j)
        other = fit.columns[j]
        for i in range(max(j + 1, unchanged), count):
            column = fit.columns[np.uint64(i)]
            first = column.first
            if first > j:
                break
            taken = dot(factor, column.row_at + first, factor, other.row_at + first, j - first)
            at = np.uint64(column.row_at + j)
            factor[at] = (factor[at] - taken) * other.pivot


@subroutine
def _finish_row(fit: Fit, i: int) -> None:
    """Set the `pivot`, `level_along` and `slope_along` of column `i`, whose row is done."""
    column = fit.columns[i]
    start = column.start
    length = column.stop - start
    at = column.values_at + start
    norm = dot(fit.values, at, fit.values, at, length)
    level = dot(fit.values, at, fit.level, start, length)
    slope = dot(fit.values, at, fit.slope, start, length)
    ridge = _ridge_of(fit, i)
    diagonal_squared = norm * (1 + 1e-12) + ridge + _ridge_of(fit, i + 1) * column.carry**2
    for j in range(column.first, i):
        element = fit.factor[np.uint64(column.row_at + j)]
        diagonal_squared -= element * element
        level -= element * fit.columns[np.uint64(j)].level_along
        slope -= element * fit.columns[np.uint64(j)].slope_along
    column.pivot = 1 / math.sqrt(max(diagonal_squared, 1e-12 * norm + 1e-3 * ridge))
    column.level_along = level * column.pivot
    column.slope_along = slope * column.pivot
