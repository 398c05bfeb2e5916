"""numba's compiler, without the work that no kernel needs.

That is most of the time for which a first run waits. The classes here override methods of numba's.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.core.types.functions import BaseFunction
from numba.np.arrayobj import load_item

_NEEDLESS_PASSES = (
    "with_lifting",
    "inline_closure_likes",
    "inline_overloads",
    "nopython_rewrites",  # fuses array expressions
    "dead_branch_prune",  # LLVM does that
    "annotate_types",  # for `inspect_types`
)


class _Lower(Lower):  # type: ignore[misc]
    """Writes fewer LLVM instructions for the two commonest operations."""

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:  # else a variable holds no reference that must be given back
            super().delvar(name)

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        index_kind = self.typeof(index.name)
        is_plain = isinstance(kind, types.Array) and kind.ndim == 1 and kind.is_contig
        is_counted_or_checked = self.context.enable_nrt or self.context.enable_boundscheck
        if not (is_plain and isinstance(index_kind, types.Integer)) or is_counted_or_checked:
            return super().lower_getitem(result, expr, array, index, signature)
        builder = self.builder
        model = self.context.data_model_manager[kind]
        parts = self.loadvar(array.name)
        place = self.context.cast(builder, self.loadvar(index.name), index_kind, types.intp)
        if index_kind.signed:  # a negative index counts from the end
            from_end = builder.add(place, model.get(builder, parts, "nitems"))
            place = builder.select(builder.icmp_signed("<", place, place.type(0)), from_end, place)
        address = builder.gep(model.get(builder, parts, "data"), [place])
        item = load_item(self.context, builder, kind, address)
        return self.context.cast(builder, item, kind.dtype, result)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "sipmreco_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> Any:
        """Also forget the types of all variables, which the garbage collector would go through."""
        has_changed = super().run_pass(state)
        state.calltypes.clear()
        state.typemap.clear()
        return has_changed


class PlainCompiler(CompilerBase):  # type: ignore[misc]
    """numba's compiler without the passes for what no kernel contains."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


@contextlib.contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """A `with` block in which an attribute of the `owner` has another `value`."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextlib.contextmanager
def remembering_answers() -> Iterator[None]:
    """A `with` block in which numba answers each question about types only once.

    It asks the same few thousands of times. The caller must hold numba's lock.
    """
    context = cpu_target.target_context
    with (
        replaced(BaseFunction, "get_call_type", _once_for_each_call(BaseFunction.get_call_type)),
        replaced(context, "get_abi_sizeof", functools.cache(context.get_abi_sizeof)),
    ):
        yield


def _once_for_each_call(find_signature: Callable[..., Any]) -> Callable[..., Any]:
    """numba's search for the signature of a call, made only once for the same types."""
    signatures: dict[Any, Any] = {}

    def find_once(function: Any, context: Any, kinds: Any, named_kinds: Any) -> Any:
        if named_kinds or not all(isinstance(kind, types.Type) for kind in kinds):
            return find_signature(function, context, kinds, named_kinds)
        key = (function, *kinds)
        if key not in signatures:
            signatures[key] = find_signature(function, context, kinds, named_kinds)
        return signatures[key]

    return find_once
