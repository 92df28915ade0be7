"""--max-cells, and the input partition that holds windows open.

A counter is over the limit for a while whenever one partition trails the others. That stops a
worker only if the partition does not catch up.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bottomk.counting.cells.sizing import INDEX_BYTES
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.records import Output, iso_time
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import LimitError

# Partitions are announced at different moments, so a smaller gap means nothing.
_LEAST_GAP_MS = 60_000
_WARN_AFTER_MS, _WARN_EVERY_MS, _STOP_AFTER_MS = 60_000, 600_000, 120_000
_LONGEST_IDLE_WAIT_MS = 600_000
# A longer time between two checks is an outage, in which no partition could catch up.
_LONGEST_STEP_MS = 10_000


def check_cells(counter: Counter, cells: int, max_cells: int, cause: str = "") -> None:
    if cells > max_cells:
        raise LimitError(
            f"the counter {counter.name!r} has {cells:,} cells, more than --max-cells "
            f"({max_cells:,}). {cause}Raise that limit (a cell takes about {INDEX_BYTES} bytes of "
            "memory), or count fewer groups or windows; `run` can also take a shorter --retain or "
            "more workers."
        )


class Hold(NamedTuple):
    """An input partition that holds open some windows which another one has passed."""

    topic: str
    partition: int
    time_ms: int | None
    lag: int
    leading_ms: int

    def fields(self) -> Output:
        time = None if self.time_ms is None else iso_time(self.time_ms)
        return {"topic": self.topic, "partition": self.partition, "time": time, "lag": self.lag}

    def __str__(self) -> str:
        reached = "no event" if self.time_ms is None else f"only {iso_time(self.time_ms)}"
        remedy = (
            f"It has {self.lag:,} records still to be read"
            if self.lag
            else "It has nothing unread, and lets go once it has been silent for --idle-timeout; "
            "if it is not silent, check its producers' clocks"
        )
        return (
            f"{self.topic}[{self.partition}] holds windows open: it has reached {reached}, and "
            f"another partition {iso_time(self.leading_ms)}. {remedy}."
        )


def hold_in(state: PartitionState, plan: Plan, manifest: Manifest) -> Hold | None:
    progress = state.progress
    for counter in plan.counters:
        if not counter.clock or (leading_ms := progress.leading_ms(counter.clock.name)) is None:
            continue
        at, time_ms, lag = progress.trailing(counter.clock.name)
        if time_ms is None or (
            leading_ms - time_ms >= _LEAST_GAP_MS
            and counter.lifetime.at(time_ms).first_open < counter.lifetime.at(leading_ms).first_open
        ):
            return Hold(manifest.topics[at.topic].name, at.number, time_ms, lag, leading_ms)
    return None


class CellLimit:
    def __init__(self, plan: Plan, manifest: Manifest) -> None:
        self._plan, self._manifest = plan, manifest
        self.hold: Hold | None = None
        # The nearest that the holding partition has come, and for how long it has come no nearer.
        self._nearest: tuple[str, int, int, int] | None = None
        self._stuck_ms = self._checked_at_ms = 0
        self._warn_at_ms = _WARN_AFTER_MS

    def check(self, states: Sequence[PartitionState], now_ms: int) -> str | None:
        """Raises LimitError, or returns a warning when one is due."""
        self._follow(hold_in(states[0], self._plan, self._manifest) if states else None, now_ms)
        patience_ms = _STOP_AFTER_MS + min(self._plan.idle_timeout_ms, _LONGEST_IDLE_WAIT_MS)
        for counter in self._plan.counters:
            cells = sum(state.stores[counter.name].size for state in states)
            if cells <= self._plan.max_cells:
                continue
            lasting = sum(_lasting_cells(state, counter) for state in states)
            check_cells(counter, lasting, self._plan.max_cells)
            if self._stuck_ms >= patience_ms:
                check_cells(counter, cells, self._plan.max_cells, f"{self.hold} ")
        if self._stuck_ms < self._warn_at_ms:
            return None
        self._warn_at_ms = self._stuck_ms + _WARN_EVERY_MS
        return str(self.hold)

    def _follow(self, hold: Hold | None, now_ms: int) -> None:
        step_ms = min(now_ms - self._checked_at_ms, _LONGEST_STEP_MS)
        self.hold, self._checked_at_ms, before = hold, now_ms, self._nearest
        if hold is None:
            self._nearest = None
        else:
            gap_ms, place = hold.leading_ms - (hold.time_ms or 0), (hold.topic, hold.partition)
            if before is None or before[:2] != place:
                self._nearest = (*place, gap_ms, hold.lag)
            elif gap_ms <= before[2] - _LEAST_GAP_MS or hold.lag < before[3]:
                self._nearest = (*place, min(gap_ms, before[2]), min(hold.lag, before[3]))
            else:
                self._stuck_ms += step_ms
                return
        self._stuck_ms, self._warn_at_ms = 0, _WARN_AFTER_MS


def _lasting_cells(state: PartitionState, counter: Counter) -> int:
    """The cells that there would be if every partition had come as far as the leading one."""
    store = state.stores[counter.name]
    if not (counter.clock and counter.calendar):
        return store.size
    if (leading_ms := state.progress.leading_ms(counter.clock.name)) is None:
        return 0
    # Later cells come from a flush whose progress is yet to be announced.
    end = counter.calendar.pane_of(leading_ms) + 1
    return store.count_in(counter.lifetime.at(leading_ms).first_retained, end)
