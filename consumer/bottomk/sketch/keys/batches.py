"""The front of `Sketch.update`: batches of keys from an iterable, an array or an Arrow column."""

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.arrow import BOOL8, holds_keys, key_batches_of
from bottomk.sketch.keys.arrow_interface import ArrowChunk, exports_arrow, open_column
from bottomk.sketch.keys.values import BATCH_ROWS, Batch, in_place, of_array, of_values
from bottomk.sketch.texts import bytes_of
from bottomk_kernels.core.jit import Words
from bottomk_kernels.sketching import text

_CHUNK = 1 << 16
# The kinds of array whose keys are made without Python objects, and so without the GIL.
_COMPILED_KINDS = "iufbmS"
_NOT_A_TABLE = (
    'update takes one column, not a table: pass table["user"], or for composite keys '
    'zip(table["user"], table["device"])'
)


class KeySource(NamedTuple):
    """`rows` is 0 unless their number is known and any thread may read them without the GIL.

    `batches` is called once, with the length of a run of integers if threads share them.
    """

    rows: int
    batches: Callable[[int | None], Iterator[Batch]]


def open_keys(keys: Any, hasher: Hasher) -> KeySource:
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
            return KeySource(operator.length_hint(keys), partial(_arrow_batches, column[1], hasher))
    if array is None:
        return KeySource(0, lambda _: _value_batches(iter(keys), hasher))
    rows = array.size if array.dtype.kind in _COMPILED_KINDS else 0
    return KeySource(rows, partial(_array_batches, array, hasher))


def _holds_pointers(column: object) -> bool:
    """Polars exports a column of Python objects as their addresses."""
    return str(getattr(column, "dtype", "")) == "Object"


def _arrow_batches(
    chunks: Iterator[ArrowChunk], hasher: Hasher, run: int | None
) -> Iterator[Batch]:
    for chunk in chunks:
        yield from key_batches_of(chunk, hasher, run)


def _value_batches(values: Iterator[Any], hasher: Hasher) -> Iterator[Batch]:
    while some := list(islice(values, _CHUNK)):
        yield of_values(some, hasher).packed


def _array_batches(keys: NDArray[Any], hasher: Hasher, run: int | None) -> Iterator[Batch]:
    if keys.dtype in (np.uint64, np.int64) and keys.flags.c_contiguous and keys.flags.aligned:
        yield from in_place(keys.view(np.uint64), run)
        return
    step = BATCH_ROWS if keys.dtype.kind in "iuS" else _CHUNK
    for start in range(0, keys.size, step):
        yield partial(_array_keys, keys[start : start + step], hasher)


def _array_keys(values: NDArray[Any], hasher: Hasher) -> Words:
    if values.dtype.kind != "S":
        return of_array(values, hasher).packed()
    data, keys = bytes_of(values), np.empty(values.size, np.uint64)
    return keys[: text.padded_keys(hasher.tables, data, values.itemsize, keys)]
