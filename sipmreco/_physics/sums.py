"""Sums over a waveform, grouped by hand: sample by sample, each would wait for the one before."""

import numpy as np

from sipmreco._physics.jit import Floats, ordered_subroutine, subroutine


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
    total = 0.0
    for k in range(count):  # unsigned indices spare a check for negative ones
        total += one[np.uint64(start + k)] * other[np.uint64(other_start + k)]
    return total


@subroutine
def largest(values: Floats) -> float:
    """The largest value, or zero. Positive floats are ordered as their bits, which vectorises."""
    bits, most = values.view(np.int64), np.int64(0)
    for k in range(len(bits)):
        most = max(most, bits[k])
    return float(np.int64(most).view(np.float64))


@subroutine
def add_scaled(
    out: Floats, start: int, factor: float, values: Floats, first: int, count: int
) -> None:
    """`out[start + k] += factor * values[first + k]` for `count` values of k."""
    for k in range(count):
        out[np.uint64(start + k)] += factor * values[np.uint64(first + k)]


@subroutine
def correlate(values: Floats, taps: Floats, out: Floats) -> None:
    """`out[k] = sum(taps[j] * values[k + j])`, where values beyond the last count as zero."""
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(0, len(taps) - 3, 4):  # four taps at once save three passes over `out`
        count = max(0, min(len(out), len(values) - j - 3))
        t0, t1, t2, t3 = taps[j], taps[j + 1], taps[j + 2], taps[j + 3]
        v0, v1, v2, v3 = values[j:], values[j + 1 :], values[j + 2 :], values[j + 3 :]
        for k in range(count):
            out[k] += t0 * v0[k] + t1 * v1[k] + t2 * v2[k] + t3 * v3[k]
        for k in range(count, min(len(out), len(values) - j)):
            out[k] += dot(taps, j, values, j + k, len(values) - j - k)
    for j in range(len(taps) // 4 * 4, len(taps)):
        add_scaled(out, 0, taps[j], values, j, min(len(out), len(values) - j))
