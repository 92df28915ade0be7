"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bottomk_kernels.core.cache import with_cache
from bottomk_kernels.core.target import IS_TRIED_NUMBA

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


def _known_options(options: dict[str, bool]) -> dict[str, bool]:
    """Those of the undocumented options that this numba has. They only make kernels quicker."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _by_numba(function: Any, options: dict[str, Any], _as_step: object = None) -> Any:
    return numba.njit(function, **options)


def _compilers() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """For kernels and for steps: our quicker pipeline where it fits, and otherwise numba's own."""
    if IS_TRIED_NUMBA:
        with suppress(ImportError, AttributeError):
            from bottomk_kernels.core import pipeline

            return pipeline.Kernel, pipeline.step
    return _by_numba, _by_numba


_make_kernel, _make_step = _compilers()


def _options(allocates: bool, **undocumented: bool) -> dict[str, Any]:
    known = _known_options({"no_cfunc_wrapper": True, "_nrt": allocates, **undocumented})
    return {"error_model": "numpy", **known}


def _step(function: F, allocates: bool = False, **undocumented: bool) -> F:
    options = _options(allocates, no_cpython_wrapper=True, **undocumented)
    return cast(F, _make_step(function, options))


def _kernel(function: F, allocates: bool) -> F:
    options, as_step = _options(allocates) | {"nogil": True}, partial(_step, function, allocates)
    return cast(F, with_cache(_make_kernel(function, options, as_step)))


def kernel(function: F) -> F:
    """A kernel that allocates nothing, so it can do without atomic reference counts."""
    return _kernel(function, allocates=False)


def allocating_kernel(function: F) -> F:
    return _kernel(function, allocates=True)


def inline(function: F) -> F:
    """A step that only kernels call, folded into each caller."""
    return _step(function, forceinline=True)


def callee(function: F) -> F:
    """A step that only kernels call, and that is too rare or too long to fold into each."""
    return _step(function)


def allocating_callee(function: F) -> F:
    return _step(function, allocates=True)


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
