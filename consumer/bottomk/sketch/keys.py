"""What is the same key.

Every value has one canonical text, and equal texts are one key. A text that spells a 64-bit
integer is that integer's bit pattern; any other goes through the string hash. The empty text is
no key.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple, Self
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from bottomk_kernels import text
from bottomk_kernels.jit import Bytes, Ints, Words, frozen

from .hashing import Hasher

_CHUNK = 1 << 16
_ARRAY_CHUNK = 1 << 22
MAX_DIGITS = 4000


class Texts(NamedTuple):
    """Many texts in one buffer: text i is data[starts[i] : ends[i]]."""

    data: Bytes
    starts: Ints
    ends: Ints

    @classmethod
    def pack(cls, texts: Sequence[bytes]) -> Self:
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        ends = np.cumsum(lengths)
        return cls(np.frombuffer(b"".join(texts), np.uint8), ends - lengths, ends)

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> Self:
        """The canonical texts of scalar values. Raises TypeError for any other."""
        kinds = set(map(type, values))
        if kinds == {bytes}:
            return cls.pack(values)
        if kinds == {str} and (joined := "".join(values)).isascii():
            lengths = np.fromiter(map(len, values), np.int64, len(values))
            ends = np.cumsum(lengths)
            return cls(np.frombuffer(joined.encode(), np.uint8), ends - lengths, ends)
        return cls.pack(list(map(canonical_text, values)))

    @property
    def size(self) -> int:
        return self.starts.size

    @property
    def present(self) -> NDArray[np.bool_]:
        return self.ends > self.starts

    def take(self, rows: NDArray[Any] | slice) -> "Texts":
        return Texts(self.data, self.starts[rows], self.ends[rows])

    def tolist(self) -> list[bytes]:
        view = self.data.data
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [view[start:end].tobytes() for start, end in spans]

    def keys(self, hasher: Hasher) -> Words:
        keys = np.empty(self.size, np.uint64)
        text.text_keys(hasher.tables, *self, keys)
        return keys


def canonical_text(value: object) -> bytes:
    match value:
        case str():
            return value.encode(errors="surrogatepass")
        case None:
            return b""
        case bool() | np.bool_():
            return b"true" if value else b"false"
        case int() | np.integer():
            return b"%d" % int(value)
        case bytes() | bytearray() | memoryview():
            return bytes(value)
        case float() | np.floating():
            if math.isfinite(value) and value == int(value):
                return b"%d" % int(value)
            return _decimal_text(Decimal(str(value)))
        case Decimal():
            return _decimal_text(value)
        case UUID():
            return str(value).encode()
    raise TypeError(f"a key must be an int, a str or bytes, not {type(value).__name__}")


def _decimal_text(number: Decimal) -> bytes:
    if number.is_nan():
        return b""
    if not number:
        return b"0"
    if number.is_infinite() or abs(number.adjusted()) > MAX_DIGITS:
        return str(number).encode()
    digits = format(number, "f")
    return (digits.rstrip("0").rstrip(".") if "." in digits else digits).encode()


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
    step = _ARRAY_CHUNK if kind in "iu" else _CHUNK
    for start in range(0, keys.size, step):
        chunk = keys[start : start + step]
        if kind in "iu":
            yield chunk.astype(np.uint64)
        elif kind == "S":
            yield _present_keys(_fixed_width_texts(chunk), hasher)
        else:
            yield _value_keys(list(chunk) if kind == "f" else chunk.tolist(), hasher)


def _fixed_width_texts(cells: NDArray[np.bytes_]) -> Texts:
    data = frozen(np.ascontiguousarray(cells).view(np.uint8))
    starts = np.arange(0, data.size, cells.itemsize)
    ends = np.empty_like(starts)
    text.padded_ends(data, starts, cells.itemsize, ends)
    return Texts(data, starts, ends)


def _value_keys(values: list[Any], hasher: Hasher) -> Words:
    if set(map(type, values)) == {int}:
        try:
            return np.array(values, np.int64 if min(values) < 0 else np.uint64).view(np.uint64)
        except OverflowError:
            pass
    return _present_keys(Texts.of_values(values), hasher)


def _present_keys(texts: Texts, hasher: Hasher) -> Words:
    present = texts.present
    return (texts if present.all() else texts.take(present)).keys(hasher)
