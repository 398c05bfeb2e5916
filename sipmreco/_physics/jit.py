"""Compiling kernels with numba, with a cache that is never stale and never required."""

import contextlib
import functools
import gc
import hashlib
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Marks = NDArray[np.bool_]
Records = NDArray[np.void]
Record = Any
"""One row of a structured array; inside a kernel its fields are attributes."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
# Inlining leaves one copy of each subroutine, so fresh and cached code round alike.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "forceinline": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    folder = _cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return cast(_Function, numba.njit(**_OPTIONS)(function))
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # numba reads this while it decorates
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    compile_alone = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _turn(folder, function.__name__), _no_garbage_collection():
            try:
                return compile_alone(signature)
            except OSError:  # the cache is full or gone; by now the code is in memory
                return compile_alone(signature)

    dispatcher.compile = compile_in_turn
    return cast(_Function, dispatcher)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes so many objects that looking through them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _turn(folder: Path, name: str) -> Iterator[None]:
    """Let one of many jobs on a cold cache compile a kernel, while the others wait to load it."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            if not any(folder.glob(f"*/*.{name}-*.nbc")):
                import fcntl

                _say_that_it_compiles()
                lock = held.enter_context((folder / f"{name}.lock").open("w"))
                for _ in range(1200):  # a job that hangs must not stop the others for good
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.1)
        yield


class _ForInlining(Compiler):  # type: ignore[misc]
    """Leaves optimisation and machine code to the kernel that a subroutine ends up in.

    This saves a third of a first run's time. It reaches into numba, so other versions go without.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def keep_for_linking() -> None:
            library._shared_module = library._final_module.clone()
            for module, linkage in (
                (library._shared_module, "linkonce_odr"),
                (library._final_module, "available_externally"),
            ):
                for defined in module.functions:
                    if not defined.is_declaration and defined.linkage.name != "internal":
                        defined.linkage = linkage

        if numba.__version__.startswith("0.68."):
            layout = library.codegen._data_layout
            library._optimize_final_module = keep_for_linking
            library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
            self.state.library = library
        return super().compile_extra(function)


def subroutine(function: _Function, *, reorder: bool = True) -> _Function:
    """Compile a function that only kernels call. It must not allocate arrays.

    Without reference counting, passing arrays to it costs nothing.
    """
    options = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options |= {"pipeline_class": _ForInlining}
    options |= {} if reorder else {"fastmath": {"contract"}}
    return cast(_Function, numba.njit(**options)(function))


ordered_subroutine = functools.partial(subroutine, reorder=False)
"""For arithmetic that is grouped by hand."""


@functools.cache
def _say_that_it_compiles() -> None:
    logging.getLogger("sipmreco").info("compiling for this machine; later runs start sooner")


@functools.cache
def _cache_folder() -> Path | None:
    name = _fingerprint()
    for parent in _cache_parents():
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is run, so another user's folder is not trusted.
            if hasattr(os, "getuid") and parent.stat().st_uid != os.getuid():
                continue
            (parent / name).mkdir(exist_ok=True)
            with tempfile.TemporaryFile(dir=parent / name, buffering=0) as probe:
                probe.write(bytes(4096))
        except OSError:
            continue
        return parent / name
    return None


def _cache_parents() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if folder := os.environ.get(variable):
            yield Path(folder, "sipmreco")
    if (home := os.environ.get("HOME")) and os.path.isdir(home):  # noqa: PTH112 - never raises
        yield Path(home, ".cache", "sipmreco")
    try:
        temporary = tempfile.gettempdir()
    except OSError:
        return
    yield Path(temporary, f"sipmreco-{os.getuid() if hasattr(os, 'getuid') else 'cache'}")


def _fingerprint() -> str:
    """Changes with any kernel's source: numba misses changes to a callee in another file."""
    here = Path(__file__).parent
    processor = llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {processor}".encode())
    for path in (here.parent / "_flags.py", *sorted(here.rglob("*.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
