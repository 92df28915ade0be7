"""Routes one batch through every counter. Both `run` and `count` do so.

A record is one row, or one for each JSON document in it. A row is one event, or under `--each` one
for each element. Counters work on events, and the totals and causes that come out are by record.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bottomk.counting.cells.events import part_ids
from bottomk.counting.cells.field_watch import FieldWatch
from bottomk.counting.cells.lateness import Dropped
from bottomk.counting.cells.routing import Runs, Timing, route
from bottomk.counting.cells.totals import Totals
from bottomk.counting.cells.watermarks import Jump, advance, jump_to_blame
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.records.batch import Records
from bottomk.records.fields.conditions import Warn
from bottomk.records.fields.evaluation import Scope
from bottomk.records.fields.tree import elements_in
from bottomk.records.times.clock import Clock
from bottomk_kernels.core.jit import Flags, Ints, Rows, Words
from bottomk_kernels.parsing import times

Cause = TypeVar("Cause")


class Sources(NamedTuple):
    """The partitions or files that a batch comes from. Arrays have an entry for each source."""

    # For each record, the number of its source.
    numbers: Ints
    # By clock; see `new_marks`. Routing moves these in place.
    marks: dict[str, Rows]
    # By counter, the first window that a late event may enter, whatever the retention is now.
    first_kept: dict[str, Ints]
    # Given a clock, each event's record and the watermark that it met, lowers those in history.
    hold_back: Callable[[str, Ints, Ints], None] | None = None
    # For each record; see `record_ids`. Without them, no events are kept.
    ids: Words | None = None


class LeftOut(NamedTuple):
    """For each record in which an event was not counted, the cause."""

    rejected: dict[int, str]
    dropped: dict[int, Dropped]


class RoutedBatch(NamedTuple):
    runs: dict[str, list[Runs]]
    # For each source.
    totals: list[Totals]
    left_out: LeftOut
    # By clock.
    jumps: dict[str, Jump]
    # Calls that tell the router's `watch` of the batch.
    observations: list[Callable[[], None]]

    def observe(self) -> None:
        while self.observations:
            self.observations.pop(0)()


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

    def of_records(self, values: Ints) -> Ints:
        """For each event, the value of its record."""
        return values if self.records is None else values[self.records]

    def by_record(self, causes: dict[int, Cause]) -> dict[int, Cause]:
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

    def route(self, records: Records, sources: Sources, now_ms: int) -> RoutedBatch:
        routed = self.route_unobserved(records, sources, now_ms)
        routed.observe()
        return routed

    def route_unobserved(self, records: Records, sources: Sources, now_ms: int) -> RoutedBatch:
        """Changes only the sources' marks, so any thread may do it. `observe` must follow."""
        observations: list[Callable[[], None]] = []

        def warn(subject: str, warning: str) -> None:
            if not self.watch.has_warned(subject):
                observations.append(partial(self.watch.warn, subject, warning))

        size = sources.numbers.size
        readable = np.ones(records.size, np.bool_)
        readable[list(records.rejected)] = readable[list(records.tombstones)] = False
        scope = Scope(records, self._plan.hasher, now_ms, warn)
        rows = _Events(scope, records.record_rows, readable)

        timings, jumps, numbers = {}, {}, np.arange(size if self._clocks else 0)
        marks_before = {name: marks.copy() for name, marks in sources.marks.items()}
        for clock, counter in self._clocks.items():
            events = _events_of(counter, rows) if _has_element_times(counter) else rows
            times_ms, causes = self._read_clock(clock, counter, events.scope, records, now_ms, warn)
            owners = events.of_records(numbers), events.of_records(sources.numbers)
            marks = sources.marks[clock.name]
            met_ms = advance(marks, times_ms, *owners, now_ms, self._plan.max_jump_ms)
            if sources.hold_back:
                sources.hold_back(clock.name, owners[0], met_ms)
            timings[clock] = Timing(times_ms, causes, met_ms)

        counted, skipped, refused, late, too_late = np.zeros((5, size), np.bool_)
        dropped: dict[int, Dropped] = {}
        runs, rejected = {}, rows.by_record(dict(records.rejected))
        for counter in self._plan.counters:
            events = _events_of(counter, rows)
            timing = timings[counter.clock] if counter.clock else None
            if timing and events.scope.rows is not None and not _has_element_times(counter):
                timing = timing.take(events.scope.rows)
            if timing:
                self._check_wall_clock(counter, timing, warn)
            origins = events.of_records(sources.numbers)
            limits = sources.first_kept[counter.name][origins] if timing else origins
            ids = None if sources.ids is None else _event_ids(counter, sources.ids, rows, events)
            routed = route(
                counter, self._plan.hasher, events.scope, events.readable, timing, limits, ids
            )
            dropped = events.by_record(routed.dropped) | dropped
            if timing and counter.clock and (routed.dropped or routed.late.any()):
                name, grace_ms = counter.clock.name, counter.definition.grace_ms or 0
                spoilt = np.append(np.flatnonzero(routed.late), list(routed.dropped)).astype(int)
                seen = timing.times_ms, timing.watermarks_ms, events.of_records(numbers), origins
                if jump := jump_to_blame(spoilt, *seen, marks_before[name], grace_ms):
                    jumps[name] = jump
            eventless = rows.in_any(readable, size) & ~events.in_any(events.readable, size)
            seen_events = counter, events.scope, routed, int(np.count_nonzero(eventless))
            observations.append(partial(self.watch.note_events, *seen_events))
            runs[counter.name], rejected = routed.runs, events.by_record(routed.rejected) | rejected
            taken = routed.selected.copy()
            taken[list(routed.rejected)] = False
            has_key = events.in_any(taken & routed.keyed, size)
            counted |= has_key
            skipped |= (events.in_any(taken, size) | eventless) & ~has_key
            late |= events.in_any(routed.late, size)
        skipped[list(rows.by_record(dict.fromkeys(records.tombstones, "")))] = True
        refused[list(rejected)] = too_late[list(dropped)] = True
        observations.append(partial(self.watch.note_fields, records))

        totals = _totals(sources.numbers, counted, skipped & ~refused, refused, late, too_late)
        return RoutedBatch(runs, totals, LeftOut(rejected, dropped), jumps, observations)

    def _check_wall_clock(self, counter: Counter, timing: Timing, warn: Warn) -> None:
        subject, zone = f"calendar of {counter.name}", counter.definition.timezone
        if zone == "UTC" or counter.calendar is None or self.watch.has_warned(subject):
            return
        if counter.calendar.misses_wall_clock(timing.times_ms[timing.times_ms != times.NO_TIME]):
            warn(
                subject,
                f"the windows of {counter.name!r} do not begin on the local hour in {zone} at "
                "these times: hops of an hour or less keep the zone's offset of 1 January 2026, "
                "and it differs by part of an hour. A hop of 15m or 30m lines up all year.",
            )

    def _read_clock(
        self,
        clock: Clock,
        counter: Counter,
        scope: Scope,
        records: Records,
        now_ms: int,
        warn: Warn,
    ) -> tuple[Ints, dict[int, str]]:
        events = scope.records_with(clock.field, counter.expressions.time)
        times_ms, causes = clock.read(events, now_ms)
        if records.rejected:
            rows = np.arange(scope.size) if scope.rows is None else scope.rows
            times_ms[np.isin(rows, list(records.rejected))] = times.NO_TIME
        subject = f"clock {clock.name}"
        if not self.watch.has_warned(subject) and (doubt := clock.doubt(events, times_ms)):
            warn(subject, doubt)
        return times_ms, causes


