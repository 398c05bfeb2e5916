"""Eight numbers in one vector register, for loops too short for the compiler to vectorise.

Each of the eight is a lane. In a kernel, `Lanes` support + - * / with each other and with numbers.
The numpy code here says what each function means, and runs without the compiler. The lines at the
end make kernels use the instructions of `lanes_llvm` in its place.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from sipmreco._physics import lanes_llvm as llvm
from sipmreco._physics.jit import Floats, Ints

WIDTH = llvm.WIDTH
Lanes = Any


class _Value(np.ndarray):
    """As with a number, `+=` leaves other names of the same lanes alone."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]
    __isub__ = np.ndarray.__sub__  # type: ignore[assignment]
    __imul__ = np.ndarray.__mul__  # type: ignore[assignment]


def load(values: Floats, start: int, count: int) -> Lanes:
    """The eight values from `values[start]` on, with zeros for all after the first `count`."""
    lanes = np.zeros(WIDTH)
    count = max(0, min(WIDTH, count))
    lanes[:count] = values[start : start + count]
    return lanes


def gathered(values: NDArray[Any], places: Ints, offset: int) -> Lanes:
    """`values[places + offset]` as floats, for eight `places`. None may be negative."""
    return values[places[:WIDTH] + offset].astype(np.float64).view(_Value)


def store(values: Floats, start: int, count: int, lanes: Lanes) -> None:
    """Write the first `count` lanes to `values[start:]`."""
    count = max(0, min(WIDTH, count))
    values[start : start + count] = lanes[:count]


def prefetch(values: Floats, start: int) -> None:
    """Have the processor fetch the eight values from `values[start]` on, without waiting for them.

    It changes no result, and `start` may lie beyond the array.
    """


def ramp(first: float, step: float) -> Lanes:
    """The lanes `first`, `first + step`, ..., `first + 7 * step`. `ramp(0, 0)` is eight zeros."""
    return (first + step * np.arange(WIDTH, dtype=np.float64)).view(_Value)


def shifted(lanes: Lanes, last: float) -> Lanes:
    """The lanes moved down by one: the first drops out, and `last` comes in at the end."""
    return np.append(lanes[1:], last)


def total(lanes: Lanes) -> float:
    """The sum of the eight lanes."""
    return float(np.sum(lanes))


def highest(lanes: Lanes) -> float:
    """The largest of the eight lanes."""
    return float(np.max(lanes))


def if_above(one: Lanes, other: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where `one > other`, and `otherwise` in the rest."""
    return np.asarray(np.where(one > other, then, otherwise), np.float64).view(_Value)


def larger(one: Lanes, other: Lanes) -> Lanes:
    """The larger one in each lane."""
    return np.maximum(one, other)


def smaller(one: Lanes, other: Lanes) -> Lanes:
    """The smaller one in each lane."""
    return np.minimum(one, other)


def in_lane(lanes: Lanes, lane: int) -> float:
    """The value in one lane."""
    return float(lanes[lane])


def root(lanes: Lanes) -> Lanes:
    """The square root of each lane."""
    return np.sqrt(lanes)


def logarithm(lanes: Lanes) -> Lanes:
    """The natural logarithm of each lane."""
    return np.log(lanes)


def interpolate(table: Floats, places: Lanes) -> Lanes:
    """Interpolate `table` linearly at eight fractional indices, from 0 to below its last index."""
    return np.interp(places, np.arange(len(table)), table)


llvm.define(load, "aii", llvm.LANES, llvm.emit_load)
llvm.define(gathered, "vvi", llvm.LANES, llvm.emit_gathered)
llvm.define(store, "aiil", types.none, llvm.emit_store)
llvm.define(prefetch, "ai", types.none, llvm.emit_prefetch)
llvm.define(ramp, "nn", llvm.LANES, llvm.emit_ramp)
llvm.define(shifted, "ln", llvm.LANES, llvm.emit_shifted)
llvm.define(total, "l", types.f8, llvm.folding(llvm.arithmetic("fadd")))
llvm.define(highest, "l", types.f8, llvm.folding(llvm.emit_larger))
llvm.define(if_above, "llll", llvm.LANES, llvm.emit_if_above)
llvm.define(larger, "ll", llvm.LANES, llvm.emit_larger)
llvm.define(smaller, "ll", llvm.LANES, llvm.emit_smaller)
llvm.define(in_lane, "li", types.f8, llvm.emit_in_lane)
llvm.define(root, "l", llvm.LANES, llvm.function_of_lanes("sqrt"))
llvm.define(logarithm, "l", llvm.LANES, llvm.function_of_lanes("log"))
llvm.define(interpolate, "al", llvm.LANES, llvm.emit_interpolate)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    llvm.define(getattr(operator, _name), "ll", llvm.LANES, llvm.arithmetic(_instruction))
    llvm.define(getattr(operator, f"i{_name}"), "ll", llvm.LANES, llvm.arithmetic(_instruction))
