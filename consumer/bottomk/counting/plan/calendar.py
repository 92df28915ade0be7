"""Where windows begin and end.

Time is cut into numbered panes, each one hop long. A window is a run of panes, and has the number
of its last pane. A hopping window is `span` panes long, and a cumulative one begins with its
period. A counter without windows has the one pane 0, which never closes.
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
from bottomk_kernels.core.jit import Ints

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
    """`offset_ms` moves every boundary on the wall clock."""

    def __init__(
        self, window: str, hop: str, timezone: str, offset_ms: int = 0, cumulates: bool = False
    ) -> None:
        (length, in_months), (self._hop, self._in_months) = _length(window), _length(hop)
        steps = "steps" if cumulates else "hops"
        if cumulates and in_months and not self._in_months and DAY_MS % self._hop == 0:
            length = 31 * DAY_MS * length
        elif in_months != self._in_months or length % self._hop:
            raise ConfigError(f"the window ({window}) must be a whole number of {steps} ({hop})")
        self.span = length // self._hop
        if self.span > MAX_SPAN:
            raise ConfigError(f"a window can be at most {MAX_SPAN:,} {steps} long; lengthen them")
        self._zone = find_zone(timezone)
        self._periods = Calendar(window, window, timezone, offset_ms) if cumulates else None
        self._follows_wall_clock = self._in_months or (self._hop > HOUR_MS and timezone != "UTC")
        is_weekly = not in_months and (length if cumulates else self._hop) % WEEK_MS == 0
        self._origin_ms = offset_ms + _FIRST_MONDAY_MS * is_weekly
        self._zone_offset_ms = 0
        if not self._follows_wall_clock:
            offset = _REFERENCE_DAY.astimezone(self._zone).utcoffset() or timedelta()
            self._zone_offset_ms = offset // MILLISECOND
            self._origin_ms -= self._zone_offset_ms

    def panes_of(self, times_ms: Ints) -> Ints:
        if not self._follows_wall_clock:
            return (times_ms - self._origin_ms) // self._hop
        times_ms = np.clip(times_ms, EARLIEST_MS, LATEST_MS)
        local_ms = to_local(times_ms, self._zone) - self._origin_ms
        if self._in_months:
            local_ms = local_ms.view("M8[ms]").astype("M8[M]").view(np.int64)
        panes = local_ms // self._hop
        # Around a change of the clocks, a reading can lie on the wrong side of a boundary.
        distinct, inverse = np.unique(panes, return_inverse=True)
        starts, ends = self.starts_of(distinct)[inverse], self.starts_of(distinct + 1)[inverse]
        corrected: Ints = panes - (times_ms < starts) + (times_ms >= ends)
        return corrected

    def starts_of(self, panes: Ints) -> Ints:
        starts = panes * self._hop
        if self._in_months:
            starts = starts.view("M8[M]").astype("M8[ms]").view(np.int64)
        starts = starts + self._origin_ms
        return to_instants(starts, self._zone) if self._follows_wall_clock else starts

    def pane_of(self, time_ms: int) -> int:
        return int(self.panes_of(np.array([time_ms]))[0])

    def start_of(self, pane: int) -> int:
        return int(self.starts_of(np.array([pane]))[0])

    def first_panes(self, windows: Ints) -> Ints:
        if self._periods is None:
            return windows - self.span + 1
        return self._first_panes_of_period(self._periods, windows, 0)

    def last_windows(self, panes: Ints) -> Ints:
        """The last window that holds each pane. The first has the pane's own number."""
        if self._periods is None:
            return panes + self.span - 1
        return self._first_panes_of_period(self._periods, panes, 1) - 1

    def _first_panes_of_period(self, periods: "Calendar", panes: Ints, later_by: int) -> Ints:
        distinct, inverse = np.unique(panes, return_inverse=True)
        starts = periods.starts_of(periods.panes_of(self.starts_of(distinct)) + later_by)
        return (self.panes_of(starts - 1) + 1)[inverse]

    def bounds_of(self, windows: Ints) -> tuple[Ints, Ints]:
        return self.starts_of(self.first_panes(windows)), self.starts_of(windows + 1)

    def misses_wall_clock(self, times_ms: Ints) -> bool:
        """Whether the zone, at any of these times, has moved by part of a hop."""
        if self._follows_wall_clock or self._zone.key == "UTC" or not times_ms.size:
            return False
        first, last = int(times_ms.min()), int(times_ms.max())
        samples = np.linspace(first, last, min((last - first) // (30 * DAY_MS) + 2, 50), dtype="i8")
        moves_ms = to_local(samples, self._zone) - samples - self._zone_offset_ms
        # A hop that does not divide the hour never follows the local hour in the first place.
        return HOUR_MS % self._hop == 0 and bool((moves_ms % self._hop).any())
