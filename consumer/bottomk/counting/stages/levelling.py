"""Keeps input partitions level in event time, by pausing those that lead.

Windows close only with the slowest partition, so the cells between it and the fastest pile up.
A partition waits only for one that has a backlog and is getting through it, and the slowest of
those never waits. So nothing deadlocks. No result depends on this, since an event is judged by
its own partition's watermark.
"""

from collections.abc import Mapping
from typing import NamedTuple

from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.state.progress import Partition, Positions, Progress
from bottomk_kernels.parsing.times import NO_TIME

# Longer than a group takes to replace a dead worker.
_PATIENCE_MS = 60_000
# Of --max-cells.
LEAD_SHARE = 0.25


class _Seen(NamedTuple):
    progress: Progress
    # Where the partition ended one look earlier. One that keeps up has passed that.
    earlier_end: int
    moved_at_ms: int


class Levelling:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # A lead may hold so many cells. Until an app has made half that, there is nothing to do.
        self.lead_cells = max(int(plan.max_cells * LEAD_SHARE), 1)
        self._new_cells, self._is_active = 0, False
        # By clock, how long a lead of that many cells is.
        self._lead_ms: dict[str, int] = {}
        self._seen: dict[Partition, _Seen] = {}
        self.leaders: frozenset[Partition] = frozenset()

    def note_cells(self, counter: Counter, cells: int, panes: int) -> None:
        """A flush has made so many cells in so many panes."""
        if not (cells and counter.clock and counter.calendar):
            return
        self._new_cells += cells
        pane_ms = counter.calendar.start_of(1) - counter.calendar.start_of(0)
        lead_ms = pane_ms * max(self.lead_cells * panes // cells, 2)
        self._lead_ms[counter.clock.name] = min(
            self._lead_ms.get(counter.clock.name, lead_ms), lead_ms
        )

    @property
    def wants_positions(self) -> bool:
        return bool(self.leaders) or 2 * self._new_cells >= self.lead_cells

    def note_positions(self, own: Positions, committed: Positions, now_ms: int) -> None:
        self._new_cells, self._is_active = 0, True
        for at, progress in {**committed, **own}.items():
            old = self._seen.get(at, _Seen(progress, -1, now_ms))
            # Another worker's partition is seen only when that commits.
            if at in own or at not in self._seen or progress.sequence != old.progress.sequence:
                is_stalled = progress.offset == old.progress.offset and old.progress.lag
                end = old.progress.offset + old.progress.lag
                self._seen[at] = _Seen(progress, end, old.moved_at_ms if is_stalled else now_ms)

    def choose_leaders(
        self, own: Positions, stops: Mapping[Partition, int] | None, now_ms: int
    ) -> frozenset[Partition]:
        """Those of our partitions that should wait. Each is read only up to its stop."""
        if not self._is_active:
            return self.leaders
        behind = {}
        for at, seen in self._seen.items():
            progress = own.get(at, seen.progress)
            end = seen.earlier_end if stops is None else min(seen.earlier_end, stops.get(at, 0))
            is_moving = (
                progress.offset != seen.progress.offset or now_ms - seen.moved_at_ms < _PATIENCE_MS
            )
            if progress.offset < end and is_moving:
                behind[at] = progress
        leaders, slowest = set[Partition](), set[Partition]()
        for clock, lead_ms in self._lead_ms.items():
            busy = [
                (_time_ms(each, clock), at)
                for at, each in behind.items()
                if not each.watermark(clock).idle
            ]
            if busy:
                floor_ms, last = min(busy)
                slowest.add(last)
                for at, progress in own.items():
                    # A pause costs what was fetched ahead, so it lasts until half the lead is gone.
                    allowed_ms = lead_ms // 2 if at in self.leaders else lead_ms
                    if _time_ms(progress, clock) - floor_ms > allowed_ms:
                        leaders.add(at)
        self.leaders = frozenset(leaders - slowest)
        return self.leaders


def _time_ms(progress: Progress, clock: str) -> int:
    time_ms = progress.latest_ms(clock)
    return int(NO_TIME) if time_ms is None else time_ms
