"""The front of `Sketch.update`: batches of keys from an iterable, an array or an Arrow column."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.arrow import BOOL8, holds_keys, key_batches_of
from bottomk.sketch.keys.arrow_interface import exports_arrow, open_column
from bottomk.sketch.keys.values import of_array, of_values
from bottomk.sketch.texts import bytes_of
from bottomk_kernels.core.jit import Words
from bottomk_kernels.sketching import text

_CHUNK = 1 << 16
_ARRAY_CHUNK = 1 << 19
_NOT_A_TABLE = (
    'update takes one column, not a table: pass table["user"], or for composite keys '
    'zip(table["user"], table["device"])'
)


def key_batches(keys: Any, hasher: Hasher) -> Iterator[Words]:
    """A batch may be the caller's own memory, and is valid until the next is asked for."""
    if isinstance(keys, str | bytes | bytearray):
        raise TypeError("update takes a collection of keys; use add for a single key")
    if hasattr(type(keys), "columns"):
        raise TypeError(_NOT_A_TABLE)
    if isinstance(keys, np.ma.MaskedArray):
        keys = keys.compressed()
    is_numpy = isinstance(getattr(keys, "dtype", None), np.dtype) and hasattr(keys, "__array__")
    array = np.asarray(keys).reshape(-1) if is_numpy else None
    # Arrow would give mixed objects one type, but it leaves texts as they are.
    if exports_arrow(keys) and (array is None or (array.size and type(array[0]) is str)):
        column = None
        # pandas exports only if pyarrow is there, and only what pyarrow can hold.
        with suppress(ImportError, TypeError, ValueError, NotImplementedError, OverflowError):
            column = None if _holds_pointers(keys) else open_column(keys)
        if column and column[0].format == "+s":
            raise TypeError(_NOT_A_TABLE)
        # What pandas holds as bool8 has always been counted as the True and False that it gives.
        is_bools = column and column[0].extension == BOOL8 and hasattr(keys, "dtype")
        if column and holds_keys(column[0]) and not is_bools:
            return (batch for chunk in column[1] for batch in key_batches_of(chunk, hasher))
    return _value_batches(iter(keys), hasher) if array is None else _array_batches(array, hasher)


def _holds_pointers(column: object) -> bool:
    """Polars exports a column of Python objects as their addresses."""
    return str(getattr(column, "dtype", "")) == "Object"


def _value_batches(values: Iterator[Any], hasher: Hasher) -> Iterator[Words]:
    while some := list(islice(values, _CHUNK)):
        yield of_values(some, hasher).packed()


def _array_batches(keys: NDArray[Any], hasher: Hasher) -> Iterator[Words]:
    kind = keys.dtype.kind
    if keys.dtype in (np.uint64, np.int64) and keys.flags.c_contiguous and keys.flags.aligned:
        yield keys.view(np.uint64)
        return
    step = _ARRAY_CHUNK if kind in "iuS" else _CHUNK
    for start in range(0, keys.size, step):
        chunk = keys[start : start + step]
        yield _padded_keys(chunk, hasher) if kind == "S" else of_array(chunk, hasher).packed()


def _padded_keys(cells: NDArray[np.bytes_], hasher: Hasher) -> Words:
    data, keys = bytes_of(cells), np.empty(cells.size, np.uint64)
    return keys[: text.padded_keys(hasher.tables, data, cells.itemsize, keys)]
