"""The 64-bit keys of Python values and numpy arrays, one for each row."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts, canonical_text, not_a_key
from bottomk_kernels.core.jit import Flags, Words
from bottomk_kernels.sketching import polynomial

# By name, since pandas need not be installed.
_MISSING_TYPES = {"NAType", "NaTType", "MaskedConstant"}
_PLAIN_TYPES = {str, bytes, int, float, bool, type(None)}
_TIME_BYTES = 40


class Keyed(NamedTuple):
    """A row that is not `present` has no key. None means that all are."""

    keys: Words
    present: Flags | None = None

    def where(self, valid: Flags | None) -> "Keyed":
        if valid is None:
            return self
        return Keyed(self.keys, valid if self.present is None else valid & self.present)

    def take(self, rows: NDArray[Any]) -> "Keyed":
        return Keyed(self.keys[rows], None if self.present is None else self.present[rows])

    def packed(self) -> Words:
        return self.keys if self.present is None or self.present.all() else self.keys[self.present]


def of_texts(texts: Texts, hasher: Hasher) -> Keyed:
    return Keyed(texts.keys(hasher), texts.present)


def combined(parts: Sequence[Words], hasher: Hasher) -> Words:
    """Returns the composite key of each row. That of one field is the field's own key."""
    if len(parts) == 1:
        return parts[0]
    keys = np.empty(parts[0].size, np.uint64)
    polynomial.composite_keys(hasher.tables, np.array(parts), keys)
    return keys


def of_values(values: Sequence[Any], hasher: Hasher) -> Keyed:
    kinds = set(map(type, values))
    if any(issubclass(kind, tuple) for kind in kinds):
        return _of_tuples(values, hasher)
    return _of_scalars(values, kinds, hasher)


def _of_scalars(values: Sequence[Any], kinds: set[type], hasher: Hasher) -> Keyed:
    if kinds == {int}:
        try:
            kind = np.int64 if min(values) < 0 else np.uint64
            return Keyed(np.array(values, kind).view(np.uint64))
        except OverflowError:
            pass
    plain = values if kinds <= _PLAIN_TYPES else list(map(_text_of, values))
    return of_texts(Texts.of_values(plain), hasher)


def _of_tuples(values: Sequence[Any], hasher: Hasher) -> Keyed:
    """As with several --key fields, a tuple that lacks a part is no key."""
    tuples = [each if isinstance(each, tuple) else (each,) for each in values]
    widths = np.fromiter(map(len, tuples), np.int64, len(tuples))
    keys, present = np.zeros(widths.size, np.uint64), widths > 0
    for width in np.unique(widths[present]):
        rows = np.flatnonzero(widths == width)
        fields = zip(*map(tuples.__getitem__, rows.tolist()), strict=True)
        parts = [_of_scalars(field, set(map(type, field)), hasher) for field in fields]
        keys[rows] = combined([part.keys for part in parts], hasher)
        for part in parts:
            present[rows] &= True if part.present is None else part.present
    return Keyed(keys, present)


def checked_key(key: Any) -> bytes | tuple[bytes, ...]:
    """Returns the same key in a form that cannot change, or raises TypeError."""
    return tuple(map(_text_of, key)) if isinstance(key, tuple) else _text_of(key)


def _text_of(value: Any) -> bytes:
    """Spells dates and times as those in Avro, Protobuf and Parquet records are."""
    if type(value) is int:
        return b"%d" % value
    if type(value).__name__ in _MISSING_TYPES:
        return b""
    match value:
        case datetime() if value.utcoffset() is not None:
            return value.astimezone(UTC).isoformat().encode()
        case date() | time():
            return value.isoformat().encode()
        case np.datetime64():
            return time_texts(np.array([value])).tolist()[0]
        case np.timedelta64():
            # numpy makes it an integer.
            raise not_a_key(value)
    return canonical_text(value)


def of_array(values: NDArray[Any], hasher: Hasher) -> Keyed:
    match values.dtype.kind:
        case "i" | "u":
            return Keyed(values.astype(np.uint64))
        case "b":
            return of_values([False, True], hasher).take(values.astype(np.intp))
        case "f":
            return _of_floats(values, hasher)
        case "M":
            return of_texts(time_texts(values), hasher)
        case "m" | "V":
            # tolist would turn nanoseconds into integers.
            return of_values([tuple(row) if values.dtype.names else row for row in values], hasher)
    return of_values(values.tolist(), hasher)


def _of_floats(values: NDArray[Any], hasher: Hasher) -> Keyed:
    """A column of ids becomes floats when one is missing, so whole floats are the usual case."""
    with np.errstate(invalid="ignore"):
        is_whole = (values == np.floor(values)) & (np.abs(values) < np.float64(2**63))
    keys = np.where(is_whole, values, 0).astype(np.int64).view(np.uint64)
    present = ~np.isnan(values)
    others = np.flatnonzero(present & ~is_whole)
    keys[others] = Texts.of_values(list(values[others])).keys(hasher)
    return Keyed(keys, present)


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
