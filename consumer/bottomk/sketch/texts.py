"""Canonical texts, which decide what is the same key, and `Texts`, a column of them.

Every value has one canonical text, and equal texts are one key. A text that spells a 64-bit
integer is that integer's bit pattern; any other goes through the string hash. The empty text is
no key.
"""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple, Self
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Words, frozen
from bottomk_kernels.sketching import spans, text

_MAX_DIGITS, _TIME_BYTES = 4000, 40
# By name, since pandas need not be installed.
_MISSING_TYPES = {"NAType", "NaTType", "MaskedConstant"}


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

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.frombuffer(b"", np.uint8), np.zeros(size, np.int64), np.zeros(size, np.int64))

    @classmethod
    def repeated(cls, text: bytes, size: int) -> Self:
        starts = np.zeros(size, np.int64)
        return cls(np.frombuffer(text, np.uint8), starts, starts + len(text))

    @classmethod
    def of_rows(cls, rows: NDArray[Any]) -> Self:
        """The bytes of each element of an array."""
        data = bytes_of(rows)
        starts = np.arange(0, data.size, rows.itemsize)
        return cls(data, starts, starts + rows.itemsize)

    @classmethod
    def joined(cls, parts: Sequence["Texts"], length_bytes: Sequence[int]) -> Self:
        """Row by row, the parts one after another, each behind its length in so many bytes."""
        lengths = sum((part.lengths for part in parts[1:]), parts[0].lengths + sum(length_bytes))
        starts = np.cumsum(lengths) - lengths
        data, cursors = np.empty(int(lengths.sum()), np.uint8), starts.copy()
        for part, width in zip(parts, length_bytes, strict=True):
            spans.append_texts(*part, width, data, cursors)
        return cls(frozen(data), starts, cursors)

    @property
    def lengths(self) -> Ints:
        return self.ends - self.starts

    @property
    def size(self) -> int:
        return self.starts.size

    @property
    def present(self) -> Flags:
        return self.ends > self.starts

    def take(self, rows: NDArray[Any] | slice) -> "Texts":
        return Texts(self.data, self.starts[rows], self.ends[rows])

    def emptied(self, flags: Flags) -> "Texts":
        return Texts(self.data, self.starts, np.where(flags, self.starts, self.ends))

    def tolist(self) -> list[bytes]:
        view = self.data.data
        bounds = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [view[start:end].tobytes() for start, end in bounds]

    def packed(self) -> "Texts":
        """The same texts in a buffer of their own, back to back."""
        return Texts.joined([self], [0])

    def patched(self, rows: Ints, texts: "Texts") -> "Texts":
        """A copy in which `texts` take the place of some rows."""
        own = self.packed()
        own.starts[rows], own.ends[rows] = texts.starts + own.data.size, texts.ends + own.data.size
        return Texts(frozen(np.concatenate([own.data, texts.data])), own.starts, own.ends)

    def equal_to(self, other: bytes) -> Flags:
        equal = np.empty(self.size, np.bool_)
        text.equals_text(*self, np.frombuffer(other, np.uint8), equal)
        return equal

    def keys(self, hasher: Hasher) -> Words:
        keys = np.empty(self.size, np.uint64)
        text.text_keys(hasher.tables, *self, keys)
        return keys


def bytes_of(array: NDArray[Any]) -> Bytes:
    return frozen(np.ascontiguousarray(array).view(np.uint8))


def canonical_text(value: Any) -> bytes:
    """The text of any scalar, from a record or from Python. Raises TypeError for anything else.

    This is the definition. The kernels in `spelling` write the same texts for whole columns.
    """
    return _speller_of(value.__class__)(value)


@lru_cache(maxsize=256)
def _speller_of(kind: Any) -> Callable[[Any], bytes]:
    kind = type(None) if kind.__name__ in _MISSING_TYPES else kind
    return next((spell for bases, spell in _SPELLERS if issubclass(kind, bases)), _refuse)


def _refuse(value: object) -> bytes:
    kinds = "a number, a str, bytes, a date, a time, a duration, a UUID or a tuple of these"
    raise TypeError(f"a key must be {kinds}, not {type(value).__name__}")


def duration_ticks(durations: NDArray[Any]) -> Ints:
    """A duration is the count of its unit, as Parquet stores it. No unit is above a second."""
    unit = np.datetime_data(durations.dtype)[0]
    unit = "s" if unit in ("Y", "M", "W", "D", "h", "m", "generic") else unit
    return durations.astype(f"m8[{unit}]").astype(np.int64)


def time_texts(times: NDArray[Any], is_utc: bool = False, has_date: bool = True) -> Texts:
    """Spells times as `isoformat` does, with no fraction or one of 6 or 9 digits. NaT is empty."""
    unit = np.datetime_data(times.dtype)[0]
    if unit in ("Y", "M", "W", "D", "generic"):
        spelled = times.astype("M8[D]").astype("S")
    else:
        spelled = times.astype("M8[s]").astype(f"S{_TIME_BYTES}")
        for coarse, fine in ("s", "us"), ("us", "ns"):
            if np.can_cast(times.dtype, f"M8[{coarse}]"):
                break
            rows = np.flatnonzero(times != times.astype(f"M8[{coarse}]"))
            spelled[rows] = times[rows].astype(f"M8[{fine}]").astype("S")
    if is_utc:
        spelled = np.strings.add(spelled, b"+00:00")
    data, starts, _ = Texts.of_rows(spelled)
    ends = starts + np.strings.str_len(spelled)
    starts = starts if has_date else starts + len("1970-01-01T")
    return Texts(data, starts, np.where(np.isnat(times), starts, ends))


def _decimal_text(number: Decimal) -> bytes:
    if number.is_nan():
        return b""
    if not number:
        return b"0"
    if number.is_infinite() or abs(number.adjusted()) > _MAX_DIGITS:
        return str(number).encode()
    digits = format(number, "f")
    return (digits.rstrip("0").rstrip(".") if "." in digits else digits).encode()


def _float_text(value: Any) -> bytes:
    if math.isfinite(value) and value == int(value):
        return b"%d" % int(value)
    return _decimal_text(Decimal(str(value)))


def _datetime_text(value: datetime) -> bytes:
    return (value if value.utcoffset() is None else value.astimezone(UTC)).isoformat().encode()


def _duration_text(value: Any) -> bytes:
    if isinstance(value, timedelta):
        # That of pandas has a unit of its own.
        if not hasattr(value, "asm8"):
            return b"%d" % (value // timedelta(microseconds=1))
        value = value.asm8
    return b"" if np.isnat(value) else b"%d" % duration_ticks(np.array(value)).item()


# A bool is an int, a datetime is a date and numpy's duration is an integer, so the order matters.
_SPELLERS: list[tuple[Any, Callable[[Any], bytes]]] = [
    (str, lambda value: value.encode(errors="surrogatepass")),
    (type(None), lambda _: b""),
    (bool | np.bool_, lambda value: b"true" if value else b"false"),
    (timedelta | np.timedelta64, _duration_text),
    (int | np.integer, lambda value: b"%d" % int(value)),
    (bytes | bytearray | memoryview, bytes),
    (float | np.floating, _float_text),
    (Decimal, _decimal_text),
    (UUID, lambda value: str(value).encode()),
    (datetime, _datetime_text),
    (date | time, lambda value: value.isoformat().encode()),
    (np.datetime64, lambda value: time_texts(np.array([value])).tolist()[0]),
]
