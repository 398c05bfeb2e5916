"""The LLVM instructions behind the functions of `lanes`, and how numba is taught them.

Each `emit_x` writes the instructions of `lanes.x` with llvmlite's `builder`, and returns the value
that they compute. Its other arguments are LLVM values; an array is the address of its data.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8


class _LanesType(types.Type):  # type: ignore[misc]
    """numba's type for eight floats."""


LANES = _LanesType("Lanes")
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ("contract", "nsz")
_LANE_NUMBERS = ir.Constant(ir.VectorType(ir.IntType(64), WIDTH), list(range(WIDTH)))
_KINDS = {
    "a": types.Array,
    "v": types.Array,
    "i": types.Integer,
    "n": types.Number,
    "l": (types.Number, _LanesType),
}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba that lanes are stored as an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def define(function: Any, kinds: str, result: Any, emit: Callable[..., Any]) -> None:
    """Teach numba to compile calls of `function` into the instructions that `emit` writes.

    `kinds` has a letter for each argument: "a" for a contiguous array of floats, "v" for one of any
    numbers, "i" for an integer, "n" for a number, and "l" for lanes or a number. A number is copied
    into all lanes before `emit` gets it. For a "v" it gets a function that reads the value at an
    index as a given type. `result` is numba's type of the result.
    """

    def typed(*given: Any) -> Any:
        """The type of the result, or None if the types of the arguments do not fit."""
        fits = all(isinstance(one, _KINDS[kind]) for one, kind in zip(given, kinds, strict=True))
        is_dense = "a" not in kinds or (fits and given[0].is_contig and given[0].dtype == types.f8)
        is_dense &= all(one.is_contig for one in given if isinstance(one, types.Array))
        return result if fits and is_dense and ("l" not in kinds or LANES in given) else None

    typers = {  # numba reads the number of arguments from the signature
        1: lambda a: typed(a),
        2: lambda a, b: typed(a, b),
        3: lambda a, b, c: typed(a, b, c),
        4: lambda a, b, c, d: typed(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[len(kinds)])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Turn the arguments into what `emit` takes, and call it."""
        values = []
        for value, given, kind in zip(arguments, signature.args, kinds, strict=True):
            if kind == "a":
                value = context.make_array(given)(context, builder, value).data
            elif kind == "v":
                value = _reader(context, builder, given, value)
            elif given != LANES:
                value = context.cast(builder, value, given, types.i8 if kind == "i" else types.f8)
                value = value if kind == "i" else _in_all_lanes(builder, value)
            values.append(value)
        return emit(builder, *values) or context.get_dummy_value()

    if kinds == "ll":  # other pairs are left to numba's usual arithmetic
        for pair in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
            lower_builtin(function, *pair)(lower)
    else:
        lower_builtin(function, *[types.Any] * len(kinds))(lower)


def _reader(context: Any, builder: Any, kind: Any, array: Any) -> Callable[[Any, Any], Any]:
    """A function that emits the reading of an `array`, whose numba type is `kind`, at an index."""
    data = context.make_array(kind)(context, builder, array).data

    def read(index: Any, as_type: Any) -> Any:
        return context.cast(builder, builder.load(builder.gep(data, [index])), kind.dtype, as_type)

    return read


def _in_all_lanes(builder: Any, number: Any) -> Any:
    """A vector that holds `number` eight times."""
    empty = ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, number, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call the LLVM intrinsic `name`, whose result has the type `result`. Declares it if new."""
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, values)


def _masked_address(builder: Any, data: Any, start: Any, count: Any) -> tuple[Any, Any, Any]:
    """The address of `data[start]`, its alignment, and a mask of the first `count` lanes."""
    mask = builder.icmp_signed("<", _LANE_NUMBERS, _in_all_lanes(builder, count))
    return builder.gep(data, [start]), _INT32(8), mask


def emit_load(builder: Any, data: Any, start: Any, count: Any) -> Any:
    """Read `count` values from `data[start]` on; the other lanes are zero."""
    zeros = _VECTOR([0.0] * WIDTH)
    place = _masked_address(builder, data, start, count)
    return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *place, zeros)


