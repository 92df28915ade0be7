"""Questions to stored cells: which there are, their union, and how two unions overlap."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import cell_names, group_values, groups_of, places_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.moments import duration_back, parse_moment
from bottomk.counting.query.counter_state import CounterState, without_places
from bottomk.counting.results.overlaps import Side, compare
from bottomk.counting.results.records import (
    Output,
    distinct_records,
    footer,
    is_partial,
    iso_time,
    marked_partial,
    overlap_record,
)
from bottomk.counting.results.windows import Due, Measured, end_of_data, measure, measure_empty
from bottomk.errors import ConfigError, did_you_mean
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

# Days and months differ in length by less than this factor.
_UNEVEN_CELLS = 1.15


@dataclass(frozen=True)
class Selection:
    """The cells of some groups, in the panes from `start` to before `end`."""

    state: CounterState
    groups: Ints
    start: int
    end: int

    @property
    def cells(self) -> Ints:
        store = self.state.store
        cells = store.cells_of(self.groups)
        panes = store.panes_of(cells)
        return cells[(self.start <= panes) & (panes < self.end)]

    @property
    def is_final(self) -> bool:
        if self.state.first_open == AFTER_ALL or self.end == AFTER_ALL:
            return self.state.first_open == AFTER_ALL
        return (
            int(self.state.counter.last_windows(np.array([self.end - 1]))[0])
            < self.state.first_open
        )

    def period(self) -> dict[str, str] | None:
        """The times that were asked for, or else those that the cells cover."""
        calendar, panes = self.state.counter.calendar, self.state.store.panes_of(self.cells)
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

    @property
    def started_within_ms(self) -> int | None:
        """When the app began to read, if the selection reaches back to before that."""
        started_ms = self.state.started_ms
        return started_ms if started_ms and is_partial(self.period(), started_ms) else None

    def footer(self, now_ms: int) -> Output:
        return footer(now_ms, self.state.since_ms, self.state.incomplete)

    def cells_by(self, fields: Sequence[str]) -> dict[tuple[str | None, ...], Ints]:
        """The cells under each combination of values that these group fields have."""
        store, cells = self.state.store, self.cells
        positions = [_position(self.state, field) for field in fields]
        if not fields:
            return {(): cells}
        by_group = split_by(cells, store.placed(cells).groups)
        names = store.groups.texts(np.array(list(by_group), np.int64)).tolist()
        parts: dict[tuple[str | None, ...], list[Ints]] = {}
        for values, own in zip(map(group_values, names), by_group.values(), strict=True):
            parts.setdefault(tuple(values[at] for at in positions), []).append(own)
        return {values: np.concatenate(own) for values, own in parts.items()}

    def side(self) -> Side:
        return Side(self.state.store, self.cells)


def split_by(cells: Ints, labels: Ints) -> dict[int, Ints]:
    """The cells that have each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(cells[order], firsts[1:]), strict=False))


def shared_footer(selections: Sequence[Selection], now_ms: int) -> Output:
    """The last fields of a record that draws on all of these."""
    times_ms = (
        time for each in selections for time in (each.state.since_ms, each.started_within_ms)
    )
    is_incomplete = any(each.state.incomplete for each in selections)
    return footer(now_ms, max(filter(None, times_ms), default=None), is_incomplete)


def select(
    state: CounterState,
    groups: Mapping[str, Sequence[str]],
    start: str | None,
    end: str | None,
    now_ms: int,
) -> Selection:
    """`groups` lists the wanted values of some group fields, with "" for null."""
    store, counter = state.store, state.counter
    numbers = np.arange(store.groups.size)
    for field, values in groups.items():
        at, wanted = _position(state, field), {value or None for value in values}
        names = store.groups.texts(numbers).tolist()
        numbers = numbers[np.array([group_values(name)[at] in wanted for name in names], np.bool_)]
    first = BEFORE_ALL if start is None else _pane_at(state, start, now_ms)
    last = AFTER_ALL if end is None else _pane_at(state, end, now_ms)
    if first >= last:
        raise ConfigError(f"the time range from {start} to {end} is empty")
    if counter.calendar and state.first_retained > BEFORE_ALL:
        oldest = int(counter.calendar.first_panes(np.array([state.first_retained]))[0])
        if BEFORE_ALL < first < oldest or last <= oldest:
            raise ConfigError(
                f"cells before {iso_time(counter.calendar.start_of(oldest))} are no longer kept, "
                "so the answer could be short. Begin there, or run with a longer --retain."
            )
        # Expired cells stay in the log until a snapshot, and some of them may be gone.
        if store.count_from(state.first_retained) < store.size:
            first = max(first, oldest)
    return Selection(state, numbers, first, last)


