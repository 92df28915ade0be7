"""Time zones: their abbreviations, and arrays of instants as local readings and back."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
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
# What these mean in any zone that does not use them. IST and BST have no usual meaning.
_USUAL_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_USUAL_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}


class Abbreviations(NamedTuple):
    """What names such as PST mean under one --timezone: first what that zone calls so."""

    zone: tzinfo
    # In an app from release 2 or before, a usual meaning comes first.
    legacy: bool = False

    def find(self, name: str, local: datetime, is_mail: bool) -> tzinfo | None:
        """`name` is in lower case. In mail, RFC 2822 gives CST a usual meaning too."""
        hours = -6 if is_mail and name == "cst" else _USUAL_HOURS.get(name)
        usual = None if hours is None else timezone(timedelta(hours=hours))
        if usual and (self.legacy or not hours):
            return usual
        return _own_offset(self.zone, name, local.date()) or usual

    @property
    def misread(self) -> list[str]:
        """The names to which `legacy` gives another meaning than the zone does."""
        day, fixed = datetime(2026, 1, 1), self._replace(legacy=False)
        names = [*_USUAL_HOURS, "cst"] if self.legacy else []
        return [name for name in names if self.find(name, day, True) != fixed.find(name, day, True)]


@lru_cache(maxsize=1024)
def _own_offset(zone: tzinfo, name: str, day: date) -> tzinfo | None:
    # Some clocks write the winter's name all year, so the other seasons count too.
    for days in 0, 1, -91, 91, -182, 182:
        with suppress(OverflowError):
            near = datetime.combine(day + timedelta(days), time(), zone)
            if (near.tzname() or "").lower() == name:
                return timezone(near.utcoffset() or timedelta())
    return None


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = did_you_mean(
            name, sorted(available_timezones()), "use a name like Europe/Copenhagen"
        )
        raise ConfigError(f"no time zone {name!r}; {hint}") from None


def to_local(instants_ms: Ints, zone: ZoneInfo) -> Ints:
    return instants_ms + _offsets(instants_ms, zone, lambda at: at.astimezone(zone))


def to_instants(local_ms: Ints, zone: ZoneInfo) -> Ints:
    """When clocks go back and a reading occurs twice, its first occurrence is taken."""
    return local_ms - _offsets(local_ms, zone, lambda at: at.replace(tzinfo=zone))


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
