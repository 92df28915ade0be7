"""Reads cells from the store. No other module of this package but the codec touches one.

Cells are chosen by their names. Hashes are read last, and a bounded number at a time.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.events import Events
from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import cell_names, group_values, groups_of, places_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.counting.query.counter_state import CounterState, without_places
from bottomk.counting.results.records import Output, distinct_batches, group_fields
from bottomk.counting.results.windows import Due, end_of_data, measure, measure_empty
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.pairs import cut, united, up_to
from bottomk.sketch.shape import NO_LIMIT, Sample, Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints

Values = tuple[str | None, ...]
# A precise union is cut to this many hashes, which take 128 MB.
MAX_PRECISE_HASHES = 1 << 24
# Unions with no more hashes than this are read many at a time, since a read has a fixed cost.
_SMALL_UNION, _UNIONS_AT_ONCE = 512, 1024
# About so many hashes can be read in the time that it takes to set up a union.
_SET_COST = 1 << 13


@dataclass
class Work:
    """What an answer will take, at most. It is added up before any hash is read."""

    # Is shown the sum as it grows, and may raise to end the question.
    check: Callable[["Work"], None] = lambda _: None
    hashes: int = 0
    records: int = 0

    def add(self, hashes: int = 0, records: int = 0, sets: int = 0) -> None:
        """`sets` is how many unions are made, each of which has a fixed cost."""
        self.hashes += hashes + sets * _SET_COST
        self.records += records
        self.check(self)


class Sampled(NamedTuple):
    """The union of some cells."""

    on_time: Sample
    # That of all events, if any were late.
    revised: Sample | None
    # The limit that a precise union would have.
    best_limit: Callable[[], int]

    @property
    def latest(self) -> Sample:
        return self.revised or self.on_time


def oldest_pane(state: CounterState) -> int:
    """Earlier cells have expired. They stay in the log until a snapshot, and some may be gone."""
    if state.counter.calendar is None or state.first_retained <= BEFORE_ALL:
        return BEFORE_ALL
    return int(state.counter.calendar.first_panes(np.array([state.first_retained]))[0])


def extent(state: CounterState) -> range:
    """The panes from the first to the last that has a cell of any group."""
    panes, _ = state.store.pane_sizes(state.first_retained)
    return range(int(panes[0]), int(panes[-1]) + 1) if panes.size else range(0)


def retained(state: CounterState) -> CounterState:
    """The state as a file can hold it, which marks where its cells have expired."""
    if state.counter.calendar is None or state.first_retained <= BEFORE_ALL:
        return state
    started_ms = max(state.counter.calendar.start_of(oldest_pane(state)), state.started_ms or 0)
    return replace(state, started_ms=started_ms)


def split_by(rows: Ints, labels: Ints) -> dict[int, Ints]:
    """The rows that have each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(rows[order], firsts[1:]), strict=False))