def _totals(sources: Ints, *kinds: Flags) -> list[Totals]:
    """For each source, the number of its records, and of those of each kind."""
    if sources.size and not sources.any():
        return [Totals(sources.size, *(int(np.count_nonzero(flags)) for flags in kinds))]
    read = np.bincount(sources)
    others = [
        read if flags.all() else np.bincount(sources[flags], minlength=read.size) for flags in kinds
    ]
    return [Totals(*row) for row in np.array([read, *others]).T.tolist()]


def _event_ids(counter: Counter, ids: Words, rows: _Events, events: _Events) -> Words | None:
    """An event's id is the same in every counter with the same --each."""
    if not counter.definition.keep_events:
        return None
    if rows.records is not None:
        ids = part_ids(ids, rows.records, "")
    if events.scope.rows is not None:
        # Moved, since a row is not its own first element.
        ids = part_ids(ids + np.uint64(1 << 31), events.scope.rows, counter.definition.each or "")
    return ids


def _has_element_times(counter: Counter) -> bool:
    time = counter.expressions.time
    return time is not None and bool(elements_in(time))


def _events_of(counter: Counter, rows: _Events) -> _Events:
    scope = rows.scope.of_elements(counter.expressions.element)
    if scope.rows is None:
        return rows
    records = scope.rows if rows.records is None else rows.records[scope.rows]
    return _Events(scope, records, rows.readable[scope.rows])
