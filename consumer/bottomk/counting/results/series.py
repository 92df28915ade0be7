"""The due records of a counter or an overlap, in pieces that can be published one at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.counters import Comparison
from bottomk.counting.results.batches import Batch, Results
from bottomk.counting.results.records import (
    Output,
    distinct_batches,
    group_fields,
    overlap_record,
    window_fields,
)
from bottomk.counting.results.windows import (
    Due,
    due_ranges,
    empty_ranges,
    measure_ranges,
    pieces,
    window_cells,
)
from bottomk.sketch.overlap import Overlap, overlap_of
from bottomk.sketch.shape import Shape
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

# Makes its records from the cells as they are when it is called. It takes the first window that is
# still wanted, the first that is open, and the fields that end a record.
Piece = Callable[[int, int, Output], Results]
_OVERLAPS_IN_A_PIECE = 64


def counter_pieces(store: CellStore, due: Due, fill_to: int) -> Iterator[Piece]:
    """With --fill-empty, the empty windows before `fill_to` are included."""
    ranges = due_ranges(store, due)
    if store.counter.fills_empty:
        ranges = (ranges + empty_ranges(store, due._replace(first_open=fill_to))).joined()
    return (_piece(_counter_batches, store, some) for some in pieces(store, ranges))


def _piece(batches: Callable[..., Iterator[Batch]], *place: object) -> Piece:
    return lambda *arguments: Results(batches(*place, *arguments))


def _counter_batches(
    store: CellStore, ranges: WindowRanges, start: int, first_open: int, last_fields: Output
) -> Iterator[Batch]:
    if (ranges := ranges.within(start)).groups.size:
        yield from distinct_batches(store, measure_ranges(store, ranges), first_open, last_fields)


def overlap_pieces(
    comparison: Comparison, a: CellStore, b: CellStore, a_due: Due, b_due: Due
) -> Iterator[Piece]:
    """The windows that are due on either side. Both `Due` are in the windows of `a`."""
    lag = comparison.lag
    sides = due_ranges(a, a_due), due_ranges(b, b_due.earlier_by(lag))
    names = [*a.groups.texts(sides[0].groups).tolist(), *b.groups.texts(sides[1].groups).tolist()]
    groups, numbers = np.unique(np.array(names, object), return_inverse=True)
    firsts = np.concatenate([sides[0].firsts, sides[1].firsts + lag])
    lasts = np.concatenate([sides[0].lasts, sides[1].lasts + lag])
    ranges = WindowRanges(numbers, firsts, lasts).joined()
    for some in ranges.cut(_OVERLAPS_IN_A_PIECE).batches(_OVERLAPS_IN_A_PIECE):
        numbers, windows = some.windows()
        yield _piece(_overlap_batches, comparison, a, b, groups[numbers].tolist(), windows)


def _overlap_batches(
    comparison: Comparison,
    a: CellStore,
    b: CellStore,
    groups: list[bytes],
    windows: Ints,
    start: int,
    first_open: int,
    last_fields: Output,
) -> Iterator[Batch]:
    lag, names = comparison.lag, Texts.pack(groups)
    periods = window_fields(comparison.a, np.concatenate([windows, windows - lag]))
    a_cells = window_cells(a, a.groups.find(names), windows)
    b_cells = window_cells(b, b.groups.find(names), windows - lag)
    fields = group_fields(comparison.a, names)
    for group, window, in_a, in_b in zip(fields, windows.tolist(), a_cells, b_cells, strict=True):
        # Every window is the earlier one of a window to come, which is no reason to report that.
        if window >= start and (in_a.size or not lag):
            place = group, periods[window], periods[window - lag]
            overlaps = _compare(a, in_a, window, b, in_b, window - lag)
            record = overlap_record(comparison.name, *place, *overlaps, window < first_open)
            yield Batch.of(record | last_fields)


def _compare(
    a: CellStore, in_a: Ints, a_window: int, b: CellStore, in_b: Ints, b_window: int
) -> tuple[Overlap, Overlap | None]:
    """The overlap of the events that were on time, and that of all events if any were late."""
    shape = Shape(a.counter.shape.kind, min(a.counter.shape.k, b.counter.shape.k))
    overlap = partial(overlap_of, shape, min(a.counter.delta, b.counter.delta))
    a_on_time, b_on_time = a.on_time(in_a, a_window), b.on_time(in_b, b_window)
    on_time = overlap(a.sample(a_on_time), b.sample(b_on_time))
    if a_on_time.size + b_on_time.size == in_a.size + in_b.size:
        return on_time, None
    return on_time, overlap(a.sample(in_a), b.sample(in_b))
