"""Compares a field with an ISO 8601 date or time as instants, whatever the field's spelling."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from bottomk.records.times.clock import read_times
from bottomk.records.times.doubts import doubt_about
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.times import NO_TIME

_ISO = re.compile(
    rb"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:[.,]\d{1,9})?)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?"
)
_BELOW_MILLISECOND = re.compile(
    rb":\d\d[.,]\d{3}(\d+)|^\d{10}\.\d{3}(\d+)$|^\d{13}\.?(\d{3}|\d{6})$"
)
_SHORTEST_WITH_MICROSECONDS = len("1767605400.0001")
_BEGINS_LIKE_A_DATE = re.compile(rb"\d{4}-\d\d")


class TimeReading(NamedTuple):
    """How to read the times in a column, and whom to tell about one that cannot be read."""

    format: str | None = None
    timezone: str = "UTC"
    # For each row, the moment from which a time without a year takes its year.
    references_ms: Callable[[], Ints] | None = None
    warn: Callable[[str, str], None] | None = None

    def of_rows(self, rows: Ints) -> "TimeReading":
        references_ms = self.references_ms
        return self._replace(references_ms=references_ms and (lambda: references_ms()[rows]))


def is_instant(text: bytes) -> bool:
    try:
        return bool(_ISO.fullmatch(text) and datetime.fromisoformat(text.decode()))
    except ValueError:
        return False


def compare_instants(
    texts: Texts, literals: Sequence[bytes], field: str, reading: TimeReading
) -> list[Any]:
    """For each literal, floats with the sign of each time minus it, and NaN for what is no time."""
    if not literals:
        return []
    rows = np.flatnonzero(texts.present)
    filled = texts.take(rows)
    times_ms, unreadable = _read(filled, reading.of_rows(rows))
    # A month, or a placeholder such as 0000-00-00, still sorts in its place as text.
    as_text = dict(zip(unreadable, filled.take(np.array([*unreadable], int)).tolist(), strict=True))
    as_text = {row: text for row, text in as_text.items() if _BEGINS_LIKE_A_DATE.match(text)}
    if reading.warn and (others := unreadable.keys() - as_text.keys()):
        cause = unreadable[min(others)].cause(field)
        reading.warn(f"time {field}", f"{cause}. Such a value is not before, at or after any date.")
    times_ms[list(unreadable)] = NO_TIME
    if reading.warn and (doubt := doubt_about(filled, times_ms, reading.format)):
        reading.warn(f"unit {field}", f"time field {field!r} {doubt}")
    bounds_ms, _ = _read(Texts.pack(literals), TimeReading(timezone=reading.timezone))
    results = []
    for literal, bound_ms in zip(literals, bounds_ms.tolist(), strict=True):
        signs = (times_ms - bound_ms).astype(np.float64)
        signs[list(unreadable)] = np.nan
        signs[list(as_text)] = [_sign(text, literal) for text in as_text.values()]
        ties = np.flatnonzero(signs == 0)
        bound = _below_millisecond(literal)
        ties = ties if bound else ties[filled.lengths[ties] >= _SHORTEST_WITH_MICROSECONDS]
        tied = filled.take(ties).tolist()
        closer = {text: _sign(_below_millisecond(text), bound) for text in set(tied)}
        signs[ties] = list(map(closer.__getitem__, tied))
        results.append(np.full(texts.size, np.nan))
        results[-1][rows] = signs
    return results


def _read(texts: Texts, reading: TimeReading) -> tuple[Ints, dict[int, Any]]:
    references_ms = reading.references_ms or (lambda: np.zeros(texts.size, np.int64))
    return read_times(texts, reading.format, reading.timezone, references_ms)


def _sign(text: bytes, other: bytes) -> int:
    return (text > other) - (text < other)


def _below_millisecond(text: bytes) -> bytes:
    """The digits that a time in milliseconds leaves out."""
    match = _BELOW_MILLISECOND.search(text)
    return b"".join(match.groups(b"")).rstrip(b"0") if match else b""
