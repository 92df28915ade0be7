"""Overlap records from the cells of two counters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import AFTER_ALL
from bottomk.counting.plan.counters import Comparison
from bottomk.counting.results.records import Output, group_field, overlap_record, window_fields
from bottomk.counting.results.windows import Due, due_ranges
from bottomk.sketch.overlap import Overlap, overlap_of
from bottomk.sketch.shape import Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints


class Side(NamedTuple):
    """The cells of one side of an overlap. Some may have been late for `window`."""

    store: CellStore
    cells: Ints
    window: int = AFTER_ALL


def compare(a: Side, b: Side) -> tuple[Overlap, Overlap | None]:
    """The overlap of the events that were on time, and that of all events if any were late."""
    counters = a.store.counter, b.store.counter
    shape = Shape(counters[0].shape.kind, min(each.shape.k for each in counters))
    delta = min(each.delta for each in counters)
    a_on_time, b_on_time = (side.store.on_time(side.cells, side.window) for side in (a, b))
    on_time = overlap_of(shape, delta, a.store.sample(a_on_time), b.store.sample(b_on_time))
    if a_on_time.size + b_on_time.size == a.cells.size + b.cells.size:
        return on_time, None
    return on_time, overlap_of(shape, delta, a.store.sample(a.cells), b.store.sample(b.cells))


def _due(store: CellStore, due: Due, lag: int) -> set[tuple[bytes, int]]:
    groups, windows = due_ranges(store, due.earlier_by(lag)).windows()
    return set(zip(store.groups.texts(groups).tolist(), (windows + lag).tolist(), strict=True))


def _side(store: CellStore, group: bytes, window: int) -> Side:
    number = store.groups.find(Texts.pack([group]))
    return Side(store, store.cells_of(number[number >= 0], window, window), window)


def overlap_records(
    comparison: Comparison, a: CellStore, b: CellStore, a_due: Due, b_due: Due
) -> Iterator[Output]:
    """The windows that are due on either side. Both `Due` are in the windows of `a`."""
    lag = comparison.lag
    due = sorted(_due(a, a_due, 0) | _due(b, b_due, lag))
    windows = np.array([window for _, window in due], np.int64)
    periods = window_fields(comparison.a, np.concatenate([windows, windows - lag]))
    for group, window in due:
        a_side, b_side = _side(a, group, window), _side(b, group, window - lag)
        # Every window is the earlier one of a window to come, which is no reason to report that.
        if a_side.cells.size or not lag:
            place = group_field(comparison.a, group), periods[window], periods[window - lag]
            is_final = window < a_due.first_open
            yield overlap_record(comparison.name, *place, *compare(a_side, b_side), is_final)
