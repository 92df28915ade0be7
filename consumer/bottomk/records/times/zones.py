"""Converts arrays between instants and local clock readings, both in milliseconds from 1970."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from bottomk.errors import ConfigError, did_you_mean
from bottomk_kernels.core.jit import Ints

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
# The times that we handle: the years 1000 to 8999, well inside what datetime can hold.
EARLIEST_MS, LATEST_MS = -30_610_224_000_000, 221_845_392_000_000
# Clocks change on the quarter hour, so one look-up serves a whole one.
_QUARTER_MS = 900_000


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = did_you_mean(
            name, sorted(available_timezones()), "use a name like Europe/Copenhagen"
        )
        raise ConfigError(f"no time zone {name!r}; {hint}") from None


def to_local(instants_ms: Ints, zone: ZoneInfo) -> Ints:
    return instants_ms + _offsets(instants_ms, zone, lambda time: time.astimezone(zone))


def to_instants(local_ms: Ints, zone: ZoneInfo) -> Ints:
    """When clocks go back and a reading occurs twice, its first occurrence is taken."""
    return local_ms - _offsets(local_ms, zone, lambda time: time.replace(tzinfo=zone))


def _offsets(times_ms: Ints, zone: ZoneInfo, localise: Callable[[datetime], datetime]) -> Ints:
    if zone.key == "UTC":
        return np.zeros_like(times_ms)
    clipped = np.clip(times_ms, EARLIEST_MS, LATEST_MS)
    quarters, inverse = np.unique(clipped // _QUARTER_MS, return_inverse=True)
    offsets = [
        (localise(EPOCH + quarter * _QUARTER_MS * MILLISECOND).utcoffset() or timedelta())
        // MILLISECOND
        for quarter in quarters.tolist()
    ]
    return np.array(offsets, np.int64)[inverse]