class Cells:
    """The retained cells of some groups, as a table in the order of their panes.

    `wanted` has the values that are allowed at some places of a group. Methods take rows.
    """

    def __init__(self, state: CounterState, wanted: Mapping[int, set[str | None]]) -> None:
        self._state, self._store = state, state.store
        store, numbers = self._store, np.arange(state.store.groups.size)
        if wanted:
            passes = [
                all(values[at] in allowed for at, allowed in wanted.items())
                for values in map(group_values, store.groups.texts(numbers).tolist())
            ]
            numbers = numbers[np.array(passes, np.bool_)]
        self._numbers, cells = numbers, store.cells_of(numbers)
        panes = store.panes_of(cells)
        order = np.argsort(panes, kind="stable")
        order = order[panes[order] >= oldest_pane(state)]
        self._cells, self.panes = cells[order], panes[order]
        placed = store.placed(self._cells)
        self.groups: Ints = placed.groups
        self._is_late: Flags = placed.firsts_on_time > placed.lasts
        self._sizes = store.rough_sizes(self._cells)
        # Found out only for the rows that a question reads.
        self._limits, self._has_limit = np.zeros(order.size, np.uint64), np.zeros(order.size, bool)

    def names_of(self, groups: Ints) -> dict[int, bytes]:
        distinct = np.unique(groups)
        names = self._store.groups.texts(distinct).tolist()
        return dict(zip(distinct.tolist(), names, strict=True))

    def group_values(self) -> list[list[str | None]]:
        """The values of each group that has a cell."""
        return list(map(group_values, self.names_of(self.groups).values()))

    def by_values(self, rows: Ints, positions: Sequence[int]) -> dict[Values, Ints]:
        """The rows under each combination of the values at some places of a group."""
        if not positions:
            return {(): rows}
        numbers: dict[Values, int] = {}
        names, labels = self.names_of(self.groups[rows]), []
        for values in map(group_values, names.values()):
            labels.append(numbers.setdefault(tuple(values[at] for at in positions), len(numbers)))
        at = np.searchsorted(np.array(list(names), np.int64), self.groups[rows])
        parts = split_by(rows, np.array(labels, np.int64)[at])
        return dict(zip(numbers, parts.values(), strict=True))

    def by_place(self, rows: Ints) -> list[tuple[int, dict[str, str | None], Ints]]:
        """Each pane and group, in order. Late events have rows of their own in a place."""
        names = self.names_of(self.groups[rows])
        by_name = sorted(names, key=names.__getitem__)
        groups = group_fields(self._state.counter, Texts.pack([names[at] for at in by_name]))
        ranks = np.argsort(by_name)[np.searchsorted(list(names), self.groups[rows])]
        panes, pane_ranks = np.unique(self.panes[rows], return_inverse=True)
        return [
            (int(panes[place // len(names)]), groups[place % len(names)], own)
            for place, own in split_by(rows, pane_ranks * len(names) + ranks).items()
        ]

    def hashes_in(self, rows: Ints) -> int:
        """At most; it takes no read."""
        return int(self._sizes[rows].sum())

    def on_time(self, rows: Ints) -> Ints:
        return rows[~self._is_late[rows]]

    def has_late(self, rows: Ints) -> bool:
        return bool(self._is_late[rows].any())

    def events(self, rows: Ints, bound: int) -> Iterator[Events]:
        return self._store.events(self._cells[rows], bound)

    def lowest_limit(self, rows: Ints) -> int:
        if (new := rows[~self._has_limit[rows]]).size:
            self._limits[new], self._has_limit[new] = (
                self._store.summarise(self._cells[new])[1],
                True,
            )
        return int(self._limits[rows].min(initial=NO_LIMIT))

    def unions(self, parts: Sequence[Ints], precise: bool, work: Work) -> Iterator[Sampled]:
        """The union of each part. Nothing is read until the first is asked for."""
        shape = self._state.counter.shape
        if precise:
            shape = replace(shape, k=max(shape.k, MAX_PRECISE_HASHES))
        on_time = list(map(self.on_time, parts)) if self._is_late.any() else parts
        is_revised = [some.size < rows.size for some, rows in zip(on_time, parts, strict=True)]
        revised = [rows for rows, wanted in zip(parts, is_revised, strict=True) if wanted]
        firsts, seconds = (self._samples(each, shape, work) for each in (on_time, revised))

        def sampled(rows: Ints, first: Sample, wanted: bool) -> Sampled:
            return Sampled(
                first, next(seconds) if wanted else None, partial(self.lowest_limit, rows)
            )

        return map(sampled, parts, firsts, is_revised)

    def _samples(self, parts: Sequence[Ints], shape: Shape, work: Work) -> Iterator[Sample]:
        # In a series, a part is often the one before it and a little more.
        kept = [0, *map(_rows_kept, parts, parts[1:])]
        added = [rows[count:] for rows, count in zip(parts, kept, strict=False)]
        sizes = list(map(self.hashes_in, added))
        extended = (rows for rows, count in zip(parts, kept, strict=False) if count)
        work.add(sum(sizes) + sum(min(self.hashes_in(rows), shape.k) for rows in extended))

        def samples() -> Iterator[Sample]:
            last = None
            for count, sample in zip(kept, self._read(added, sizes, shape), strict=False):
                yield (last := united(shape, [last, sample]) if last and count else sample)

        return samples()

    def _read(self, parts: Sequence[Ints], sizes: Sequence[int], shape: Shape) -> Iterator[Sample]:
        for at in range(0, len(parts), _UNIONS_AT_ONCE):
            some = parts[at : at + _UNIONS_AT_ONCE]
            is_small = [size <= _SMALL_UNION for size in sizes[at : at + _UNIONS_AT_ONCE]]
            small = [rows for rows, wanted in zip(some, is_small, strict=True) if wanted]
            small_unions = self._small_unions(small, shape)
            for rows, wanted in zip(some, is_small, strict=True):
                if wanted:
                    yield next(small_unions)
                elif shape == self._state.counter.shape:
                    yield self._store.sample(self._cells[rows])
                else:
                    limit = self.lowest_limit(rows)
                    batches = self._store.export_cells(self._cells[rows], limit)
                    yield united(shape, (Sample(each.hashes, limit) for each in batches), limit)

    def _small_unions(self, parts: Sequence[Ints], shape: Shape) -> Iterator[Sample]:
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        sizes, cell_limits, hashes = self._store.samples(self._cells[np.concatenate(parts)])
        limits = np.full(len(parts), NO_LIMIT, np.uint64)
        np.minimum.at(limits, owners, cell_limits)
        owners = np.repeat(owners, sizes)
        order = np.lexsort((hashes, owners))
        owners, hashes, is_new = owners[order], hashes[order], np.ones(order.size, np.bool_)
        is_new[1:] = (hashes[1:] != hashes[:-1]) | (owners[1:] != owners[:-1])
        hashes, bounds = hashes[is_new], owners[is_new].searchsorted(np.arange(len(parts) + 1))
        for (start, end), limit in zip(pairwise(bounds.tolist()), limits.tolist(), strict=True):
            yield cut(shape, Sample(up_to(hashes[start:end], limit), limit))

    def windows(
        self, rows: Ints, start: int, end: int, counter: Counter, last_fields: Output
    ) -> Iterator[Output]:
        """The records of the windows from `start` to before `end`, as `counter` would publish."""
        state, store = self._state, copy(self._store)
        store.counter = counter
        due = Due(self._cells[rows], start, start, start, end)
        measured = measure(store, due)
        if counter.fills_empty:
            last = end_of_data(store) if state.first_open == AFTER_ALL else state.first_open
            empty = Due(due.changed[:0], start, min(last, end), state.first_retained)
            measured = chain(measured, measure_empty(store, empty))
        for some in measured:
            wanted = (some.windows < end) & np.isin(some.groups, self._numbers)
            for batch in distinct_batches(store, some.take(wanted), state.first_open, last_fields):
                yield from batch.records()

    def regrouped(self, rows: Ints, by: Sequence[str], positions: Sequence[int]) -> CounterState:
        """A counter without windows that has the union for each value of some group fields."""
        state = self._state
        total = CellStore(
            without_places(state.counter, tuple(by)), hasher_for(0), self._store.budget
        )
        total.open_only_cell()
        for batch in self._store.export_cells(self._cells[rows], NO_LIMIT):
            groups = list(map(group_values, groups_of(batch.names).tolist())) if by else []
            values = [Texts.of_values([group[at] for group in groups]) for at in positions]
            panes, missed, _ = places_of(batch.names)
            is_late = panes + missed > state.counter.last_windows(panes)
            names = cell_names(0 * panes, is_late.astype(np.int64), values)
            total.merge(batch._replace(names=names))
        return replace(state, store=total, first_retained=BEFORE_ALL, first_open=AFTER_ALL)


def _rows_kept(before: Ints, rows: Ints) -> int:
    """How many of the first rows make up the part before, or 0 if they do not."""
    if not 0 < before.size <= rows.size or before[0] != rows[0]:
        return 0
    return before.size if np.array_equal(before, rows[: before.size]) else 0
