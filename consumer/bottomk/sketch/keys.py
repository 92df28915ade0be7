"""Whatever a caller hands to Sketch.update, as 64-bit keys."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts
from bottomk_kernels import text
from bottomk_kernels.jit import Words, frozen

_CHUNK = 1 << 16
_ARRAY_CHUNK = 1 << 19


def key_batches(keys: Iterable[Any], hasher: Hasher) -> Iterator[Words]:
    """Any collection of keys as 64-bit keys, a bounded batch at a time."""
    if isinstance(keys, str | bytes | bytearray):
        raise TypeError("update takes a collection of keys; wrap a single key in a list")
    if isinstance(keys, np.ma.MaskedArray):
        keys = keys.compressed()
    if isinstance(keys, np.ndarray):
        yield from _array_batches(keys.reshape(-1), hasher)
        return
    remaining = iter(keys)
    while values := list(islice(remaining, _CHUNK)):
        yield _value_keys(values, hasher)


def _array_batches(keys: NDArray[Any], hasher: Hasher) -> Iterator[Words]:
    kind = keys.dtype.kind
    if kind in "mM":
        raise TypeError(f"a key must be an int, a str or bytes, not {keys.dtype}")
    if keys.dtype in (np.uint64, np.int64) and keys.flags.c_contiguous and keys.flags.aligned:
        yield keys.view(np.uint64)
        return
    step = _ARRAY_CHUNK if kind in "iuS" else _CHUNK
    for start in range(0, keys.size, step):
        chunk = keys[start : start + step]
        if kind in "iu":
            yield chunk.astype(np.uint64)
        elif kind == "S":
            yield _fixed_width_keys(chunk, hasher)
        else:
            yield _value_keys(list(chunk) if kind == "f" else chunk.tolist(), hasher)


def _fixed_width_keys(cells: NDArray[np.bytes_], hasher: Hasher) -> Words:
    data, keys = frozen(np.ascontiguousarray(cells).view(np.uint8)), np.empty(cells.size, np.uint64)
    return keys[: text.padded_keys(hasher.tables, data, cells.itemsize, keys)]


def _value_keys(values: list[Any], hasher: Hasher) -> Words:
    if set(map(type, values)) == {int}:
        try:
            return np.array(values, np.int64 if min(values) < 0 else np.uint64).view(np.uint64)
        except OverflowError:
            pass
    texts = Texts.of_values(values)
    present = texts.present
    return (texts if present.all() else texts.take(present)).keys(hasher)
