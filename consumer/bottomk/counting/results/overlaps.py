"""Overlap records from the cells of two counters."""

from typing import NamedTuple

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import AFTER_ALL
from bottomk.sketch.overlap import Overlap, overlap_of
from bottomk.sketch.shape import Shape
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
