"""Decides whether an event is on time, late or dropped, by its own partition's watermark.

An event is late for a window that has closed, and still revises it. Once the window is past its
retention too, the event is dropped. A hopping window's event can be all three, for its several
windows, and is called dropped only if no window takes it.
"""

from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.table import lateness_code
from bottomk.counting.plan.counters import Counter
from bottomk.counting.plan.durations import format_above
from bottomk_kernels.core.jit import Flags, Ints


class Dropped(NamedTuple):
    """The cause of a dropped event, as text."""

    # How far the watermark was past the end of the event's last window.
    behind_ms: int
    grace_ms: int
    # Its window had expired before --retain was raised to what it is now.
    had_expired: bool = False

    def __str__(self) -> str:
        if self.had_expired:
            return (
                "too late: its window expired under an earlier, shorter --retain, and a longer "
                "one reopens nothing."
            )
        return (
            f"too late: its window had ended up to {format_above(self.behind_ms)} before the "
            f"partition's watermark. --retain {format_above(self.behind_ms - self.grace_ms)} would "
            f"have kept it as a revision, and --grace {format_above(self.behind_ms)} as on time."
        )


class Lateness(NamedTuple):
    # For each event, the code that its cell's name holds.
    codes: Ints
    late: Flags
    dropped: dict[int, Dropped]


def judge(
    counter: Counter,
    events: Flags,
    panes: Ints,
    watermarks_ms: Ints,
    first_kept: Ints,
) -> Lateness:
    """For the flagged `events`. `first_kept` is the limit that each one's partition has."""
    codes, late = np.zeros(panes.size, np.int64), np.zeros(panes.size, np.bool_)
    calendar, grace_ms = counter.calendar, counter.definition.grace_ms
    if calendar is None or grace_ms is None:
        return Lateness(codes, late, {})
    first_open = counter.lifetime.open_at(watermarks_ms)
    if not (rows := np.flatnonzero(events & (first_open > panes))).size:
        return Lateness(codes, late, {})
    panes, watermarks_ms = panes[rows], watermarks_ms[rows]
    lasts = calendar.last_windows(panes)
    missed = np.minimum(first_open[rows], lasts + 1) - panes
    by_retention = counter.lifetime.kept_at(watermarks_ms)
    expired = np.clip(np.maximum(by_retention, first_kept[rows]) - panes, 0, missed)
    is_dropped = panes + expired > lasts
    codes[rows], late[rows] = lateness_code(missed, expired), ~is_dropped
    behind_ms = watermarks_ms[is_dropped] - calendar.starts_of(lasts[is_dropped] + 1)
    columns = rows[is_dropped], behind_ms, (by_retention <= lasts)[is_dropped]
    causes = zip(*(column.tolist() for column in columns), strict=True)
    return Lateness(codes, late, {row: Dropped(by, grace_ms, had) for row, by, had in causes})
