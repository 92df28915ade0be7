"""Which of a counter's windows are open, which still take late events, and which have expired.

    expired | retained | kept | open ...
            ^ first_retained
                       ^ first_kept
                              ^ first_open

A window closes when the watermark passes its end plus the grace. Late events revise it until the
retention has passed too, and after that its cells may go.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import BEFORE_ALL, Calendar
from bottomk_kernels.core.jit import Ints

DEFAULT_RETAINED_PANES = 35


class Horizon(NamedTuple):
    first_retained: int = BEFORE_ALL
    first_kept: int = BEFORE_ALL
    first_open: int = BEFORE_ALL


@dataclass(frozen=True)
class Lifetime:
    """Turns watermarks into horizons. Without a calendar or a grace, no window ever closes."""

    calendar: Calendar | None
    grace_ms: int | None
    retain_ms: int | None

    def at(self, watermark_ms: int | None) -> Horizon:
        if self.calendar is None or self.grace_ms is None or watermark_ms is None:
            return Horizon()
        watermarks_ms = np.array([watermark_ms])
        closing = self.open_from(int(self.open_at(watermarks_ms)[0]))
        return closing._replace(first_kept=int(self.kept_at(watermarks_ms)[0]))

    def open_from(self, window: int) -> Horizon:
        """The horizon at the moment when the window before this one closes."""
        if self.calendar is None or window <= BEFORE_ALL:
            return Horizon()
        watermark_ms = self.calendar.start_of(window) + (self.grace_ms or 0)
        kept = int(self.kept_at(np.array([watermark_ms]))[0])
        return Horizon(kept, kept, window)

    def open_at(self, watermarks_ms: Ints) -> Ints:
        """`first_open` for each watermark."""
        assert self.calendar is not None
        return self.calendar.panes_of(watermarks_ms - (self.grace_ms or 0))

    def kept_at(self, watermarks_ms: Ints) -> Ints:
        """`first_kept` for each watermark."""
        if self.retain_ms is None:
            return self.open_at(watermarks_ms) - DEFAULT_RETAINED_PANES
        return self.open_at(watermarks_ms - self.retain_ms)

    def last_filled(self, windows: Ints) -> Ints:
        """How far --fill-empty reaches after each of these windows."""
        if self.calendar is None or self.retain_ms is None:
            return windows + DEFAULT_RETAINED_PANES * (self.calendar is not None)
        return self.calendar.panes_of(self.calendar.starts_of(windows + 1) + self.retain_ms) - 1