def emit_gathered(builder: Any, values: Any, places: Any, offset: Any) -> Any:
    """Read each lane from its own place."""
    lanes = _VECTOR(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        value = values(builder.add(places(lane, types.i8), offset), types.f8)
        lanes = builder.insert_element(lanes, value, lane)
    return lanes


def emit_store(builder: Any, data: Any, start: Any, count: Any, lanes: Any) -> None:
    """Write the first `count` lanes to `data[start]` and on.

    A masked store takes some processors twenty times as long, so all eight get a plain one.
    """
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
        with whole:
            address = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
            builder.store(lanes, address, align=8)
        with part, builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            place = _masked_address(builder, data, start, count)
            _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), lanes, *place)


def emit_prefetch(builder: Any, data: Any, start: Any) -> None:
    """Fetch `data[start]` for reading, into all caches for data."""
    address = builder.gep(data, [start])
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT32(0), _INT32(3), _INT32(1))


def emit_ramp(builder: Any, first: Any, step: Any) -> Any:
    """`first + step * lane number`."""
    return builder.fadd(
        first, builder.fmul(step, builder.sitofp(_LANE_NUMBERS, _VECTOR)), flags=_FLAGS
    )


def emit_shifted(builder: Any, lanes: Any, last: Any) -> Any:
    """All lanes but the first, and then `last`."""
    order = ir.VectorType(_INT32, WIDTH)(list(range(1, WIDTH + 1)))
    return builder.shuffle_vector(lanes, last, order)


def emit_if_above(builder: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `one > other`, and `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered(">", one, other), then, otherwise)


def folding(join: Callable[..., Any]) -> Callable[..., Any]:
    """An emitter that reduces eight lanes to one number with `join`, such as their sum.

    It joins the two halves until one lane is left, so the order is always the same.
    """

    def emit(builder: Any, lanes: Any) -> Any:
        for half in (4, 2, 1):
            order = ir.VectorType(_INT32, WIDTH)([place ^ half for place in range(WIDTH)])
            lanes = join(builder, lanes, builder.shuffle_vector(lanes, lanes, order))
        return builder.extract_element(lanes, _INT32(0))

    return emit


def emit_interpolate(builder: Any, data: Any, places: Any) -> Any:
    """Interpolate the table `data` linearly, at the fractional index in each lane of `places`."""
    below = builder.fptosi(places, ir.VectorType(_INT32, WIDTH))
    low = _VECTOR(ir.Undefined)
    high = _VECTOR(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        entry = builder.gep(data, [builder.extract_element(below, lane)])
        low = builder.insert_element(low, builder.load(entry), lane)
        high = builder.insert_element(high, builder.load(builder.gep(entry, [_INT32(1)])), lane)
    within = builder.fsub(places, builder.sitofp(below, _VECTOR))
    return builder.fadd(
        low, builder.fmul(within, builder.fsub(high, low), flags=_FLAGS), flags=_FLAGS
    )


def arithmetic(instruction: str) -> Callable[..., Any]:
    """An emitter of one LLVM instruction on two vectors, such as "fadd"."""
    return lambda builder, one, other: getattr(builder, instruction)(one, other, flags=_FLAGS)


def function_of_lanes(name: str) -> Callable[..., Any]:
    """An emitter of one of LLVM's functions of a vector, such as "sqrt"."""
    return lambda builder, lanes: _call(builder, f"llvm.{name}.v8f64", _VECTOR, lanes)


def emit_in_lane(builder: Any, lanes: Any, lane: Any) -> Any:
    """The value in one lane."""
    return builder.extract_element(lanes, lane)


def emit_larger(builder: Any, one: Any, other: Any) -> Any:
    """The larger one in each lane."""
    return emit_if_above(builder, one, other, one, other)


def emit_smaller(builder: Any, one: Any, other: Any) -> Any:
    """The smaller one in each lane."""
    return emit_if_above(builder, one, other, other, one)
