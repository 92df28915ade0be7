"""Routes one batch through every counter. Both `run` and `count` do so.

A record is one row, or one for each JSON document in it. A row is one event, or under `--each` one
for each element. Counters work on events, and the totals and causes that come out are by record.
"""

from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.field_watch import FieldWatch
from bottomk.counting.cells.routing import Runs, Timing, route
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.records.batch import Records
from bottomk.records.fields.evaluation import Scope
from bottomk.records.fields.tree import elements_in
from bottomk.records.times.clock import Clock
from bottomk_kernels import times
from bottomk_kernels.jit import Flags, Ints


class RoutedBatch(NamedTuple):
    runs: dict[str, list[Runs]]
    # For each source.
    totals: list[Totals]
    # For each clock: how many events of each source had a time.
    timed: dict[str, Ints]
    # The cause for each record in which an event was rejected.
    rejected: dict[int, str]


class _Events(NamedTuple):
    scope: Scope
    # For each event, its record. None if every record is one event.
    records: Ints | None
    readable: Flags

    def in_any(self, flags: Flags, size: int) -> Flags:
        """The records that have a flagged event."""
        if self.records is None:
            return flags
        found = np.zeros(size, np.bool_)
        found[self.records[flags]] = True
        return found

    def by_record(self, causes: dict[int, str]) -> dict[int, str]:
        """For each record, the cause of its first rejected event."""
        if self.records is None:
            return causes
        return {int(self.records[event]): causes[event] for event in sorted(causes, reverse=True)}


class BatchRouter:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.watch = FieldWatch(plan)
        # Counters with the same clock have the same time expression.
        self._clocks = {each.clock: each for each in reversed(plan.counters) if each.clock}

    def route(
        self, records: Records, sources: Ints, watermarks_ms: dict[str, Ints], now_ms: int
    ) -> RoutedBatch:
        """`sources` numbers each record's partition or file. Their watermarks move in place."""
        size = sources.size
        readable = np.ones(records.size, np.bool_)
        readable[list(records.rejected)] = readable[list(records.tombstones)] = False
        scope = Scope(records, self._plan.hasher, now_ms, self.watch.warn)
        rows = _Events(scope, records.record_rows, readable)

        timings, timed = {}, {}
        for clock, counter in self._clocks.items():
            events = _events_of(counter, rows) if _has_element_times(counter) else rows
            marks = watermarks_ms[clock.name]
            timed[clock.name] = np.zeros_like(marks)
            times_ms, causes = self._read_clock(clock, counter, events.scope, records, now_ms)
            before = np.empty_like(times_ms)
            origins = sources if events.records is None else sources[events.records]
            times.advance_watermarks(times_ms, origins, now_ms, marks, timed[clock.name], before)
            timings[clock] = Timing(times_ms, causes, before)

        counted, skipped, refused, late = np.zeros((4, size), np.bool_)
        runs, rejected = {}, rows.by_record(dict(records.rejected))
        for counter in self._plan.counters:
            events = _events_of(counter, rows)
            timing = timings[counter.clock] if counter.clock else None
            if timing and events.scope.rows is not None and not _has_element_times(counter):
                timing = timing.take(events.scope.rows)
            routed = route(counter, self._plan.hasher, events.scope, events.readable, timing)
            eventless = rows.in_any(readable, size) & ~events.in_any(events.readable, size)
            self.watch.note_events(counter, events.scope, routed, int(eventless.sum()))
            runs[counter.name], rejected = routed.runs, events.by_record(routed.rejected) | rejected
            routed.selected[list(routed.rejected)] = False
            has_key = events.in_any(routed.selected & routed.keyed, size)
            counted |= has_key
            skipped |= (events.in_any(routed.selected, size) | eventless) & ~has_key
            late |= events.in_any(routed.late, size)
        skipped[list(rows.by_record(dict.fromkeys(records.tombstones, "")))] = True
        refused[list(rejected)] = True
        self.watch.note_fields(records)

        read = np.bincount(sources)
        others = [
            np.bincount(sources[flags], minlength=read.size) if not flags.all() else read
            for flags in (counted, skipped & ~refused, refused, late)
        ]
        totals = [Totals(*row) for row in np.array([read, *others]).T.tolist()]
        return RoutedBatch(runs, totals, timed, rejected)

    def _read_clock(
        self, clock: Clock, counter: Counter, scope: Scope, records: Records, now_ms: int
    ) -> tuple[Ints, dict[int, str]]:
        events = scope.records_with(clock.field, counter.expressions.time)
        times_ms, causes = clock.read(events, now_ms)
        if records.rejected:
            rows = np.arange(scope.size) if scope.rows is None else scope.rows
            times_ms[np.isin(rows, list(records.rejected))] = times.NO_TIME
        subject = f"clock {clock.name}"
        if not self.watch.has_warned(subject) and (doubt := clock.doubt(events, times_ms)):
            self.watch.warn(subject, doubt)
        return times_ms, causes


def _has_element_times(counter: Counter) -> bool:
    time = counter.expressions.time
    return time is not None and bool(elements_in(time))


def _events_of(counter: Counter, rows: _Events) -> _Events:
    scope = rows.scope.of_elements(counter.expressions.element)
    if scope.rows is None:
        return rows
    records = scope.rows if rows.records is None else rows.records[scope.rows]
    return _Events(scope, records, rows.readable[scope.rows])
