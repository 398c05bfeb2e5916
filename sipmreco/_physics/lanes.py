"""Eight numbers in one vector register, for loops too short for the compiler to vectorise.

In a kernel, `Lanes` support + - * / with each other and with numbers. Each function here is given
twice: in numpy, which says what it means and runs without the compiler, and as LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from sipmreco._physics.jit import Floats

WIDTH = 8
Lanes = Any


class _Value(np.ndarray):
    """As with a number, `+=` leaves other names of the same lanes alone."""

    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]


def load(values: Floats, start: int, count: int) -> Lanes:
    """`values[start:]`, with zeros after the first `count`."""
    lanes, count = np.zeros(WIDTH), max(0, min(WIDTH, count))
    lanes[:count] = values[start : start + count]
    return lanes


def store(values: Floats, start: int, count: int, lanes: Lanes) -> None:
    """Write the first `count` lanes to `values[start:]`."""
    count = max(0, min(WIDTH, count))
    values[start : start + count] = lanes[:count]


def ramp(first: float, step: float) -> Lanes:
    """`first`, `first + step`, and so on."""
    return (first + step * np.arange(WIDTH, dtype=np.float64)).view(_Value)


def shifted(lanes: Lanes, last: float) -> Lanes:
    """All lanes but the first, and then `last`."""
    return np.append(lanes[1:], last)


def total(lanes: Lanes) -> float:
    """The sum."""
    return float(np.sum(lanes))


def highest(lanes: Lanes) -> float:
    """The maximum."""
    return float(np.max(lanes))


def if_above(one: Lanes, other: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where `one > other`, and `otherwise` in the rest."""
    return np.where(one > other, then, otherwise)


def larger(one: Lanes, other: Lanes) -> Lanes:
    """The larger one in each lane."""
    return np.maximum(one, other)


def smaller(one: Lanes, other: Lanes) -> Lanes:
    """The smaller one in each lane."""
    return np.minimum(one, other)


def interpolate(table: Floats, places: Lanes) -> Lanes:
    """The table between its entries, at places from 0 to below its last index."""
    return np.interp(places, np.arange(len(table)), table)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES, _DOUBLE, _INT32 = _LanesType("Lanes"), ir.DoubleType(), ir.IntType(32)
_VECTOR, _FLAGS = ir.VectorType(_DOUBLE, WIDTH), ("contract", "nsz")
_PLACES = ir.Constant(ir.VectorType(ir.IntType(64), WIDTH), list(range(WIDTH)))
_KINDS = {"a": types.Array, "i": types.Integer, "n": types.Number, "l": (types.Number, _LanesType)}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _define(function: Any, kinds: str, result: Any, emit: Callable[..., Any]) -> None:
    """Teach numba a function of contiguous arrays, integers, numbers, or numbers and lanes."""

    def typed(*given: Any) -> Any:
        fits = all(isinstance(one, _KINDS[kind]) for one, kind in zip(given, kinds, strict=True))
        is_dense = "a" not in kinds or (fits and given[0].is_contig and given[0].dtype == types.f8)
        return result if fits and is_dense and ("l" not in kinds or _LANES in given) else None

    typers = {  # numba reads the number of arguments from the signature
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        3: lambda a, b, c: typed(a, b, c),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[len(kinds)])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for value, given, kind in zip(arguments, signature.args, kinds, strict=True):
            if kind == "a":
                value = context.make_array(given)(context, builder, value).data
            elif given != _LANES:
                value = context.cast(builder, value, given, types.i8 if kind == "i" else types.f8)
                value = value if kind == "i" else _spread(builder, value)
            values.append(value)
        return emit(builder, *values) or context.get_dummy_value()

    if kinds == "ll":  # other pairs belong to numba's own arithmetic
        for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *pair)(lower)
    else:
        lower_builtin(function, *[types.Any] * len(kinds))(lower)


def _spread(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, values)


def _place(builder: Any, data: Any, start: Any, count: Any) -> tuple[Any, Any, Any]:
    """The address, its alignment, and the mask of the lanes in use."""
    mask = builder.icmp_signed("<", _PLACES, _spread(builder, count))
    return builder.gep(data, [start]), _INT32(8), mask


def _load(builder: Any, *place: Any) -> Any:
    zeros = _VECTOR([0.0] * WIDTH)
    return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *_place(builder, *place), zeros)


def _store(builder: Any, data: Any, start: Any, count: Any, lanes: Any) -> None:
    """A masked store takes some processors twenty times as long, so only a part uses one."""
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
        with whole:
            address = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
            builder.store(lanes, address, align=8)
        with part, builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            place = _place(builder, data, start, count)
            _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), lanes, *place)


def _ramp(builder: Any, first: Any, step: Any) -> Any:
    return builder.fadd(first, builder.fmul(step, builder.sitofp(_PLACES, _VECTOR)), flags=_FLAGS)


def _shifted(builder: Any, lanes: Any, last: Any) -> Any:
    order = ir.VectorType(_INT32, WIDTH)(list(range(1, WIDTH + 1)))
    return builder.shuffle_vector(lanes, last, order)


def _if_above(builder: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), then, otherwise)


def _folded(join: Callable[..., Any]) -> Callable[..., Any]:
    """Join the halves of the lanes until one is left, always in the same order."""

    def emit(builder: Any, lanes: Any) -> Any:
        for half in (4, 2, 1):
            order = ir.VectorType(_INT32, WIDTH)([place ^ half for place in range(WIDTH)])
            lanes = join(builder, lanes, builder.shuffle_vector(lanes, lanes, order))
        return builder.extract_element(lanes, _INT32(0))

    return emit


def _interpolate(builder: Any, data: Any, places: Any) -> Any:
    below = builder.fptosi(places, ir.VectorType(_INT32, WIDTH))
    low = high = _VECTOR(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        entry = builder.gep(data, [builder.extract_element(below, lane)])
        low = builder.insert_element(low, builder.load(entry), lane)
        high = builder.insert_element(high, builder.load(builder.gep(entry, [_INT32(1)])), lane)
    within = builder.fsub(places, builder.sitofp(below, _VECTOR))
    return builder.fadd(
        low, builder.fmul(within, builder.fsub(high, low), flags=_FLAGS), flags=_FLAGS
    )


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, one, other: getattr(builder, instruction)(one, other, flags=_FLAGS)


_define(load, "aii", _LANES, _load)
_define(store, "aiil", types.none, _store)
_define(ramp, "nn", _LANES, _ramp)
_define(shifted, "ln", _LANES, _shifted)
_define(total, "l", types.f8, _folded(_arithmetic("fadd")))
_define(highest, "l", types.f8, _folded(lambda builder, a, b: _if_above(builder, a, b, a, b)))
_define(if_above, "llll", _LANES, _if_above)
_define(larger, "ll", _LANES, lambda builder, a, b: _if_above(builder, a, b, a, b))
_define(smaller, "ll", _LANES, lambda builder, a, b: _if_above(builder, a, b, b, a))
_define(interpolate, "al", _LANES, _interpolate)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), "ll", _LANES, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), "ll", _LANES, _arithmetic(_instruction))
