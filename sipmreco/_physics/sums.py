"""Sums over a waveform, written for speed. Each docstring gives the plain formula.

Sample by sample, each addition waits for the one before, so the busiest sums are grouped by hand.
`load` takes `WIDTH` = 8 values at once, `ramp(0, 0)` is eight zeros, and `total` adds eight values
up. An index is made unsigned to spare numba's check for negative ones.
"""

import numpy as np

from sipmreco._physics.jit import Floats, Ints, ordered_subroutine, subroutine
from sipmreco._physics.lanes import WIDTH, load, prefetch, ramp, store, total

_ZEROS_AT_ONCE = 64
SPARE_ROOM = 4 * WIDTH
"""So many values beyond the last may be overwritten, where a function says so."""


@subroutine
def fetch_ahead(rows: Floats, row: int, start: int, stop: int) -> None:
    """Have `rows[row, start:stop]` fetched into the cache while other work goes on.

    A batch is too large for the cache, and waiting for a waveform takes longer than summing it.
    """
    if row < len(rows):
        values = rows[row]
        for k in range(start, stop, WIDTH):
            prefetch(values, k)


@ordered_subroutine
def decaying_sum(values: Floats, decay: float, out: Floats) -> None:
    """Fill in `out[k] = decay * out[k - 1] + values[k]`, from zero on. `out` may be `values`.

    With a `decay` of 1, this is the running sum.
    """
    level = 0.0
    for k in range(len(values)):
        level = level * decay + values[k]
        out[k] = level


@ordered_subroutine
def block_sums(values: Floats, block: int, scale: float, out: Floats) -> None:
    """Fill in `out[j] = scale * sum(values[j * block : (j + 1) * block])`.

    Four blocks are summed at a time, as a, b, c and d, so `out` must have at least four.
    """
    if block == 1:
        for k in range(len(out)):
            out[k] = values[k] * scale
        return
    for group in range(0, len(out), 4):
        j = np.uint64(min(group, len(out) - 4))  # the last four may overlap those before
        size = np.uint64(block)
        at = j * size
        stop = j * size + size
        a = 0.0
        b = 0.0
        c = 0.0
        d = 0.0
        while at < stop:
            a = a + values[at]
            b = b + values[at + size]
            c = c + values[at + size + size]
            d = d + values[at + size + size + size]
            at += np.uint64(1)
        four = out[j:]
        four[0] = a * scale
        four[1] = b * scale
        four[2] = c * scale
        four[3] = d * scale


@ordered_subroutine
def dot(one: Floats, start: int, other: Floats, other_start: int, count: int) -> float:
    """The sum of `one[start + k] * other[other_start + k]` over `count` values of k."""
    result = 0.0
    k = 0
    if count >= WIDTH:
        even = ramp(0, 0)
        odd = ramp(0, 0)
        while k + 2 * WIDTH <= count:  # two sums, so that neither waits for the other
            even += load(one, start + k, WIDTH) * load(other, other_start + k, WIDTH)
            odd += load(one, start + k + WIDTH, WIDTH) * load(other, other_start + k + WIDTH, WIDTH)
            k += 2 * WIDTH
        while k < count:
            even += load(one, start + k, count - k) * load(other, other_start + k, count - k)
            k += WIDTH
        result = total(even + odd)
    for j in range(k, min(count, WIDTH - 1)):  # runs only if there are fewer than eight
        result += one[np.uint64(start + j)] * other[np.uint64(other_start + j)]
    return result


@ordered_subroutine
def running_dot(one: Floats, start: int, fresh: Floats, fresh_start: int, count: int) -> float:
    """The same as `dot`, for a recursion that has only just written the last of `fresh`.

    A load of eight would have to wait for those, so the last four are taken one by one.
    """
    result = 0.0
    early = count - 4 if count >= 2 * WIDTH else 0
    if early:
        odd = early & (WIDTH - 1)
        sums = load(one, start, odd) * load(fresh, fresh_start, odd)
        for k in range(odd, early, WIDTH):
            sums += load(one, start + k, WIDTH) * load(fresh, fresh_start + k, WIDTH)
        result = total(sums)
    for k in range(early, count):
        result += one[np.uint64(start + k)] * fresh[np.uint64(fresh_start + k)]
    return result


@subroutine
def plain_sum(values: Floats, start: int, count: int) -> float:
    """The sum of `count` values from `start` on."""
    result = 0.0
    for k in range(count):
        result += values[np.uint64(start + k)]
    return result


@subroutine
def largest(values: Floats) -> float:
    """The largest of the `values`, or zero if none is positive."""
    most = 0.0
    for k in range(len(values)):
        most = max(most, values[k])
    return most


@subroutine
def add_scaled(
    out: Floats, start: int, factor: float, values: Floats, first: int, count: int
) -> None:
    """`out[start + k] += factor * values[first + k]` for `count` values of k."""
    for k in range(count):
        out[np.uint64(start + k)] += factor * values[np.uint64(first + k)]


@subroutine
def count_below(rising: Floats | Ints, value: float) -> int:
    """The number of the `rising` values that are below `value`, by bisection."""
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@subroutine
def correlate(values: Floats, n_values: int, taps: Floats, out: Floats, n_out: int) -> None:
    """Fill in `out[k] = sum over j of taps[j] * values[k + j]`, for `n_out` values of k.

    Values beyond the first `n_values` count as zero. Both arrays need `SPARE_ROOM`, since 32
    results are summed at a time, eight each in a, b, c and d.
    """
    for k in range(0, SPARE_ROOM, WIDTH):
        store(values, n_values + k, WIDTH, ramp(0, 0))
    for k in range(0, n_out, SPARE_ROOM):
        a = ramp(0, 0)
        b = ramp(0, 0)
        c = ramp(0, 0)
        d = ramp(0, 0)
        for j in range(min(len(taps), n_values - k)):
            tap = taps[np.uint64(j)]
            a = a + tap * load(values, k + j, WIDTH)
            b = b + tap * load(values, k + j + 8, WIDTH)
            c = c + tap * load(values, k + j + 16, WIDTH)
            d = d + tap * load(values, k + j + 24, WIDTH)
        store(out, k, WIDTH, a)
        store(out, k + 8, WIDTH, b)
        store(out, k + 16, WIDTH, c)
        store(out, k + 24, WIDTH, d)


@subroutine
def nonzero_range(values: Floats, start: int, stop: int) -> tuple[int, int]:
    """Narrow `start:stop` to the first and the last of the `values` that are not zero.

    If all are zero, the range is empty and lies at `start`. Long runs of zeros are passed in
    groups, by the sum of their squares.
    """
    group = _ZEROS_AT_ONCE
    while start + group <= stop and dot(values, stop - group, values, stop - group, group) == 0:
        stop -= group
    while start < stop and values[np.uint64(stop - 1)] == 0:
        stop -= 1
    while start + group <= stop and dot(values, start, values, start, group) == 0:
        start += group
    while start < stop and values[np.uint64(start)] == 0:
        start += 1
    return start, stop
