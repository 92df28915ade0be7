"""One batch through every counter: what `run` and `count` have in common."""

from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.field_watch import FieldWatch
from bottomk.counting.cells.routing import Runs, Timing, route
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Plan
from bottomk.records.batch import Records
from bottomk_kernels import times
from bottomk_kernels.jit import Ints


class RoutedBatch(NamedTuple):
    runs: dict[str, list[Runs]]
    # For each source.
    totals: list[Totals]
    # For each clock: how many rows of each source had a time.
    timed: dict[str, Ints]
    rejected: dict[int, str]


class BatchRouter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.watch = FieldWatch(plan)

    def route(
        self, records: Records, sources: Ints, watermarks_ms: dict[str, Ints], now_ms: int
    ) -> RoutedBatch:
        """`sources` numbers each row's partition or file, and their watermarks move in place."""
        readable = np.ones(records.size, np.bool_)
        readable[list(records.rejected)] = readable[list(records.tombstones)] = False
        timings, timed = {}, {}
        for clock in self._plan.clocks:
            times_ms, causes = clock.read(records, now_ms)
            times_ms[list(records.rejected)] = times.NO_TIME
            marks, before = watermarks_ms[clock.name], np.empty_like(times_ms)
            timed[clock.name] = np.zeros_like(marks)
            times.advance_watermarks(times_ms, sources, now_ms, marks, timed[clock.name], before)
            timings[clock] = Timing(times_ms, causes, before)

        counted, skipped, refused, late = np.zeros((4, records.size), np.bool_)
        runs, rejected = {}, dict(records.rejected)
        for counter in self._plan.counters:
            timing = timings[counter.clock] if counter.clock else None
            routed = route(counter, self._plan.hasher, records, readable, timing)
            self.watch.note_keys(counter, routed.selected, routed.keyed)
            runs[counter.name], rejected = routed.runs, routed.rejected | rejected
            routed.selected[list(routed.rejected)] = False
            counted |= routed.selected & routed.keyed
            skipped |= routed.selected & ~routed.keyed
            late |= routed.late
        skipped[list(records.tombstones)] = refused[list(rejected)] = True
        self.watch.note_fields(records)

        read = np.bincount(sources)
        others = [
            np.bincount(sources[flags], minlength=read.size) if not flags.all() else read
            for flags in (counted, skipped & ~refused, refused, late)
        ]
        totals = [Totals(*row) for row in np.array([read, *others]).T.tolist()]
        return RoutedBatch(runs, totals, timed, rejected)
