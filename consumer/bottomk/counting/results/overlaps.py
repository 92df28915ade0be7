"""Overlap records from two stores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.counters import Comparison
from bottomk.counting.results.records import Output, group_field, overlap_record, window_fields
from bottomk.sketch.overlap import overlap_of
from bottomk.sketch.shape import Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.jit import Ints


class Side(NamedTuple):
    store: CellStore
    changed: Ints


def _due(side: Side, start: int, closing_before: int, lag: int) -> set[tuple[bytes, int]]:
    store, start, closing_before = side.store, start - lag, closing_before - lag
    closing = store.ranges(store.cells_in(start, closing_before), start, closing_before)
    groups, windows = (store.ranges(side.changed, start) + closing).joined().windows()
    return set(zip(store.groups.texts(groups).tolist(), (windows + lag).tolist(), strict=True))


def _cells(store: CellStore, group: bytes, window: int) -> Ints:
    number = store.groups.find(Texts.pack([group]))
    return store.cells_of(number[number >= 0], window, window)


def overlap_records(
    comparison: Comparison, a: Side, b: Side, start: int, first_open: int
) -> Iterator[Output]:
    """The windows from `start` on that have changed on either side or have just closed."""
    lag, shape = comparison.lag, comparison.a.shape
    shape = Shape(shape.kind, min(shape.k, comparison.b.shape.k))
    delta = min(comparison.a.delta, comparison.b.delta)
    due = sorted(_due(a, start, first_open, 0) | _due(b, start, first_open, lag))
    windows = np.array([window for _, window in due], np.int64)
    periods = window_fields(comparison.a, np.concatenate([windows, windows - lag]))
    for group, window in due:
        a_cells, b_cells = _cells(a.store, group, window), _cells(b.store, group, window - lag)
        # Every window is the earlier one of a window to come, which is no reason to report that.
        if a_cells.size or not lag:
            overlap = overlap_of(shape, delta, a.store.sample(a_cells), b.store.sample(b_cells))
            place = group_field(comparison.a, group), periods[window], periods[window - lag]
            yield overlap_record(comparison.name, *place, overlap, window < first_open)