def _position(state: CounterState, field: str) -> int:
    fields = state.counter.definition.group_by
    if field not in fields:
        hint = did_you_mean(field, fields) if fields else "it has no groups"
        raise ConfigError(f"{state.counter.name!r} is not grouped by {field!r}; {hint}")
    return fields.index(field)


def _pane_at(state: CounterState, text: str, now_ms: int) -> int:
    counter = state.counter
    if counter.calendar is None:
        raise ConfigError(f"the counter {counter.name!r} has no windows, so it has no time range")
    time_ms = parse_moment(text, counter.definition.timezone, now_ms)
    pane = counter.calendar.pane_of(time_ms)
    before, after = counter.calendar.start_of(pane), counter.calendar.start_of(pane + 1)
    # A duration seldom ends on a boundary, so it takes in the whole cell, unless that is longer.
    if before != time_ms and after - before > _UNEVEN_CELLS * (duration_back(text) or 0):
        raise ConfigError(
            f"{text} lies inside a cell, which cannot be split; use {iso_time(before)} or "
            f"{iso_time(after)}"
        )
    return pane


def listed(selection: Selection, now_ms: int) -> Iterator[Output]:
    """The windows that lie wholly in the selection, as the app would publish them."""
    state, store = selection.state, selection.state.store
    start, calendar = max(selection.start, state.first_retained), state.counter.calendar
    if calendar and selection.start > BEFORE_ALL:
        # The first window that has none of the pane before the selection.
        start = max(start, int(calendar.last_windows(np.array([selection.start - 1]))[0]) + 1)
    due = Due(selection.cells, start, start, start)
    measured = measure(store, due)
    if state.counter.fills_empty:
        end = end_of_data(store) if state.first_open == AFTER_ALL else state.first_open
        empty = measure_empty(store, Due(due.changed[:0], start, end, state.first_retained))
        measured = chain(measured, empty)
    last_fields = selection.footer(now_ms)
    for some in measured:
        wanted = (some.windows < selection.end) & np.isin(some.groups, selection.groups)
        kept = Measured._make(column[wanted] for column in some)
        records = distinct_records(store, kept, state.first_open, last_fields)
        yield from marked_partial(records, state.started_ms)


def union(selection: Selection, by: Sequence[str]) -> CounterState:
    """One cell for each value of the group fields `by`."""
    state, store = selection.state, selection.state.store
    by = tuple(dict.fromkeys(by))
    positions = [_position(state, field) for field in by]
    total = CellStore(without_places(state.counter, by), hasher_for(0))
    total.open_only_cell()
    for batch in store.export_cells(selection.cells):
        groups = groups_of(batch.names)
        rows = list(map(group_values, groups.tolist())) if by else []
        values = [Texts.of_values([row[at] for row in rows]) for at in positions]
        panes, missed, _ = places_of(batch.names)
        is_late = panes + missed > state.counter.last_windows(panes)
        total.merge(batch._replace(names=cell_names(0 * panes, is_late.astype(np.int64), values)))
    started_ms = selection.started_within_ms
    return replace(
        state, store=total, first_retained=BEFORE_ALL, first_open=AFTER_ALL, started_ms=started_ms
    )


def union_records(selection: Selection, total: CounterState, now_ms: int) -> Iterator[Output]:
    fields = {"window": selection.period(), "final": selection.is_final}
    return (record | fields for record in listed(select(total, {}, None, None, now_ms), now_ms))


def compared(a: Selection, b: Selection, now_ms: int) -> Output:
    a.state.check_comparable(b.state)
    periods, is_final = (a.period(), b.period()), a.is_final and b.is_final
    record = overlap_record("query", {}, *periods, *compare(a.side(), b.side()), is_final)
    return record | shared_footer([a, b], now_ms)
