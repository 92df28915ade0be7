"""How kernels are compiled."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from bottomk_kernels.core.cache import cache_for
from bottomk_kernels.core.pipeline import KERNEL_COMPILER, STEP_COMPILER

F = TypeVar("F", bound=Callable[..., Any])

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# A structured array. Numba reads its fields as attributes, which numpy's types cannot say.
Rows = Any
# How many bytes past the end of a record a parsing kernel may read.
READ_AHEAD = 80
# Numba compiles a callee anew for each integer literal and width; this makes them one type.
wide = cast(Callable[[Any], int], np.int64)


_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _step(function: F, **options: Any) -> F:
    options = _OPTIONS | {"no_cpython_wrapper": True} | options
    return cast(F, CPUDispatcher(function, {}, options, pipeline_class=STEP_COMPILER))


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, **options: Any) -> None:
        super().__init__(
            function, {}, _OPTIONS | {"nogil": True} | options, pipeline_class=KERNEL_COMPILER
        )
        self._cache = cache_for(function)
        self._own_options = options

    @cached_property
    def _as_step(self) -> Any:
        return _step(self.py_func, **self._own_options)

    @property
    def _numba_type_(self) -> Any:
        """Another kernel calls this one as a step, which needs no wrapper for Python."""
        return self._as_step._numba_type_


def kernel(function: F) -> F:
    """A kernel that allocates nothing, so it can do without atomic reference counts."""
    return cast(F, _Kernel(function))


def allocating_kernel(function: F) -> F:
    return cast(F, _Kernel(function, _nrt=True))


def inline(function: F) -> F:
    """A step that only kernels call, folded into each caller."""
    return _step(function, forceinline=True)


def callee(function: F) -> F:
    """A step that only kernels call, and that is too rare or too long to fold into each."""
    return _step(function)


def allocating_callee(function: F) -> F:
    return _step(function, _nrt=True)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Numba would compile a kernel twice for read-only and writable input."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned_words(size: int) -> Words:
    """Uninitialised words that start on a cache line, so that no vector load spans two."""
    words = np.empty(size + 7, np.uint64)
    skip = -words.ctypes.data % 64 // 8
    return words[skip : skip + size]
