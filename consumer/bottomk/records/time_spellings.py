"""One time, in any spelling that we read. The kernel is a short cut for the commonest."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from ..errors import ConfigError
from .zones import EARLIEST_MS, EPOCH, LATEST_MS, MILLISECOND

_UNITS_MS = {"s": Decimal(1000), "ms": Decimal(1), "us": Decimal("1e-3"), "ns": Decimal("1e-6")}
_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
_MAX_LENGTH = 100


class Ambiguous(str):
    """A cause that an option settles. Reading a file stops at it; a stream cannot."""


class Unreadable(Exception):
    def __init__(self, problem: str, ambiguous: bool = False) -> None:
        self._problem, self._kind = problem, Ambiguous if ambiguous else str

    def cause(self, field: str) -> str:
        return self._kind(f"time field {field!r} {self._problem}")


def check_time_format(time_format: str) -> None:
    if time_format not in (*_UNITS_MS, "dmy", "mdy") and "%" not in time_format:
        raise ConfigError(
            f"no time format {time_format!r}; use s, ms, us, ns, dmy, mdy or a strptime pattern"
        )


@lru_cache(maxsize=4096)
def parse_time(raw: bytes, time_format: str | None) -> tuple[int, bool]:
    """Milliseconds from 1970, and whether that is a local reading rather than an instant."""
    text = raw[:_MAX_LENGTH].decode(errors="replace").strip()
    if not text:
        raise Unreadable("is missing")
    try:
        if len(raw) > _MAX_LENGTH:
            raise ValueError
        if time_format and "%" in time_format:
            return _milliseconds(datetime.strptime(text, time_format))
        if _NUMBER.fullmatch(text):
            return _epoch(Decimal(text), time_format), False
        return _milliseconds(datetime.fromisoformat(text))
    except (ValueError, OverflowError, re.error):
        raise Unreadable(f"holds {text!r}, which is not a time; see --time-format") from None


def _epoch(number: Decimal, unit: str | None) -> int:
    if unit not in _UNITS_MS:
        # Read this way, every unit covers the years from 1973 to 5138.
        size = abs(number)
        unit = "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"
    time_ms = (number * _UNITS_MS[unit]).__floor__()
    return min(max(time_ms, EARLIEST_MS - 1), LATEST_MS)


def _milliseconds(time: datetime) -> tuple[int, bool]:
    return (time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // MILLISECOND, time.tzinfo is None
