"""Dates and times of day as people, spreadsheets and logs write them, in English."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import NamedTuple

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}
# Names that mean several things, such as IST and BST, are left out. CST is in RFC 2822.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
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
    r"(?: [a-z]{3,5}| \([^)]*\))?|(?P<zone>[a-z]{1,4}))(?:\[[^]]*\])?)?",
    re.ASCII,
)


class OrderUnknownError(Exception):
    """The day could come before the month or after it."""


class Yearless(NamedTuple):
    month: int
    day: int
    clock: time

    def in_year(self, year: int) -> datetime:
        return datetime.combine(date(year, self.month, self.day), self.clock)


def read_written(text: str, order: str | None) -> datetime | Yearless:
    """`order` is dmy, mdy or None. Raises ValueError for a text that is no time."""
    text, zones = _tidied(text)
    for pattern in _YEARLESS:
        if match := pattern.fullmatch(text):
            day = date(_LEAP_YEAR, _MONTHS.get(match["name"], 0), int(match["day"]))
            return Yearless(day.month, day.day, _clock(match["clock"], zones))
    for pattern in _DATES:
        if match := pattern.match(text):
            clock = _clock(text[match.end() :], zones)
            return datetime.combine(_date(match.groupdict(), order), clock)
    raise ValueError(text)


def _tidied(text: str) -> tuple[str, dict[str, int]]:
    """Returns the text with no weekday and its year before its clock, and the zones it may name."""
    text = " ".join(text.lower().split())
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    zones = _ZONE_HOURS
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
        zones = zones | {"cst": -6} if "," in weekday[1] else zones
    if parts := _YEAR_LAST.fullmatch(text):
        text = f"{parts[1]} {parts[3]} {parts[2]}"
    return text, zones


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
        raise OrderUnknownError
    return day


def _clock(text: str, zones: dict[str, int]) -> time:
    if not text:
        return time()
    if text.strip() in ("z", "utc", "gmt"):
        return time(tzinfo=UTC)
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (match["half"] == "p")
    offset = None
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        offset = -offset if match["sign"] == "-" else offset
    elif match["zone"]:
        if match["zone"] not in zones:
            raise ValueError(text)
        offset = timedelta(hours=zones[match["zone"]])
    microsecond = int((match["part"] or "")[:6].ljust(6, "0"))
    # A leap second stays in its minute.
    second -= second == 60
    return time(hour, minute, second, microsecond, None if offset is None else timezone(offset))
