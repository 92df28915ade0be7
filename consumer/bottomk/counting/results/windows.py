"""Which windows are due to be published, and how large their sketches are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.store import EXPORT_CELLS, CellStore
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk_kernels.core.jit import Flags, Ints, Words
from bottomk_kernels.sketching.buffers import NO_LIMIT


class Due(NamedTuple):
    """Windows that are due: those that close, and those in which a cell has changed."""

    changed: Ints
    # Earlier windows have been published as final, so only a late cell changes their records.
    start: int = BEFORE_ALL
    # The windows from `start` to before this one close.
    first_open: int = AFTER_ALL
    # Earlier windows have expired.
    first_retained: int = BEFORE_ALL

    def earlier_by(self, windows: int) -> "Due":
        return Due(self.changed, *(window - windows for window in self[1:]))


class Measured(NamedTuple):
    """The sample size and limit of some windows: of the events on time, and then of all."""

    groups: Ints
    windows: Ints
    sizes: Ints
    limits: Words
    is_revised: Flags
    revised_sizes: Ints
    revised_limits: Words

    @classmethod
    def unrevised(cls, groups: Ints, windows: Ints, sizes: Ints, limits: Words) -> "Measured":
        return cls(groups, windows, sizes, limits, np.zeros(groups.size, np.bool_), sizes, limits)


def _late_ranges(store: CellStore, cells: Ints) -> WindowRanges:
    placed = store.placed(cells)
    return WindowRanges(placed.groups, placed.firsts, placed.firsts_on_time - 1)


def _ranges(store: CellStore, cells: Ints) -> WindowRanges:
    placed = store.placed(cells)
    return WindowRanges(placed.groups, placed.firsts, placed.lasts)


def due_ranges(store: CellStore, due: Due, closing: Ints | None = None) -> WindowRanges:
    """`closing` may narrow down the cells of the windows that close."""
    closing = store.cells_in(due.start, due.first_open) if closing is None else closing
    return (
        _ranges(store, closing).within(due.start, due.first_open)
        + _ranges(store, due.changed).within(due.start)
        + _late_ranges(store, due.changed).within(due.first_retained)
    ).joined()


def measure(store: CellStore, due: Due) -> Iterator[Measured]:
    closing = store.cells_in(due.start, due.first_open)
    if store.counter.span == 1:
        # Where nothing was late, a window is one cell, which knows its size.
        changed = due.changed[store.placed(due.changed).lasts >= due.start]
        single = np.union1d(changed, closing)
        single = single[~store.in_pane_with_late_cell(single)]
        for at in range(0, single.size, EXPORT_CELLS):
            placed = store.placed(cells := single[at : at + EXPORT_CELLS])
            yield Measured.unrevised(placed.groups, placed.lasts, *store.pool.summarise(cells))
        closing = closing[store.in_pane_with_late_cell(closing)]
        due = due._replace(changed=due.changed[store.in_pane_with_late_cell(due.changed)])
    # A sweep's cost for each window grows with its length, and its fixed cost with the span.
    longest = max(4 * store.counter.span, 64)
    for ranges in due_ranges(store, due, closing).cut(longest).batches(EXPORT_CELLS):
        cells = store.cells_of(np.unique(ranges.groups), ranges.firsts.min(), ranges.lasts.max())
        groups, windows = ranges.windows()
        sizes, limits = _sweep(store, cells, ranges, only_on_time=True)
        is_revised = _late_ranges(store, cells).within().joined().contain(groups, windows)
        revised_sizes, revised_limits = sizes.copy(), limits.copy()
        if is_revised.any():
            revised = WindowRanges(groups[is_revised], windows[is_revised], windows[is_revised])
            found = _sweep(store, cells, revised.joined().cut(longest), only_on_time=False)
            revised_sizes[is_revised], revised_limits[is_revised] = found
        yield Measured(groups, windows, sizes, limits, is_revised, revised_sizes, revised_limits)


def _sweep(
    store: CellStore, cells: Ints, ranges: WindowRanges, only_on_time: bool
) -> tuple[Ints, Words]:
    placed = store.placed(cells)
    order = np.lexsort((placed.lasts, placed.groups))
    firsts = (placed.firsts_on_time if only_on_time else placed.firsts)[order]
    lasts = placed.lasts[order]
    needed = ranges.locate(placed.groups[order], lasts, store.counter.last_windows(ranges.lasts))
    runs = np.column_stack([*needed, ranges.firsts, ranges.lasts])
    return store.pool.summarise_windows(cells[order], firsts, lasts, runs)


def measure_empty(store: CellStore, due: Due) -> Iterator[Measured]:
    """The closed windows with no events that follow, within the retention, one that had some."""

    def following(cells: Ints, start: int) -> WindowRanges:
        placed = store.placed(cells)
        ends = store.counter.last_filled(placed.lasts)
        return WindowRanges(placed.groups, placed.lasts + 1, ends).within(start, due.first_open)

    # A late cell can give events to a window that was empty when those after it closed.
    placed = store.placed(due.changed)
    wanted = following(due.changed[placed.firsts < placed.firsts_on_time], due.first_retained)
    if due.start < due.first_open:
        wanted += following(store.cells_in(due.first_retained, due.first_open), due.start)
    for ranges in wanted.joined().cut(EXPORT_CELLS).batches(EXPORT_CELLS):
        groups, windows = ranges.windows()
        occupied = _ranges(store, store.cells_of(np.unique(ranges.groups))).joined()
        empty = ~occupied.contain(groups, windows)
        count = int(empty.sum())
        sizes, limits = np.zeros(count, np.int64), np.full(count, NO_LIMIT)
        yield Measured.unrevised(groups[empty], windows[empty], sizes, limits)


def end_of_data(store: CellStore) -> int:
    """The window after the last that has events. A file says nothing about those from there on."""
    return int(store.placed(store.cells_in()).lasts.max(initial=BEFORE_ALL)) + 1
