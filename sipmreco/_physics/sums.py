"""Sums over a waveform, grouped by hand: sample by sample, each would wait for the one before."""

import numpy as np

from sipmreco._physics.jit import Floats, ordered_subroutine, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, load, ramp, store, total


@ordered_subroutine
def decaying_sum(values: Floats, decay: float, out: Floats) -> None:
    """`out[k] = decay * out[k - 1] + values[k]`; `out` may be `values`."""
    twice = decay * decay
    thrice, level = twice * decay, 0.0
    for group in range(len(values) // 4):
        k = 4 * (group & 0xFFFFFFF)  # the mask shows the compiler that no index is negative
        first = values[k]
        second = first * decay + values[k + 1]
        third = second * decay + values[k + 2]
        fourth = third * decay + values[k + 3]
        out[k], out[k + 1] = level * decay + first, level * twice + second
        out[k + 2] = level * thrice + third
        out[k + 3] = level = level * (twice * twice) + fourth
    for k in range(len(values) // 4 * 4, len(values)):
        out[k] = level = level * decay + values[k]


@ordered_subroutine
def block_sums(values: Floats, block: int, scale: float, out: Floats) -> None:
    """`scale` times the sum of each of the first `len(out)` blocks of samples; at least four."""
    for k in range(len(out) if block == 1 else 0):
        out[k] = values[k] * scale
    for group in range(0, len(out) if block > 1 else 0, 4):
        j, size = np.uint64(min(group, len(out) - 4)), np.uint64(block)
        at, stop, a, b, c, d = j * size, j * size + size, 0.0, 0.0, 0.0, 0.0
        while at < stop:
            a, b = a + values[at], b + values[at + size]
            c, d = c + values[at + size + size], d + values[at + size + size + size]
            at += np.uint64(1)
        four = out[j:]
        four[0], four[1], four[2], four[3] = a * scale, b * scale, c * scale, d * scale


@subroutine
def dot(one: Floats, start: int, other: Floats, other_start: int, count: int) -> float:
    """The sum of `one[start + k] * other[other_start + k]` over `count` values of k."""
    result, k = 0.0, 0
    if count >= WIDTH:
        even = odd = ramp(0, 0)
        while k + 2 * WIDTH <= count:  # two sums, so that neither waits for the other
            even += load(one, start + k, WIDTH) * load(other, other_start + k, WIDTH)
            odd += load(one, start + k + WIDTH, WIDTH) * load(other, other_start + k + WIDTH, WIDTH)
            k += 2 * WIDTH
        while k < count:
            even += load(one, start + k, count - k) * load(other, other_start + k, count - k)
            k += WIDTH
        result = total(even + odd)
    for j in range(k, min(count, WIDTH - 1)):  # unsigned indices spare a check for negative ones
        result += one[np.uint64(start + j)] * other[np.uint64(other_start + j)]
    return result


@subroutine
def plain_sum(values: Floats, start: int, count: int) -> float:
    """The sum of `count` values from `start` on."""
    even = odd = ramp(0, 0)
    for k in range(0, count, 2 * WIDTH):
        even += load(values, start + k, count - k)
        odd += load(values, start + k + WIDTH, count - k - WIDTH)
    return total(even + odd)


@subroutine
def largest(values: Floats) -> float:
    """The largest value, or zero."""
    most = ramp(0, 0)
    for k in range(0, len(values), WIDTH):
        lanes = load(values, k, len(values) - k)
        most = if_above(lanes, most, lanes, most)
    return highest(most)


@subroutine
def add_scaled(
    out: Floats, start: int, factor: float, values: Floats, first: int, count: int
) -> None:
    """`out[start + k] += factor * values[first + k]` for `count` values of k."""
    whole = count & -WIDTH
    for k in range(0, whole, WIDTH):
        added = load(out, start + k, WIDTH) + factor * load(values, first + k, WIDTH)
        store(out, start + k, WIDTH, added)
    for k in range(count & (WIDTH - 1) if count > 0 else 0):
        out[np.uint64(start + whole + k)] += factor * values[np.uint64(first + whole + k)]


@subroutine
def correlate(values: Floats, taps: Floats, out: Floats) -> None:
    """`out[k] = sum(taps[j] * values[k + j])`, where values beyond the last count as zero."""
    for k in range(0, len(out), 4 * WIDTH):
        a = b = c = d = ramp(0, 0)
        left = len(values) - k
        whole = max(0, min(len(taps), left - 4 * WIDTH + 1))
        for j in range(whole):
            tap, at = taps[np.uint64(j)], k + j
            a, b = a + tap * load(values, at, WIDTH), b + tap * load(values, at + 8, WIDTH)
            c, d = c + tap * load(values, at + 16, WIDTH), d + tap * load(values, at + 24, WIDTH)
        for j in range(whole, min(len(taps), left)):
            tap, at, rest = taps[np.uint64(j)], k + j, left - j
            a, b = a + tap * load(values, at, rest), b + tap * load(values, at + 8, rest - 8)
            c += tap * load(values, at + 16, rest - 16)
            d += tap * load(values, at + 24, rest - 24)
        store(out, k, len(out) - k, a)
        store(out, k + 8, len(out) - k - 8, b)
        store(out, k + 16, len(out) - k - 16, c)
        store(out, k + 24, len(out) - k - 24, d)
