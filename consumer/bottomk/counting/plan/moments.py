"""A moment as someone writes it in an option: a time, or a duration back from now."""

import re
from contextlib import suppress

import numpy as np

from bottomk.counting.plan.durations import parse_duration
from bottomk.errors import ConfigError
from bottomk.records.times.spellings import Unreadable, parse_time
from bottomk.records.times.zones import EARLIEST_MS, LATEST_MS, find_zone, to_instants


def parse_instant(text: str, timezone: str) -> int:
    """`timezone` is that of a time with no offset."""
    with suppress(Unreadable):
        time_ms, is_local = parse_time(text.encode(errors="replace"), None)
        if EARLIEST_MS <= time_ms < LATEST_MS:
            zone = find_zone(timezone if is_local else "UTC")
            return int(to_instants(np.array([time_ms]), zone)[0])
    raise ConfigError(f"{text!r} is not a time; write 2026-01-05 or 2026-01-05T10:00:00Z")


def parse_moment(text: str, timezone: str, now_ms: int) -> int:
    if re.fullmatch(r"[0-9][0-9. wdhms]*[wdhms]", text):
        return now_ms - parse_duration(text)
    return parse_instant(text, timezone)
