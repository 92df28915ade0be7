"""One time, in any spelling that we read. The kernel is a short cut for the commonest."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from functools import lru_cache

from bottomk.errors import ConfigError
from bottomk.records.times.written_dates import OrderUnknownError, read_written
from bottomk.records.times.zones import EARLIEST_MS, EPOCH, LATEST_MS, MILLISECOND

_UNITS_MS = {
    "s": Fraction(1000),
    "ms": Fraction(1),
    "us": Fraction(1, 10**3),
    "ns": Fraction(1, 10**6),
}
_ORDERS = ("dmy", "mdy")
_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
# As epoch numbers, 8 and 14 digits would be in 1970 and past 2500. Twelve are milliseconds.
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{6}(?:\.[0-9]+)?)?")
_LONG_FRACTION = re.compile(rb"([.,][0-9]{30})[0-9]+")
_MAX_LENGTH = 100


class Ambiguous(str):
    """A cause that an option settles. Reading a file stops at it; a stream cannot."""


class Unreadable(Exception):
    def __init__(self, problem: str, ambiguous: bool = False) -> None:
        self._problem, self._kind = problem, Ambiguous if ambiguous else str

    def cause(self, field: str) -> str:
        return self._kind(f"time field {field!r} {self._problem}")


def check_time_format(time_format: str) -> None:
    if time_format in (*_UNITS_MS, *_ORDERS):
        return
    if "%" not in time_format:
        raise ConfigError(
            f"no time format {time_format!r}; use s, ms, us, ns, dmy, mdy or a strptime pattern"
        )
    example = datetime(2026, 11, 25, tzinfo=UTC)
    try:
        year = datetime.strptime(example.strftime(time_format), time_format).year
    except (ValueError, re.error) as error:
        raise ConfigError(f"time format {time_format!r} is no strptime pattern: {error}") from None
    if year != example.year:
        raise ConfigError(f"time format {time_format!r} has no year; add %Y")


def parse_time(raw: bytes, time_format: str | None) -> tuple[int, bool]:
    """Milliseconds from 1970, and whether that is a local reading rather than an instant."""
    if len(raw) > _MAX_LENGTH and len(raw := _LONG_FRACTION.sub(rb"\1", raw)) > _MAX_LENGTH:
        raise Unreadable(f"holds {len(raw):,} bytes, which is too long for a time")
    return _parse(raw.decode(errors="replace").strip(), time_format)


@lru_cache(maxsize=4096)
def _parse(text: str, time_format: str | None) -> tuple[int, bool]:
    if not text:
        raise Unreadable("is missing")
    try:
        if time_format and "%" in time_format:
            return _milliseconds(_by_pattern(text, time_format))
        if time_format not in _UNITS_MS and (compact := _COMPACT.fullmatch(text)):
            with suppress(ValueError):
                return _milliseconds(read_written(f"{compact[1]}T{compact[2] or '00'}", None))
        if _NUMBER.fullmatch(text):
            return _epoch(Fraction(text), time_format), False
        return _milliseconds(read_written(text, time_format if time_format in _ORDERS else None))
    except OrderUnknownError:
        raise Unreadable(
            f"holds {text!r}, in which the day or the month could come first; "
            "add --time-format dmy or --time-format mdy",
            ambiguous=True,
        ) from None
    except (ValueError, OverflowError, re.error):
        what = f"a time in the format {time_format!r}" if time_format else "a time"
        raise Unreadable(f"holds {text!r}, which is not {what}; see --time-format") from None


def _by_pattern(text: str, pattern: str) -> datetime:
    time = datetime.strptime(text, pattern)
    if "%Z" not in pattern or time.tzinfo:
        return time
    # strptime also takes the names of this machine's zone, and then forgets which name it saw.
    if not re.search("UTC|GMT", text, re.IGNORECASE):
        raise ValueError(text)
    return time.replace(tzinfo=UTC)


def _epoch(number: Fraction, unit: str | None) -> int:
    if unit not in _UNITS_MS:
        # Read this way, every unit covers the years from 1973 to 5138.
        size = abs(number)
        unit = "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"
    return min(max(math.floor(number * _UNITS_MS[unit]), EARLIEST_MS - 1), LATEST_MS)


def _milliseconds(time: datetime) -> tuple[int, bool]:
    return (time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // MILLISECOND, time.tzinfo is None
