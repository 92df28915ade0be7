"""The 64-bit keys of Python values and numpy arrays, one for each row."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts, canonical_text, duration_ticks, time_texts
from bottomk_kernels.core.jit import Flags, Words
from bottomk_kernels.sketching import ingest, polynomial

# Makes some keys, on any thread. They may be in the caller's own memory.
Batch = Callable[[], Words]
# The fewest with which repeated keys are cheap. More would only leave the CPU's cache.
BATCH_ROWS = ingest.CACHE_MIN_RUN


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


def in_place(keys: Words, run: int | None) -> Iterator[Batch]:
    """Keys that need no making are split only for threads, since a long run is fastest."""
    step = run or max(keys.size, 1)
    for start in range(0, keys.size, step):
        yield keys[start : start + step].view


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
    return of_texts(Texts.of_values(values), hasher)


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
    if type(key) is int:
        return b"%d" % key
    return tuple(map(canonical_text, key)) if isinstance(key, tuple) else canonical_text(key)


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
        case "m":
            return Keyed(duration_ticks(values).view(np.uint64), ~np.isnat(values))
        case "V":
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
