"""Which windows are due to be published, and how large their sketches are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.window_ranges import WindowRanges, distinct
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.sketch.pool import summarise_windows
from bottomk_kernels.core.jit import Flags, Ints, Words

PIECE_WINDOWS = 8192


class Due(NamedTuple):
    """Windows that are due: those that close, and those in which a cell has changed."""

    changed: Ints
    # Earlier windows have been published as final, so only a late cell changes their records.
    start: int = BEFORE_ALL
    # The windows from `start` to before this one close.
    first_open: int = AFTER_ALL
    # Earlier windows have expired.
    first_retained: int = BEFORE_ALL
    # The windows from this one on are left out.
    end: int = AFTER_ALL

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

    def take(self, rows: Ints | Flags) -> "Measured":
        return Measured._make(column[rows] for column in self)


def _late_ranges(store: CellStore, cells: Ints) -> WindowRanges:
    placed = store.placed(cells)
    return WindowRanges(placed.groups, placed.firsts, placed.firsts_on_time - 1)


def _ranges(store: CellStore, cells: Ints) -> WindowRanges:
    placed = store.placed(cells)
    return WindowRanges(placed.groups, placed.firsts, placed.lasts)


def due_ranges(store: CellStore, due: Due) -> WindowRanges:
    return (
        _ranges(store, store.cells_in(due.start, due.first_open)).within(due.start, due.first_open)
        + _ranges(store, due.changed).within(due.start, due.end)
        + _late_ranges(store, due.changed).within(due.first_retained, due.end)
    ).joined()


def empty_ranges(store: CellStore, due: Due) -> WindowRanges:
    """The closed windows with no events that follow, within the retention, one that had some."""

    def following(cells: Ints, start: int) -> WindowRanges:
        placed = store.placed(cells)
        ends = store.counter.lifetime.last_filled(placed.lasts)
        return WindowRanges(placed.groups, placed.lasts + 1, ends).within(start, due.first_open)

    # A late cell can give events to a window that was empty when those after it closed.
    placed = store.placed(due.changed)
    wanted = following(due.changed[placed.firsts < placed.firsts_on_time], due.first_retained)
    if due.start < due.first_open:
        wanted += following(store.cells_in(due.first_retained, due.first_open), due.start)
    wanted = wanted.joined()
    return wanted.without(_ranges(store, _WindowCells(store, wanted).cells).joined())


class _WindowCells:
    """The cells that some ranges need, sorted by group and last window.

    Range i needs cells[starts[i] : ends[i]].
    """

    def __init__(self, store: CellStore, ranges: WindowRanges) -> None:
        first, last = ranges.firsts.min(initial=AFTER_ALL), ranges.lasts.max(initial=BEFORE_ALL)
        # A group that the store does not have is -1.
        cells = store.cells_of(distinct(ranges.groups[ranges.groups >= 0]), int(first), int(last))
        placed = store.placed(cells)
        order = np.lexsort((placed.lasts, placed.groups))
        reach = store.counter.last_windows(ranges.lasts)
        starts, ends = ranges.locate(placed.groups[order], placed.lasts[order], reach)
        depths = np.bincount(starts, minlength=order.size + 1) - np.bincount(
            ends, minlength=order.size + 1
        )
        is_needed = np.cumsum(depths)[:-1] > 0
        before = np.append(0, np.cumsum(is_needed))
        self.cells, self.starts, self.ends = cells[order[is_needed]], before[starts], before[ends]


def window_cells(store: CellStore, groups: Ints, windows: Ints) -> Iterator[Ints]:
    """The cells, late or not, of each of some groups' windows."""
    found = _WindowCells(store, WindowRanges(groups, windows, windows))
    firsts = store.placed(found.cells).firsts
    for window, start, end in zip(windows, found.starts, found.ends, strict=True):
        yield found.cells[start:end][firsts[start:end] <= window]


def pieces(store: CellStore, ranges: WindowRanges) -> Iterator[WindowRanges]:
    """The ranges in parts, each of which is quick to measure. The store may grow in between."""
    # A sweep's cost for each window grows with its length, and its fixed cost with the span.
    span = store.counter.span
    for some in ranges.cut(max(4 * span, 64) if span > 1 else 16).batches(PIECE_WINDOWS):
        found = _WindowCells(store, some)
        before = np.append(0, np.cumsum(store.rough_sizes(found.cells)))
        yield from some.batches(store.budget.step_hashes, before[found.ends] - before[found.starts])


def measure(store: CellStore, due: Due) -> Iterator[Measured]:
    return (measure_ranges(store, some) for some in pieces(store, due_ranges(store, due)))


def measure_empty(store: CellStore, due: Due) -> Iterator[Measured]:
    return (measure_ranges(store, some) for some in pieces(store, empty_ranges(store, due)))


def measure_ranges(store: CellStore, ranges: WindowRanges) -> Measured:
    """The ranges must be in order, and must not overlap."""
    groups, windows = ranges.windows()
    found = _WindowCells(store, ranges)
    late = _late_ranges(store, found.cells).within().joined()
    is_revised = late.contain(groups, windows)
    if store.counter.span > 1:
        sizes, limits = _sweep(store, found, ranges, only_on_time=True)
    else:
        # A window has at most one cell that was on time, which knows its size.
        on_time, total = store.on_time(found.cells), groups.size
        placed = store.placed(on_time)
        rows = WindowRanges(groups, windows, windows).find(placed.groups, placed.lasts)
        sizes, limits = np.zeros(total, np.int64), ~np.zeros(total, np.uint64)
        sizes[rows], limits[rows] = store.summarise(on_time)
    revised_sizes, revised_limits = sizes.copy(), limits.copy()
    if is_revised.any():
        revised = WindowRanges(groups[is_revised], windows[is_revised], windows[is_revised])
        revised = revised.joined().cut(max(4 * store.counter.span, 64))
        figures = _sweep(store, _WindowCells(store, revised), revised, only_on_time=False)
        revised_sizes[is_revised], revised_limits[is_revised] = figures
    return Measured(groups, windows, sizes, limits, is_revised, revised_sizes, revised_limits)


def _sweep(
    store: CellStore, found: _WindowCells, ranges: WindowRanges, only_on_time: bool
) -> tuple[Ints, Words]:
    placed = store.placed(found.cells)
    firsts = placed.firsts_on_time if only_on_time else placed.firsts
    runs = np.column_stack([found.starts, found.ends, ranges.firsts, ranges.lasts])
    bound = store.bound_for(found.cells, 2 * store.budget.step_hashes)
    samples = store.samples(found.cells, bound)
    sizes, limits = summarise_windows(store.counter.shape, samples, firsts, placed.lasts, runs)
    # These windows need more of their cells than could be read at once.
    if (rows := np.flatnonzero(limits > bound)).size:
        groups, windows = (each[rows] for each in ranges.windows())
        for row, window, cells in zip(
            rows, windows, window_cells(store, groups, windows), strict=True
        ):
            sample = store.sample(store.on_time(cells, window) if only_on_time else cells)
            sizes[row], limits[row] = sample.hashes.size, sample.limit
    return sizes, limits


def end_of_data(store: CellStore) -> int:
    """The window after the last that has events. A file says nothing about those from there on."""
    return int(store.placed(store.cells_in()).lasts.max(initial=BEFORE_ALL)) + 1
