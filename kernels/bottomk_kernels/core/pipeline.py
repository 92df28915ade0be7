"""A compiler pipeline that gives each piece of a kernel to LLVM once.

Numba optimises every function three times and makes machine code for it, then does all that again
in each caller. Here a step stays as it was lowered, until the kernel that it ends up in is whole.
That reaches into numba, so `jit` uses it only with a version that it has been tried with.
"""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

# What is replaced or called below. If one is missing, this import fails and `jit` does without it.
_LEANED_ON = (
    JITCodeLibrary._optimize_functions,
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._finalize_final_module,
    JITCPUCodegen._module_pass_manager,
    JITCPUCodegen._library_class,
    Compiler.define_pipelines,
    Compiler.compile_extra,
    CPUDispatcher._numba_type_,
)
# For what kernels do not use: closures, `with`, and arithmetic on whole arrays.
_IDLE_PASSES = {"with_lifting", "inline_closure_likes", "nopython_rewrites", "inline_overloads"}
_call_type = types.Function.get_call_type


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        # The loops that gain from vectors are written with them.
        passes, builder = self._codegen._module_pass_manager(opt=2, loop_vectorize=False)
        passes.run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    """Code to link into others. It has no machine code, so nothing in it has an address."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def add_ir_module(self, module: Any) -> None:
        # Numba makes a wrapper for C around each of its own helpers.
        if module.name != "cfunc_wrapper":
            super().add_ir_module(module)

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0


class _CalleeLibrary(_StepLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _Compiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


@cache
def _integer_call_type(function: Any, context: Any, arguments: tuple[Any, ...]) -> Any:
    return _call_type(function, context, arguments, {})


def _remembered_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """Numba tries a dozen templates each time that it meets an operator, several times for each."""
    if keywords or not all(isinstance(each, types.Integer | types.Boolean) for each in arguments):
        return _call_type(function, context, arguments, keywords)
    return _integer_call_type(function, context, tuple(arguments))


class _KernelCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _KernelLibrary(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        # All that is compiled meanwhile is a step of this kernel, numba's own `min` and `max` too.
        # Numba's compiler lock keeps the code of other threads out.
        codegen._library_class = _StepLibrary
        types.Function.get_call_type = _remembered_call_type  # type: ignore[method-assign,assignment]
        try:
            return super().compile_extra(function)
        finally:
            del codegen._library_class, types.Function.get_call_type


class _StepCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        if not self.state.flags.forceinline:
            codegen = self.state.targetctx.codegen()
            self.state.library = _CalleeLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)


def step(function: Any, options: dict[str, Any]) -> Any:
    return numba.njit(function, pipeline_class=_StepCompiler, **options)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, options: dict[str, Any], as_step: Callable[[], Any]) -> None:
        super().__init__(
            function, {}, {"nopython": True, **options}, pipeline_class=_KernelCompiler
        )
        self._as_step = cache(as_step)

    @property
    def _numba_type_(self) -> Any:
        """Another kernel calls this one as a step, which needs no wrapper for Python."""
        return self._as_step()._numba_type_
