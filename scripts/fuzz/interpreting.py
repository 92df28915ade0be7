"""Runs the scanning kernels as Python, so that the fuzzer sees their branches."""

from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba.core.extending import _Intrinsic

from bottomk_kernels.parsing import (
    avro_scan,
    csv_scan,
    json_arrays,
    json_scan,
    json_split,
    json_values,
    log_scan,
    protobuf_scan,
    schema_steps,
)

_MODULES = (
    csv_scan,
    json_split,
    json_scan,
    json_arrays,
    json_values,
    log_scan,
    avro_scan,
    protobuf_scan,
    schema_steps,
)


def _compiled(step: Any) -> Callable[..., Any]:
    """Python cannot call an intrinsic or an inlined step, but it can call a kernel that does."""
    return numba.njit(lambda *given: step(*given))


def _with_records(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel reads the fields of a structured array as attributes."""

    def converted(value: Any) -> Any:
        is_table = isinstance(value, np.ndarray) and value.dtype.names
        return value.view(np.recarray) if is_table else value

    return lambda *given: kernel(*map(converted, given))


def interpret_kernels() -> Iterator[Callable[..., Any]]:
    """Put the kernels' Python functions in their place, and yield those."""
    np.seterr(over="ignore")
    own = {module.__name__ for module in _MODULES}
    for module in _MODULES:
        for name, value in list(vars(module).items()):
            function = getattr(value, "py_func", None)
            if function and function.__module__ in own:
                setattr(module, name, _with_records(function))
                if function.__module__ == module.__name__:
                    yield function
            elif function or isinstance(value, _Intrinsic):
                setattr(module, name, _compiled(value))
            elif name == "wide":
                # Compiled, a word of 2^63 or more wraps round. A Python integer would raise.
                setattr(module, name, lambda number: np.array(number).astype(np.int64)[()])
