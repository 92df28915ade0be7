"""Where windows begin and end.

Time is cut into numbered panes, each one hop long. A window is `span` panes in a row, and has
the number of its last pane. A counter without windows has the one pane 0, which never closes.
"""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from bottomk.counting.plan.durations import (
    DAY_MS,
    HOUR_MS,
    WEEK_MS,
    format_duration,
    parse_duration,
)
from bottomk.errors import ConfigError
from bottomk.records.times.zones import (
    EARLIEST_MS,
    LATEST_MS,
    MILLISECOND,
    find_zone,
    to_instants,
    to_local,
)
from bottomk_kernels.jit import Ints

BEFORE_ALL, AFTER_ALL = -(2**60), 2**60
MAX_SPAN = 10_000
_MONTHS = re.compile(r"([0-9]{1,3})mo")
_FIRST_MONDAY_MS = 4 * DAY_MS
# Short panes line up with a zone's offset on this day, so that they all have one length.
_REFERENCE_DAY = datetime(2026, 1, 1, tzinfo=UTC)


def _length(text: str) -> tuple[int, bool]:
    """A number of months or of milliseconds, and whether it is months."""
    months = _MONTHS.fullmatch(text)
    length = int(months[1]) if months else parse_duration(text)
    if not length:
        raise ConfigError(f"a window or a hop cannot be {text}")
    return length, bool(months)


def canonical_length(text: str) -> str:
    length, in_months = _length(text)
    return f"{length}mo" if in_months else format_duration(length)


class Calendar:
    def __init__(self, window: str, hop: str, timezone: str) -> None:
        (length, in_months), (self._hop, self._in_months) = _length(window), _length(hop)
        if in_months != self._in_months or length % self._hop:
            raise ConfigError(f"the window ({window}) must be a whole number of hops ({hop})")
        self.span = length // self._hop
        if self.span > MAX_SPAN:
            raise ConfigError(f"a window can be at most {MAX_SPAN:,} hops long; lengthen the hop")
        self._zone = find_zone(timezone)
        self._follows_wall_clock = in_months or (self._hop > HOUR_MS and timezone != "UTC")
        self._origin_ms = _FIRST_MONDAY_MS if self._hop % WEEK_MS == 0 else 0
        if not self._follows_wall_clock:
            offset = _REFERENCE_DAY.astimezone(self._zone).utcoffset() or timedelta()
            self._origin_ms -= offset // MILLISECOND

    def panes_of(self, times_ms: Ints) -> Ints:
        if not self._follows_wall_clock:
            return (times_ms - self._origin_ms) // self._hop
        times_ms = np.clip(times_ms, EARLIEST_MS, LATEST_MS)
        local_ms = to_local(times_ms, self._zone)
        if self._in_months:
            panes = local_ms.view("M8[ms]").astype("M8[M]").view(np.int64) // self._hop
        else:
            panes = (local_ms - self._origin_ms) // self._hop
        # Around a change of the clocks, a reading can lie on the wrong side of a boundary.
        distinct, inverse = np.unique(panes, return_inverse=True)
        starts, ends = self.starts_of(distinct)[inverse], self.starts_of(distinct + 1)[inverse]
        corrected: Ints = panes - (times_ms < starts) + (times_ms >= ends)
        return corrected

    def starts_of(self, panes: Ints) -> Ints:
        if self._in_months:
            starts = (panes * self._hop).view("M8[M]").astype("M8[ms]").view(np.int64)
        else:
            starts = panes * self._hop + self._origin_ms
        return to_instants(starts, self._zone) if self._follows_wall_clock else starts

    def pane_of(self, time_ms: int) -> int:
        return int(self.panes_of(np.array([time_ms]))[0])

    def start_of(self, pane: int) -> int:
        return int(self.starts_of(np.array([pane]))[0])

    def bounds_of(self, windows: Ints) -> tuple[Ints, Ints]:
        return self.starts_of(windows - self.span + 1), self.starts_of(windows + 1)
