"""Questions to stored cells: which there are, their union, and how two unions overlap."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bottomk.counting.cells.store import CellStore, Measured
from bottomk.counting.cells.table import cell_names, group_values, groups_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.query.counter_state import CounterState, without_places
from bottomk.counting.results.records import (
    Output,
    distinct_records,
    footer,
    iso_time,
    overlap_record,
)
from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.times.spellings import Unreadable, parse_time
from bottomk.records.times.zones import EARLIEST_MS, LATEST_MS, find_zone, to_instants
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.overlap import overlap_of
from bottomk.sketch.shape import Sample, Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.jit import Ints


@dataclass(frozen=True)
class Selection:
    """The cells of some groups, in the panes from `start` to before `end`."""

    counter_state: CounterState
    groups: Ints
    start: int
    end: int

    @property
    def cells(self) -> Ints:
        store = self.counter_state.store
        cells = store.cells_of(self.groups, BEFORE_ALL, AFTER_ALL)
        panes = store.panes_of(cells)
        return cells[(self.start <= panes) & (panes < self.end)]

    @property
    def is_final(self) -> bool:
        last_window = self.end + self.counter_state.counter.span - 2
        return (
            self.counter_state.first_open == AFTER_ALL
            or last_window < self.counter_state.first_open
        )

    def period(self) -> dict[str, str] | None:
        """The times that were asked for, or else those that the cells cover."""
        calendar, panes = (
            self.counter_state.counter.calendar,
            self.counter_state.store.panes_of(self.cells),
        )
        start, end = self.start, self.end
        if panes.size:
            start = start if start > BEFORE_ALL else int(panes.min())
            end = end if end < AFTER_ALL else int(panes.max()) + 1
        if calendar is None or start == BEFORE_ALL or end == AFTER_ALL:
            return None
        return {
            "start": iso_time(calendar.start_of(start)),
            "end": iso_time(calendar.start_of(end)),
        }

    def footer(self, now_ms: int) -> Output:
        return footer(now_ms, self.counter_state.since_ms, self.counter_state.incomplete)

    def sample(self) -> Sample:
        return self.counter_state.store.sample(self.cells)


def select(
    counter_state: CounterState,
    groups: Mapping[str, Sequence[str]],
    start: str | None,
    end: str | None,
) -> Selection:
    """`groups` lists the wanted values of some group fields, with "" for null."""
    store, counter = counter_state.store, counter_state.counter
    numbers = np.arange(store.groups.size)
    for field, values in groups.items():
        at, wanted = _position(counter_state, field), {value or None for value in values}
        names = store.groups.texts(numbers).tolist()
        numbers = numbers[np.array([group_values(name)[at] in wanted for name in names], np.bool_)]
    first = BEFORE_ALL if start is None else _pane_at(counter_state, start)
    last = AFTER_ALL if end is None else _pane_at(counter_state, end)
    if first >= last:
        raise ConfigError(f"the time range from {start} to {end} is empty")
    if counter.calendar and counter_state.first_retained > BEFORE_ALL:
        oldest = counter_state.first_retained - counter.span + 1
        if BEFORE_ALL < first < oldest or last <= oldest:
            raise ConfigError(
                f"cells before {iso_time(counter.calendar.start_of(oldest))} are no longer kept, "
                "so the answer could be short. Begin there, or run with a longer --retain."
            )
        # Expired cells stay in the log until a snapshot, and some of them may be gone.
        if store.count_from(counter_state.first_retained) < store.size:
            first = max(first, oldest)
    return Selection(counter_state, numbers, first, last)


def _position(counter_state: CounterState, field: str) -> int:
    fields = counter_state.counter.definition.group_by
    if field not in fields:
        hint = did_you_mean(field, fields) if fields else "it has no groups"
        raise ConfigError(f"{counter_state.counter.name!r} is not grouped by {field!r}; {hint}")
    return fields.index(field)


def _pane_at(counter_state: CounterState, text: str) -> int:
    counter = counter_state.counter
    if counter.calendar is None:
        raise ConfigError(f"the counter {counter.name!r} has no windows, so it has no time range")
    try:
        time_ms, is_local = parse_time(text.encode(errors="replace"), None)
    except Unreadable:
        time_ms, is_local = LATEST_MS, False
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        raise ConfigError(f"{text!r} is not a time; write 2026-01-05 or 2026-01-05T10:00:00Z")
    if is_local:
        time_ms = int(to_instants(np.array([time_ms]), find_zone(counter.definition.timezone))[0])
    pane = counter.calendar.pane_of(time_ms)
    before, after = counter.calendar.start_of(pane), counter.calendar.start_of(pane + 1)
    if before != time_ms:
        raise ConfigError(
            f"{text} lies inside a cell, which cannot be split; use {iso_time(before)} or "
            f"{iso_time(after)}"
        )
    return pane


def listed(selection: Selection, now_ms: int) -> Iterator[Output]:
    """The windows that lie wholly in the selection, as the app would publish them."""
    counter_state, last_fields = selection.counter_state, selection.footer(now_ms)
    start = max(selection.start + counter_state.counter.span - 1, counter_state.first_retained)
    for measured in counter_state.store.measure(selection.cells, start, start):
        wanted = measured.windows < selection.end
        kept = Measured._make(column[wanted] for column in measured)
        yield from distinct_records(
            counter_state.store, kept, counter_state.first_open, last_fields
        )


def union(selection: Selection, by: Sequence[str]) -> CounterState:
    """One cell for each value of the group fields `by`."""
    counter_state, store = selection.counter_state, selection.counter_state.store
    by = tuple(dict.fromkeys(by))
    positions = [_position(counter_state, field) for field in by]
    total = CellStore(without_places(counter_state.counter, by), hasher_for(0))
    total.open_only_cell()
    for batch in store.export_cells(selection.cells):
        groups = groups_of(batch.names)
        rows = list(map(group_values, groups.tolist())) if by else []
        values = [Texts.of_values([row[at] for row in rows]) for at in positions]
        zeros = np.zeros(groups.size, np.int64)
        total.merge(batch._replace(names=cell_names(zeros, zeros, values)))
    return replace(counter_state, store=total, first_retained=BEFORE_ALL, first_open=AFTER_ALL)


def union_records(selection: Selection, total: CounterState, now_ms: int) -> Iterator[Output]:
    fields = {"window": selection.period(), "final": selection.is_final}
    return (record | fields for record in listed(select(total, {}, None, None), now_ms))


def compared(a: Selection, b: Selection, now_ms: int) -> Output:
    a.counter_state.check_comparable(b.counter_state)
    counters = a.counter_state.counter, b.counter_state.counter
    shape = Shape(counters[0].shape.kind, min(each.shape.k for each in counters))
    overlap = overlap_of(shape, min(each.delta for each in counters), a.sample(), b.sample())
    record = overlap_record("query", {}, a.period(), b.period(), overlap, a.is_final and b.is_final)
    since_ms = max(filter(None, (a.counter_state.since_ms, b.counter_state.since_ms)), default=None)
    return record | footer(
        now_ms, since_ms, a.counter_state.incomplete or b.counter_state.incomplete
    )
