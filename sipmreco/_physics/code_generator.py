"""What turns the kernels into machine code, apart from what numba does for the user's own code.

numba has one code generator for a whole process, which it sets up for this very machine. The
kernels have their own, so that they also run on other machines, and compile in half the time.
The classes here override methods of numba's `codegen` module.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from sipmreco._physics.plain_compiler import replaced

COMMON_CPU = "x86-64-v3"
"""Servers have had these instructions since about 2015."""
_COMMON_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")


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

    numba would link each subroutine with all that it calls, optimise it and turn it into machine
    code, and do so again within each of its callers. Here that is done only once, for the kernel
    that Python calls.
    """

    _linking_libraries: list[Any]
    _callees: Sequence[Any] = ()
    """The libraries that it calls, directly or not."""
    _exported: Sequence[str] = ()
    """For a kernel, the names of its own functions."""

    def finalize(self) -> None:
        callees = list(self._linking_libraries)
        for library in self._linking_libraries:
            callees += getattr(library, "_callees", ())
        self._callees = list(dict.fromkeys(callees))
        self._linking_libraries = []
        if not self._is_subroutine():
            self._exported = [function.name for function in self.get_defined_functions()]
            self._link_callees(self._final_module)
        super().finalize()

    def _link_callees(self, module: llvmlite.binding.ModuleRef) -> None:
        """Add each callee to the `module` once."""
        others = []
        for library in self._callees:
            if isinstance(library, _Library) and library._is_subroutine():
                module.link_in(library._final_module, preserve=True)
            else:
                others.append(library)
        for library in others:  # of these, only what is already called gets linked
            module.link_in(library._get_module_for_linking(), preserve=True)

    def _get_module_for_linking(self) -> llvmlite.binding.ModuleRef:
        """The whole code, for the user's functions, with which numba shares some of its own."""
        if not self._is_subroutine():
            return super()._get_module_for_linking()
        module = self._final_module.clone()
        self._link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        return module

    def _is_subroutine(self) -> bool:
        """Whether this comes from a Python function, but has no wrapper for Python to call."""
        names = [function.name for function in self.get_defined_functions()]
        is_from_python = any(name.startswith("_ZN") for name in names)
        return is_from_python and not any(name.startswith("_ZN7cpython") for name in names)

    def _optimize_functions(self, module: llvmlite.binding.ModuleRef) -> None:
        """Move variables into registers. The real work is done on the whole kernel."""
        module.data_layout = self._codegen._data_layout
        passes = llvmlite.binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder())

    def _pass_builder(self) -> Any:
        """LLVM's usual optimisations, without unrolling, which takes long and gains little."""
        options = llvmlite.binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        options.loop_interleaving = False
        return llvmlite.binding.create_pass_builder(self._codegen._tm, options)

    def _optimize_final_module(self) -> None:
        if not self._exported:
            return
        # Each kernel keeps its own subroutines, so it rounds alike whichever were loaded before it.
        for function in self.get_defined_functions():
            if function.name not in self._exported:
                function.linkage = "internal"
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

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


@functools.cache
def _generator() -> _Generator:
    return _Generator("sipmreco.kernels")


@contextlib.contextmanager
def generating_kernels() -> Iterator[None]:
    """A `with` block in which numba compiles and loads code for `processor_name`.

    It holds numba's lock, so no other thread compiles meanwhile.
    """
    with (
        global_compiler_lock,
        replaced(cpu_target.target_context, "_internal_codegen", _generator()),
    ):
        yield
