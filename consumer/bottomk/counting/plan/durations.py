"""Durations such as 500ms, 30s, 5m, 1h30m, 7d and 2w."""

import re
from decimal import Decimal

from bottomk.errors import ConfigError

HOUR_MS, DAY_MS, WEEK_MS = 3_600_000, 86_400_000, 604_800_000
_UNITS_MS = {"w": WEEK_MS, "d": DAY_MS, "h": HOUR_MS, "m": 60_000, "s": 1000, "ms": 1}
_PART = re.compile(r"([0-9]{1,13}(?:\.[0-9]{1,6})?) ?(ms|[wdhms])")
LONGEST_MS = 36_600 * DAY_MS


def parse_duration(text: str) -> int:
    """Milliseconds."""
    if text == "0":
        return 0
    if not text or _PART.sub("", text).strip() or not (parts := _PART.findall(text)):
        raise ConfigError(f"{text!r} is not a duration; write one like 500ms, 30s, 5m, 1h30m or 7d")
    total_ms = sum(Decimal(number) * _UNITS_MS[unit] for number, unit in parts)
    if total_ms % 1 or total_ms > LONGEST_MS:
        raise ConfigError(f"{text!r} must be a whole number of milliseconds, up to 100 years")
    return int(total_ms)


def format_duration(duration_ms: int) -> str:
    units = (unit for unit in _UNITS_MS if unit != "w" and duration_ms % _UNITS_MS[unit] == 0)
    unit = next(units) if duration_ms else "s"
    return f"{duration_ms // _UNITS_MS[unit]}{unit}"


def format_above(duration_ms: int) -> str:
    """A round duration that is a little longer."""
    units = (_UNITS_MS[unit] for unit in "dhm" if duration_ms >= 3 * _UNITS_MS[unit])
    unit_ms = next(units, 1000)
    return format_duration((duration_ms // unit_ms + 1) * unit_ms)
