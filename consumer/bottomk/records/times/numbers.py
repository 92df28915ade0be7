"""Times that are written as a count of some unit from an origin."""

import math
import re
from fractions import Fraction

from bottomk.records.times.zones import EARLIEST_MS, LATEST_MS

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


def read_number(text: str, unit: str | None) -> tuple[int, bool] | None:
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
