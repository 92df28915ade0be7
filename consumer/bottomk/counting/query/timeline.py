"""Turns the times of a question into a counter's panes, and cuts a range into steps."""

import re
from calendar import monthrange
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL, Calendar, canonical_length
from bottomk.counting.plan.counters import Counter
from bottomk.counting.plan.durations import DAY_MS, HOUR_MS, parse_duration
from bottomk.counting.plan.moments import duration_back, parse_moment
from bottomk.counting.query.questions import Moment
from bottomk.counting.results.records import iso_time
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

MAX_STEPS = 10_000
# Days and months differ in length by less than this factor.
_UNEVEN_CELLS = 1.15
_RELATIVE = re.compile(r"(start|end)(?: *([-+]) *(.+))?")
_LOCAL_EPOCH = datetime(1970, 1, 1)


def relative_to(moment: Moment | None) -> str | None:
    """Returns "start" or "end" for a time that goes by one of those, as `end-28d` does."""
    match = _RELATIVE.fullmatch(str(moment))
    return match[1] if match else None


def offset_of(moment: Moment | None) -> str | None:
    """The length in a time such as `end-28d`."""
    match = _RELATIVE.fullmatch(str(moment))
    return match[3] if match else None


class Timeline:
    """One counter's time. It must have windows."""

    def __init__(self, counter: Counter, now_ms: int, widen: bool = False) -> None:
        if counter.calendar is None:
            raise ConfigError(
                f"the counter {counter.name!r} has no windows, so it has no time range"
            )
        self._name, self._own, self.calendar = counter.name, counter.definition, counter.calendar
        self._now_ms, self._widen = now_ms, widen
        self._cell = self._own.cumulate or self._own.hop or self._own.window or ""

    def pane_at(self, moment: Moment | None, is_end: bool) -> int:
        """The pane that begins at a time."""
        if moment is None:
            return AFTER_ALL if is_end else BEFORE_ALL
        time_ms = parse_moment(text := str(moment), self._own.timezone, self._now_ms)
        pane = self.calendar.pane_of(time_ms)
        before, after = self.calendar.start_of(pane), self.calendar.start_of(pane + 1)
        if before == time_ms or self._widen:
            return pane + (is_end and before != time_ms)
        # A duration seldom ends on a boundary, so it takes in the whole cell, if that is shorter.
        if after - before > _UNEVEN_CELLS * (duration_back(text) or 0):
            raise ConfigError(
                f"{text} lies inside a cell, which cannot be split; use {iso_time(before)} or "
                f"{iso_time(after)}, or --widen"
            )
        return pane

    def panes_at(self, times_ms: Ints, what: str) -> Ints:
        panes = self.calendar.panes_of(times_ms)
        for time_ms in times_ms[self.calendar.starts_of(panes) != times_ms][:1].tolist():
            raise ConfigError(
                f"{what} falls at {iso_time(time_ms)}, inside a cell, which cannot be split; "
                f"those of {self._name!r} are {self._cell} long"
            )
        return panes

    def relative(self, moment: Moment, anchors_ms: Ints) -> Ints:
        """The times that one such as `end-28d` stands for."""
        match = _RELATIVE.fullmatch(str(moment))
        assert match
        if not match[2]:
            return anchors_ms
        return self.shifted(anchors_ms, match[3], -1 if match[2] == "-" else 1)

    def shifted(self, times_ms: Ints, length: str, counts: Ints | int) -> Ints:
        """The times so many lengths later. As in a calendar, long ones go by the wall clock."""
        length = canonical_length(length)
        zone, offset_ms = find_zone(self._own.timezone), self._own.window_offset_ms
        if length.endswith("mo"):
            local_ms, months = np.broadcast_arrays(
                to_local(times_ms, zone) - offset_ms, counts * int(length[:-2])
            )
            moved = list(map(_months_later, local_ms.tolist(), months.tolist()))
            return to_instants(_checked(np.array(moved, np.int64) + offset_ms), zone)
        length_ms = parse_duration(length)
        if length_ms % DAY_MS and _typical_ms(self._cell) <= HOUR_MS:
            return _checked(times_ms + counts * length_ms)
        return to_instants(_checked(to_local(times_ms, zone) + counts * length_ms), zone)

    def well_beyond(self, pane: int, lengths: Iterable[str | None], is_later: bool) -> int:
        """A pane that is further from this one than all the lengths, in any zone."""
        reach_ms = int(_UNEVEN_CELLS * sum(map(_typical_ms, filter(None, lengths)))) + 2 * DAY_MS
        time_ms = self.calendar.start_of(pane) + (reach_ms if is_later else -reach_ms)
        if not EARLIEST_MS < time_ms < LATEST_MS:
            return AFTER_ALL if is_later else BEFORE_ALL
        return self.calendar.pane_of(time_ms) + is_later

    def steps(self, every: str, start: Moment | None, end: Moment | None, filled: range) -> Ints:
        """The boundaries of a series. It covers the `filled` panes unless a time is given.

        Steps are counted from a start that is given as a time. Otherwise they lie where windows
        of their length would, so that they stay in place as the clock moves.
        """
        own, calendar = self._own, self.calendar
        first, last = self.pane_at(start, False), self.pane_at(end, True)
        if first >= last:
            raise ConfigError(f"the time range from {start} to {end} is empty")
        windows = Calendar(every, every, own.timezone, own.window_offset_ms)
        if not filled and None in (start, end):
            return np.zeros(0, np.int64)
        start_ms = calendar.start_of(filled.start if start is None else first)
        end_ms = calendar.start_of(filled.stop if end is None else last)
        if start_ms >= end_ms:
            return np.zeros(0, np.int64)
        if (count := (end_ms - start_ms) // _typical_ms(every)) > MAX_STEPS:
            raise ConfigError(
                f"the series would have {count:,} steps, and the limit is {MAX_STEPS:,}; lengthen "
                "--every, or narrow it with --from and --to"
            )
        # Steps may be shorter than is typical.
        counts = np.arange(int(count * _UNEVEN_CELLS) + 3)
        if start is None or self._widen or duration_back(str(start)):
            bounds = windows.starts_of(windows.pane_of(start_ms) + counts)
        else:
            bounds = self.shifted(np.array([start_ms]), every, counts)
            bounds[0] = start_ms
        bounds = np.unique(bounds)
        bounds = bounds[: np.searchsorted(bounds, end_ms) + 1]
        if end is not None and not self._widen:
            bounds[-1] = end_ms
        return bounds


def _typical_ms(length: str) -> int:
    length = canonical_length(length)
    return int(length[:-2]) * 30 * DAY_MS if length.endswith("mo") else parse_duration(length)


def _months_later(local_ms: int, months: int) -> int:
    """On the last day of a month that is too short."""
    time = _LOCAL_EPOCH + timedelta(milliseconds=local_ms)
    year, month = divmod(12 * time.year + time.month - 1 + months, 12)
    year = min(max(year, datetime.min.year), datetime.max.year)
    day = min(time.day, monthrange(year, month + 1)[1])
    return (time.replace(year, month + 1, day) - _LOCAL_EPOCH) // MILLISECOND


def _checked(times_ms: Ints) -> Ints:
    """Keeps times in the years that a calendar knows. No event lies outside them."""
    return np.clip(times_ms, EARLIEST_MS, LATEST_MS)
