"""Compiling kernels with numba. The cache on disk is never required."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.types.misc import unliteral
from numba.extending import register_jitable
from numpy.typing import NDArray

from sipmreco._physics import kernel_cache
from sipmreco._physics.code_generator import generating_kernels
from sipmreco._physics.plain_compiler import PlainCompiler, remembering_answers

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Marks = NDArray[np.bool_]
Records = NDArray[np.void]
"""A structured array: a table with named fields."""
Record = Any
"""One row of a structured array; inside a kernel its fields are attributes."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without reference counting, passing an array on costs nothing
    "pipeline_class": PlainCompiler,
}


def kernel(function: _Function, *, allocates: bool = False) -> _Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    It can make arrays only with `allocates`, for which it counts their references.
    """
    options = _OPTIONS | {"_nrt": allocates}
    folder = kernel_cache.cache_folder()
    if numba.config.DISABLE_JIT:
        return cast(_Function, _as_plain_python(function))
    if folder:
        dispatcher = _cached_dispatcher(function, options)
    else:
        dispatcher = numba.njit(**options)(function)
    compile_alone = dispatcher.compile
    module = function.__module__.rpartition(".")[2]
    name = f"{module}.{function.__name__}"
    made_sound = kernel_cache.Entry(folder, name).made_sound if folder else contextlib.nullcontext

    def compile_in_turn(signature: Any) -> Any:
        """Load or compile the kernel, while other threads and jobs wait for it."""
        with generating_kernels(), remembering_answers(), made_sound(), _no_garbage_collection():
            try:
                return compile_alone(signature)
            except OSError:  # the cache is full or gone; by now the code is in memory
                return compile_alone(signature)

    # Python keeps its frames in pieces of 16 kB, and gets one from the system whenever a call
    # crosses their edge. The compiler does that 100,000 times. A huge frame starts a large piece.
    compile_in_turn.__code__ = compile_in_turn.__code__.replace(co_stacksize=2**16)
    dispatcher.compile = compile_in_turn
    return cast(_Function, dispatcher)


allocating_kernel = functools.partial(kernel, allocates=True)


def _cached_dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """numba's wrapper of a function, with its files where `kernel_cache` says."""
    users_locators = numba.config.CACHE_LOCATOR_CLASSES  # numba reads this while it decorates
    numba.config.CACHE_LOCATOR_CLASSES = f"{kernel_cache.__name__}.Locator"
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = users_locators


def _as_plain_python(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel so that it runs uncompiled, for a debugger.

    As in compiled code, the fields of records can be read as attributes, and arithmetic never
    warns.
    """

    def with_attributes(value: Any) -> Any:
        """A view of a structured array, also within a named tuple, with fields as attributes."""
        if isinstance(value, np.ndarray) and value.dtype.names:
            return value.view((np.record, value.dtype))
        return value._make(map(with_attributes, value)) if hasattr(value, "_make") else value

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(with_attributes, arguments))

    return call


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Switch Python's garbage collector off within a `with` block.

    Compiling makes so many objects that looking through them takes a tenth of its time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def subroutine(function: _Function, *, reorder: bool = True) -> _Function:
    """Compile a function that only kernels call. It must not allocate arrays.

    With `reorder`, the compiler may change the order of its sums and products.
    """
    options = _OPTIONS | {"no_cpython_wrapper": True}
    if not reorder:
        options["fastmath"] = {"contract"}
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        _ignore_constants(dispatcher)
    return cast(_Function, dispatcher)


def _ignore_constants(dispatcher: Any) -> None:
    """Keep numba from compiling a copy of a subroutine for each constant that a caller passes."""
    template_for = dispatcher.get_call_template

    def template_for_any_value(types: Any, named_types: Any) -> Any:
        plain_named = {name: unliteral(kind) for name, kind in named_types.items()}
        return template_for(tuple(map(unliteral, types)), plain_named)

    dispatcher.get_call_template = template_for_any_value


ordered_subroutine = functools.partial(subroutine, reorder=False)
"""For arithmetic that is grouped by hand, or must round alike wherever it is called."""


def subroutine_or_python(function: _Function) -> _Function:
    """Let kernels call a function as a subroutine, while Python still calls it uncompiled."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))
