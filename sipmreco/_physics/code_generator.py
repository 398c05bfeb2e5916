"""What turns the kernels into machine code, apart from what numba does for the user's own code.

numba has one code generator for a whole process, which it sets up for this very machine. The
kernels have their own, so that they also run on other machines, and compile in half the time.
The classes here override methods of numba's `codegen` module.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

COMMON_CPU = "x86-64-v3"
"""Servers have had these instructions since about 2015."""
_COMMON_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
_NEEDLESS = ("with_lifting", "inline_closure_likes", "nopython_rewrites", "inline_overloads")
"""The passes for `with` blocks, closures, fused array expressions and inlined overloads."""


@functools.cache
def processor_name() -> str:
    """`COMMON_CPU`, unless this machine lacks its instructions or the user has chosen for numba."""
    if _may_use_common_cpu():
        return COMMON_CPU
    return str(numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name())


@functools.cache
def _may_use_common_cpu() -> bool:
    config = numba.config
    if config.CPU_NAME is not None or config.CPU_FEATURES is not None or not config.ENABLE_AVX:
        return False
    try:
        features = llvmlite.binding.get_host_cpu_features()
    except RuntimeError:  # LLVM does not know this machine's features
        return False
    return all(map(features.get, _COMMON_FEATURES))


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """The code of one function, with all that it calls.

    numba would optimise each subroutine and turn it into machine code, and do so again within each
    of its callers. Here that is done only once, for the kernel that Python calls.
    """

    def _is_subroutine(self) -> bool:
        """Whether this comes from a Python function, but has no wrapper for Python to call."""
        names = [function.name for function in self.get_defined_functions()]
        is_from_python = any(name.startswith("_ZN") for name in names)
        return is_from_python and not any(name.startswith("_ZN7cpython") for name in names)

    def _optimize_functions(self, module: llvmlite.binding.ModuleRef) -> None:
        """Tidy up each function a little. The real work is done on the whole kernel."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self._is_subroutine():
            return
        # Each kernel keeps its own subroutines, so it rounds alike whichever were loaded before it.
        for function in self.get_defined_functions():
            if function.linkage == llvmlite.binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_subroutine():
            self._finalized = True
        else:
            super()._finalize_final_module()


class _Generator(JITCPUCodegen):  # type: ignore[misc]
    """Generates code for `processor_name`."""

    _library_class = _Library

    def _get_host_cpu_name(self) -> str:
        return processor_name()

    def _get_host_cpu_features(self) -> str:
        return "" if _may_use_common_cpu() else str(super()._get_host_cpu_features())

    def set_env(self, env_name: str, env: object) -> None:
        if self._engine.get_global_value_address(env_name):  # a subroutine has no machine code
            super().set_env(env_name, env)


class PlainCompiler(CompilerBase):  # type: ignore[misc]
    """numba's compiler without the passes for what no kernel contains."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


@functools.cache
def _generator() -> _Generator:
    return _Generator("sipmreco.kernels")


@contextlib.contextmanager
def generating_kernels() -> Iterator[None]:
    """A `with` block in which numba compiles and loads code for `processor_name`.

    It holds numba's lock, so no other thread compiles meanwhile.
    """
    with global_compiler_lock:
        context = cpu_target.target_context
        users_generator = context._internal_codegen
        context._internal_codegen = _generator()
        try:
            yield
        finally:
            context._internal_codegen = users_generator
