"""Reads one time in any known spelling. A kernel reads the commonest ones more quickly."""

import re
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import lru_cache

from bottomk.errors import ConfigError
from bottomk.records.times.numbers import DAY_MS, UNITS, read_number
from bottomk.records.times.written_dates import (
    OrderUnknownError,
    Yearless,
    read_written,
)
from bottomk.records.times.zones import EPOCH, LATEST_MS, MILLISECOND

ORDERS = ("dmy", "mdy")
FORMAT_CHOICES = f"{', '.join(UNITS + ORDERS)} or a strptime pattern"
# As epoch numbers, 8 and 12 digits would be in the 1970s, and 14 and 17 digits past 2500.
# Ten digits are left out: they are epoch seconds from 2030 on.
_COMPACT = re.compile(
    r"(?P<day>(?:19|20)[0-9]{6})"
    r"(?:(?P<minute>[0-9]{4})(?:(?P<second>[0-9]{2})(?:\.(?P<part>[0-9]+)|(?P<ms>[0-9]{3}))?)?)?"
)
_LONG_FRACTION = re.compile(rb"([.,][0-9]{30})[0-9]+")
_MAX_LENGTH = 100
_GIVE_ORDER = "add --time-format dmy or --time-format mdy"
# How far a time with no year may lie after its record's timestamp.
_MAX_YEARLESS_AHEAD_MS = 2 * DAY_MS
_MAX_YEARS_BETWEEN_LEAP_DAYS = 8


class Ambiguous(str):
    """A cause of rejection that an option would remove. Reading a file stops at such a row."""


def asks_for_order(cause: str) -> bool:
    """Whether an option would remove this cause of rejection. A file stops at such a row."""
    return cause.endswith(_GIVE_ORDER)


class Unreadable(Exception):
    """A text that cannot be read as a time."""

    def __init__(self, problem: str, ambiguous: bool = False) -> None:
        self._problem, self._kind = problem, Ambiguous if ambiguous else str

    def cause(self, field: str) -> str:
        return self._kind(f"time field {field!r} {self._problem}")


class YearMissing(Unreadable):
    """The time can be read once there is a reference time to take its year from."""


def check_time_format(time_format: str) -> None:
    if time_format in UNITS + ORDERS:
        return
    if "%" not in time_format:
        raise ConfigError(f"no time format {time_format!r}; use {FORMAT_CHOICES}")
    example = datetime(2026, 11, 25, tzinfo=UTC)
    try:
        year = datetime.strptime(example.strftime(time_format), time_format).year
    except (ValueError, re.error) as error:
        raise ConfigError(f"time format {time_format!r} is no strptime pattern: {error}") from None
    if year != example.year:
        raise ConfigError(f"time format {time_format!r} has no year; add %Y")


def parse_time(
    raw: bytes, time_format: str | None, reference_ms: int | None = None, zone: tzinfo = UTC
) -> tuple[int, bool]:
    """Returns milliseconds from 1970, and whether they are a local reading, not an instant.

    A time with no year, as syslog writes it, is placed by `reference_ms` and `zone`.
    """
    if len(raw) > _MAX_LENGTH and len(raw := _LONG_FRACTION.sub(rb"\1", raw)) > _MAX_LENGTH:
        raise Unreadable(f"holds {len(raw):,} bytes, which is too long for a time")
    text = raw.decode(errors="replace").strip()
    if not isinstance(parsed := _parse(text, time_format), Yearless):
        return parsed
    if reference_ms is None:
        raise YearMissing(f"holds {text!r}, which has no year")
    return _milliseconds(_in_latest_year(parsed, reference_ms + _MAX_YEARLESS_AHEAD_MS, zone))


@lru_cache(maxsize=4096)
def _parse(text: str, time_format: str | None) -> tuple[int, bool] | Yearless:
    if not text:
        raise Unreadable("is missing")
    try:
        if time_format and "%" in time_format:
            return _milliseconds(_by_pattern(text, time_format))
        compact = None if time_format in UNITS else _read_compact(text)
        if not compact and (number := read_number(text, time_format)):
            return number
        time = compact or read_written(text, time_format if time_format in ORDERS else None)
        return time if isinstance(time, Yearless) else _milliseconds(time)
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


def _read_compact(text: str) -> datetime | Yearless | None:
    if match := _COMPACT.fullmatch(text):
        clock = f"{match['minute'] or '0000'}{match['second'] or '00'}"
        with suppress(ValueError):
            return read_written(f"{match['day']}T{clock}.{match['part'] or match['ms'] or 0}", None)
    return None


def _in_latest_year(time: Yearless, limit_ms: int, zone: tzinfo) -> datetime:
    limit = EPOCH + min(limit_ms, LATEST_MS) * MILLISECOND
    # East of Greenwich, the next year begins before it does in UTC.
    for year in range(limit.year + 1, limit.year - _MAX_YEARS_BETWEEN_LEAP_DAYS - 1, -1):
        with suppress(ValueError):
            dated = time.in_year(year)
            if dated.replace(tzinfo=dated.tzinfo or zone) <= limit:
                return dated
    raise Unreadable("has no year, and fits none of the last ones")


def _milliseconds(time: datetime) -> tuple[int, bool]:
    return (time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // MILLISECOND, time.tzinfo is None
