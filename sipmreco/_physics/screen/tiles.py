"""Eight short waveforms side by side, one in each of the `Lanes`.

A *tile* is a flat array whose row t holds sample t of all eight. Arithmetic on a row acts on each
waveform by itself, so no result depends on the other seven. A condition is 1 in the lanes where it
holds, and 0 in the rest. So a product says "and", and a sum counts objections. `highest` of a
condition says whether it holds in any lane. It must not be taken of values, since a NaN in one lane
would hide the others.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.lanes import WIDTH, Lanes, if_above, larger, load, ramp, store

_ROWS_AT_ONCE = 4
_SPARE_ROWS = 8
"""So many rows follow the last sample, for sums that reach beyond it."""


@bundle
class Tiles(NamedTuple):
    """The memory for eight waveforms. All but the first are in units of each one's noise."""

    raw: Floats
    """In counts, with the sign that makes pulses positive."""
    samples: Floats
    """Above the baseline that the priors expect."""
    trace: Floats
    """This and the next three are as in the workspace `Fit` of a single trace."""
    residual: Floats
    weighted: Floats
    scores: Floats
    ranks: Floats
    """For each bin, the rank of the best seed that starts there, and in `widths` its width."""
    widths: Floats
    along: Floats
    """The trace's component along each orthonormalised column."""
    light: Floats
    """In the bin of each column."""
    charge: Floats
    """In each sample."""
    scratch: Floats


def make_tiles(length: int) -> Tiles:
    """Tiles for waveforms of `length` samples. Each row is one line of the processor's cache."""
    n_values = len(Tiles._fields) * (length + _SPARE_ROWS) * WIDTH
    memory = np.zeros(n_values + WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return Tiles._make(memory[start : start + n_values].reshape(len(Tiles._fields), -1))


@subroutine
def row(tile: Floats, t: int) -> Lanes:
    """Sample `t` of the eight waveforms."""
    return load(tile, t * WIDTH, WIDTH)


@subroutine
def set_row(tile: Floats, t: int, lanes: Lanes) -> None:
    """Set sample `t` of the eight waveforms."""
    store(tile, t * WIDTH, WIDTH, lanes)


@subroutine
def size(lanes: Lanes) -> Lanes:
    """The absolute value of each lane."""
    return larger(lanes, 0 - lanes)


@subroutine
def exceeds(one: Lanes, other: Lanes) -> Lanes:
    """The condition `one > other`."""
    return if_above(one, other, 1, 0)


@subroutine
def weighted_rows(weights: Floats, first: int, tile: Floats, start: int, count: int) -> Lanes:
    """The sum of `weights[first + k] * row(tile, start + k)` over `count` values of k."""
    even = ramp(0, 0)
    odd = ramp(0, 0)
    for k in range(0, count - 1, 2):  # two sums, so that neither waits for the other
        even += weights[np.uint64(first + k)] * row(tile, start + k)
        odd += weights[np.uint64(first + k + 1)] * row(tile, start + k + 1)
    if count > 0 and count & 1:
        even += weights[np.uint64(first + count - 1)] * row(tile, start + count - 1)
    return even + odd


@subroutine
def subtract_rows(
    tile: Floats, start: int, lanes: Lanes, weights: Floats, first: int, count: int
) -> None:
    """Take `weights[first + k] * lanes` from `row(tile, start + k)`, for `count` values of k."""
    for k in range(count):
        set_row(tile, start + k, row(tile, start + k) - weights[np.uint64(first + k)] * lanes)


@subroutine
def correlate_rows(tile: Floats, n_rows: int, taps: Floats, out: Floats) -> None:
    """Set each of `n_rows` rows t of `out` to the sum over k of `taps[k] * row(tile, t + k)`.

    Later rows of `tile` count as zero. Four results are summed at a time, in a, b, c and d.
    """
    for t in range(n_rows, n_rows + _ROWS_AT_ONCE):
        set_row(tile, t, ramp(0, 0))
    for t in range(0, n_rows, _ROWS_AT_ONCE):
        a = ramp(0, 0)
        b = ramp(0, 0)
        c = ramp(0, 0)
        d = ramp(0, 0)
        for k in range(min(len(taps), n_rows - t)):
            tap = taps[np.uint64(k)]
            a += tap * row(tile, t + k)
            b += tap * row(tile, t + k + 1)
            c += tap * row(tile, t + k + 2)
            d += tap * row(tile, t + k + 3)
        set_row(out, t, a)
        set_row(out, t + 1, b)
        set_row(out, t + 2, c)
        set_row(out, t + 3, d)
