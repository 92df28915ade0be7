"""Parses one time in any known spelling: a number, a date in English, or by a strptime pattern.

The kernel `parse_times` reads ISO 8601, access logs' times and epoch numbers more quickly, and
leaves the rest to this.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from bottomk.errors import ConfigError
from bottomk.records.times.zones import EARLIEST_MS, EPOCH, LATEST_MS, MILLISECOND, Abbreviations

DAY_MS = 86_400_000
NUMBER = re.compile(r"-?[0-9]{1,30}(?:\.(?P<decimals>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]{1,2})?")

# For each unit: its length and its origin, in milliseconds from 1970.
_INSTANTS = {
    "s": (Fraction(1000), 0),
    "ms": (Fraction(1), 0),
    "us": (Fraction(1, 10**3), 0),
    "ns": (Fraction(1, 10**6), 0),
    "ticks": (Fraction(1, 10**4), -719_162 * DAY_MS),
}
# The origins of day numbers, which are readings of the local calendar.
_DAYS = {"days": 0, "excel": -25_569 * DAY_MS}
# Excel counts a 29 February 1900 that never was, and writes a bare time of day as day 0.
_FIRST_EXCEL_DAY = 61
UNITS = ("s", "ms", "us", "ns", "days", "excel", "ticks")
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
_IN_UTC = Abbreviations(UTC)
_GIVE_ORDER = "add --time-format dmy or --time-format mdy"
# How far a time with no year may lie after its record's timestamp.
_MAX_YEARLESS_AHEAD_MS = 2 * DAY_MS
_MAX_YEARS_BETWEEN_LEAP_DAYS = 8

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}
_FIRST_SHORT_YEAR = 1969  # as in POSIX

_WEEKDAY = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?(,? |,)")
_YEAR, _DAY, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]+)"
_DATES = [
    re.compile(pattern + r"(?!\d)", re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})-w(?P<week>\d\d)-(?P<day>\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<second>\d\d?)(?P=mark){_YEAR}",
        rf"{_DAY}(?: of |\. |[-/. ]?){_NAME}\.?(?:, |[-/ ]?){_YEAR}",
        rf"{_NAME}\.?[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
# C's asctime and `date` put the year last.
_YEAR_LAST = re.compile(r"([a-z]+ \d\d?|\d\d? [a-z]+) (\d\d?:.*) (\d{4})", re.ASCII)
# Syslog writes no year. Read as a date, its hour would pass for a year of two digits.
_YEARLESS = [
    re.compile(pattern + r"(?P<clock>(?:,? at |, ?| )\d\d?:.*)", re.ASCII)
    for pattern in (rf"{_NAME}\.?[-/ ]{_DAY}", rf"{_DAY}(?: of |\. |[-/. ]?){_NAME}\.?")
]
_LEAP_YEAR = 2000
_CLOCK = re.compile(
    r"(?:t|,? at |, ?| - |[ :_])(?P<hour>\d\d?)"
    r"(?:(?P<mark>[:.]?)(?P<minute>\d\d)(?:(?P=mark)(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?:(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
    r"(?: [a-z]{3,5}| \([^)]*\))?|(?P<zone>[a-z]{1,5}))(?:\[[^]]*\])?)?",
    re.ASCII,
)


class Unreadable(Exception):
    """A text that cannot be read as a time. Its message follows the name of the field."""

    def cause(self, field: str) -> str:
        return f"time field {field!r} {self}"


class YearMissing(Unreadable):
    """The time can be read once there is a reference time to take its year from."""


class _OrderUnknown(Exception):
    """The day could come before the month or after it."""


class _Written(NamedTuple):
    """A date and a clock reading. One that names no year is held in a leap year."""

    time: datetime
    has_year: bool = True
    # A zone's abbreviation, in lower case, and whether the text is laid out as in RFC 2822.
    abbreviation: str = ""
    is_mail: bool = False

    def milliseconds(self, names: Abbreviations) -> tuple[int, bool]:
        zone = self.time.tzinfo
        if self.abbreviation and not (
            zone := names.find(self.abbreviation, self.time, self.is_mail)
        ):
            raise Unreadable(
                f"names the zone {self.abbreviation.upper()}, which {names.zone} does not use; "
                "give a --timezone that does"
            )
        return (self.time.replace(tzinfo=zone or UTC) - EPOCH) // MILLISECOND, zone is None


def asks_for_order(cause: str) -> bool:
    """Whether an option would remove this cause of rejection. A file stops at such a row."""
    return cause.endswith(_GIVE_ORDER)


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
    raw: bytes,
    time_format: str | None,
    reference_ms: int | None = None,
    names: Abbreviations = _IN_UTC,
) -> tuple[int, bool]:
    """Returns milliseconds from 1970, and whether they are a local reading, not an instant.

    A time with no year, as syslog writes it, is placed by `reference_ms`.
    """
    if len(raw) > _MAX_LENGTH and len(raw := _LONG_FRACTION.sub(rb"\1", raw)) > _MAX_LENGTH:
        raise Unreadable(f"holds {len(raw):,} bytes, which is too long for a time")
    text = raw.decode(errors="replace").strip()
    if not isinstance(parsed := _parse(text, time_format, names), _Written):
        return parsed
    if reference_ms is None:
        raise YearMissing(f"holds {text!r}, which has no year")
    return _in_latest_year(parsed, reference_ms + _MAX_YEARLESS_AHEAD_MS, names)


@lru_cache(maxsize=4096)
def _parse(text: str, time_format: str | None, names: Abbreviations) -> tuple[int, bool] | _Written:
    if not text:
        raise Unreadable("is missing")
    try:
        if time_format and "%" in time_format:
            return _by_pattern(text, time_format).milliseconds(names)
        compact = None if time_format in UNITS else _read_compact(text)
        if not compact and (number := _read_number(text, time_format)):
            return number
        written = compact or _read_written(text, time_format if time_format in ORDERS else None)
        return written.milliseconds(names) if written.has_year else written
    except _OrderUnknown:
        problem = "in which the day or the month could come first"
        raise Unreadable(f"holds {text!r}, {problem}; {_GIVE_ORDER}") from None
    except (ValueError, OverflowError, re.error):
        what = f"a time in the format {time_format!r}" if time_format else "a time"
        raise Unreadable(f"holds {text!r}, which is not {what}; see --time-format") from None


def _by_pattern(text: str, pattern: str) -> _Written:
    # strptime's own %Z takes only the names of UTC and of this machine's zone, and forgets them.
    for word in ["UTC", "GMT", *re.findall("[A-Za-z]{2,5}", text)] if "%Z" in pattern else ():
        with suppress(ValueError):
            time = datetime.strptime(text, pattern.replace("%Z", word))
            return _Written(time, abbreviation="" if time.tzinfo else word.lower())
    return _Written(datetime.strptime(text, pattern))


def _read_compact(text: str) -> _Written | None:
    if match := _COMPACT.fullmatch(text):
        clock = f"{match['minute'] or '0000'}{match['second'] or '00'}"
        with suppress(ValueError):
            return _read_written(
                f"{match['day']}T{clock}.{match['part'] or match['ms'] or 0}", None
            )
    return None


def _in_latest_year(written: _Written, limit_ms: int, names: Abbreviations) -> tuple[int, bool]:
    limit = EPOCH + min(limit_ms, LATEST_MS) * MILLISECOND
    # East of Greenwich, the next year begins before it does in UTC.
    for year in range(limit.year + 1, limit.year - _MAX_YEARS_BETWEEN_LEAP_DAYS - 1, -1):
        with suppress(ValueError):
            dated = written._replace(time=written.time.replace(year=year))
            time_ms, is_local = dated.milliseconds(names)
            if dated.time.replace(tzinfo=names.zone) <= limit if is_local else time_ms <= limit_ms:
                return time_ms, is_local
    raise Unreadable("has no year, and fits none of the last ones")


def _read_number(text: str, unit: str | None) -> tuple[int, bool] | None:
    """Returns milliseconds from 1970 and whether they are local, or None if it is no number."""
    # A spreadsheet may write a decimal comma.
    if not (match := NUMBER.fullmatch(text.replace(",", ".") if unit == "excel" else text)):
        return None
    number = Fraction(match[0])
    if unit in _DAYS:
        if unit == "excel" and number < _FIRST_EXCEL_DAY:
            raise ValueError(text)
        decimals = None if match["exponent"] else len(match["decimals"] or "")
        time_ms = _DAYS[unit] + _roundest(number * DAY_MS, decimals)
    else:
        length_ms, origin_ms = _INSTANTS[unit if unit in _INSTANTS else _unit_by_size(number)]
        time_ms = origin_ms + math.floor(number * length_ms)
    return min(max(time_ms, EARLIEST_MS - 1), LATEST_MS), unit in _DAYS


def _unit_by_size(number: Fraction) -> str:
    """Read this way, every unit covers the years from 1973 to 5138."""
    size = abs(number)
    return "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"


def _roundest(time_ms: Fraction, decimals: int | None) -> int:
    """Returns the roundest time that gives this fraction of a day: .45833 is 11:00, not 10:59."""
    if decimals is not None:
        for step_ms in (60_000, 1000):
            rounded_ms = round(time_ms / step_ms) * step_ms
            if 2 * abs(rounded_ms - time_ms) * 10**decimals <= DAY_MS:
                return rounded_ms
    return round(time_ms)


def _read_written(text: str, order: str | None) -> _Written:
    """`order` is dmy, mdy or None. Raises ValueError for a text that is no time."""
    text = " ".join(text.lower().split())
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    is_mail = bool(weekday and "," in weekday[1])
    if parts := _YEAR_LAST.fullmatch(text):
        text = f"{parts[1]} {parts[3]} {parts[2]}"
    for pattern in _YEARLESS:
        if match := pattern.fullmatch(text):
            day = date(_LEAP_YEAR, _MONTHS.get(match["name"], 0), int(match["day"]))
            clock, abbreviation = _clock(match["clock"])
            return _Written(datetime.combine(day, clock), False, abbreviation, is_mail)
    for pattern in _DATES:
        if match := pattern.match(text):
            clock, abbreviation = _clock(text[match.end() :])
            day = _date(match.groupdict(), order)
            return _Written(datetime.combine(day, clock), True, abbreviation, is_mail)
    raise ValueError(text)


def _date(parts: dict[str, str], order: str | None) -> date:
    year = int(parts["year"])
    if short_year := len(parts["year"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    if "week" in parts:
        return date.fromisocalendar(year, int(parts["week"]), int(parts["day"]))
    if "name" in parts:
        return date(year, _MONTHS.get(parts["name"], 0), int(parts["day"]))
    if "month" in parts:
        return date(year, int(parts["month"]), int(parts["day"]))
    first, second = int(parts["first"]), int(parts["second"])
    # No country puts the month first between points.
    order = order or ("dmy" if parts["mark"].startswith(".") else None)
    if order:
        return date(year, second, first) if order == "dmy" else date(year, first, second)
    day = date(year, min(first, second), max(first, second))
    # 13/04/26 could also start with the year.
    if (first != second and day.day <= 12) or (short_year and second <= 12):
        raise _OrderUnknown
    return day


def _clock(text: str) -> tuple[time, str]:
    """The time of day, with any offset, and a zone's abbreviation if there is one instead."""
    if text.strip() in ("", "z", "utc", "gmt"):
        return time(), text.strip()
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (match["half"] == "p")
    zone = None
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        zone = timezone(-offset if match["sign"] == "-" else offset)
    microsecond = int((match["part"] or "")[:6].ljust(6, "0"))
    # A leap second stays in its minute.
    return time(hour, minute, second - (second == 60), microsecond, zone), match["zone"] or ""
