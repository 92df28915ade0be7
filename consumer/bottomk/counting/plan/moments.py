"""Reads a moment in an option: a time, `today`, `yesterday`, or a duration back from now."""

import re
from contextlib import suppress

import numpy as np

from bottomk.counting.plan.durations import DAY_MS, parse_duration
from bottomk.errors import ConfigError
from bottomk.records.times.spellings import Unreadable, parse_time
from bottomk.records.times.zones import (
    EARLIEST_MS,
    LATEST_MS,
    Abbreviations,
    find_zone,
    to_instants,
    to_local,
)

_DAYS_BACK = {"today": 0, "yesterday": 1}


def duration_back(text: str) -> int | None:
    """Returns the milliseconds of a moment that is written as a duration, and None otherwise."""
    return parse_duration(text) if re.fullmatch(r"[0-9][0-9. wdhms]*[wdhms]", text) else None


def parse_moment(text: str, timezone: str, now_ms: int) -> int:
    """Days, and times with no offset, are those of `timezone`."""
    zone = find_zone(timezone)
    local_now_ms = int(to_local(np.array([now_ms]), zone)[0])
    if (days := _DAYS_BACK.get(text.lower())) is not None:
        time_ms, is_local = (local_now_ms // DAY_MS - days) * DAY_MS, True
    elif (back_ms := duration_back(text)) is not None:
        # Days go by the wall clock, on which one may have 23 or 25 hours.
        is_local = text.endswith(("d", "w"))
        time_ms = (local_now_ms if is_local else now_ms) - back_ms
    else:
        time_ms, is_local = _written_time(text, Abbreviations(zone))
    return int(to_instants(np.array([time_ms]), zone)[0]) if is_local else time_ms


def _written_time(text: str, names: Abbreviations) -> tuple[int, bool]:
    with suppress(Unreadable):
        time_ms, is_local = parse_time(text.encode(errors="replace"), None, names=names)
        if EARLIEST_MS <= time_ms < LATEST_MS:
            return time_ms, is_local
    raise ConfigError(
        f"{text!r} is not a time; write 2026-01-05, 2026-01-05T10:00:00Z, today, yesterday, or a "
        "duration back such as 7d"
    )
