"""What the poll loop records about itself, for health checks and metrics."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from bottomk.counting.cells.totals import Totals
from bottomk.counting.results.records import Output


@dataclass
class WorkerStats:
    """Written by the loop, and safe to read from another thread."""

    # When the loop last moved, or last checked on something that it is waiting for.
    heartbeat_at: float = field(default_factory=time.monotonic)
    # None once the worker is in both groups, has restored its state and can count.
    unready_because: str | None = "joining or restoring"
    # Since the process began, committed or not.
    totals: Totals = field(default_factory=Totals)
    lag: int = 0
    cells: dict[str, int] = field(default_factory=dict)
    flushes: int = 0
    flush_seconds: float = 0.0
    flushed_at_ms: int = 0
    state_bytes_written: int = 0
    restore_seconds: float = 0.0
    # Called with each record as it is published.
    on_output: Callable[[Output], None] | None = None
    # Called with a counter, and the end of its newest window that has closed.
    on_closed: Callable[[str, int], None] | None = None
    # Called when state partitions are given up. The results of those that stay are published again.
    on_release: Callable[[], None] | None = None

    def note_unready(self, cause: str | None) -> None:
        self.unready_because = cause
