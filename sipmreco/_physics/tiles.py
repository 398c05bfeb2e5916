"""Eight short waveforms side by side, one in each of the `Lanes`.

A *tile* is a flat array whose row t holds sample t of all eight. Arithmetic on a row acts on each
waveform by itself, so no result depends on the other seven.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Floats, Ints, subroutine
from sipmreco._physics.lanes import WIDTH, Lanes, if_above, larger, load, ramp, shifted, store


@subroutine
def row(tile: Floats, t: int) -> Lanes:
    """Sample `t` of the eight waveforms."""
    return load(tile, t * WIDTH, WIDTH)


@subroutine
def set_row(tile: Floats, t: int, lanes: Lanes) -> None:
    """Set sample `t` of the eight waveforms."""
    store(tile, t * WIDTH, WIDTH, lanes)


@subroutine
def gathered(values: NDArray[Any], places: Ints, offset: int) -> Lanes:
    """`values[places + offset]`, for eight `places`."""
    lanes = ramp(0, 0)
    for lane in range(WIDTH):
        lanes = shifted(lanes, values[np.uint64(places[lane] + offset)])
    return lanes


@subroutine
def size(lanes: Lanes) -> Lanes:
    """The absolute value of each lane."""
    return larger(lanes, 0 - lanes)


@subroutine
def exceeds(one: Lanes, other: Lanes) -> Lanes:
    """1 in the lanes where `one > other`, and 0 in the rest. Sums of these count objections."""
    return if_above(one, other, 1, 0)
