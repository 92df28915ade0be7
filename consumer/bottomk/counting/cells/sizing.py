"""What a counter's cells will take, for `bottomk size`."""

from dataclasses import replace
from typing import NamedTuple

from bottomk.counting.cells.events import EVENT
from bottomk.counting.plan.counters import Counter
from bottomk.sketch.pool import full_buffer_bytes

# The interpreter, the kernels, the Kafka clients with their queues full, and a batch.
PROCESS_BYTES = 400_000_000
# For a cell whose group has a short name, and no other cell.
INDEX_BYTES, _STORED_NAME_BYTES = 170, 50


class Footprint(NamedTuple):
    cells: int
    # This part never leaves memory.
    index_bytes: int
    # The --memory with which nothing goes to disk.
    memory_bytes: int
    stored_bytes: int


def footprint(counter: Counter, groups: int, keys: int, now_ms: int) -> Footprint:
    """Once the retention is full, if each group has so many keys in each pane and none is late."""
    panes, hashes = 1, min(keys, counter.shape.k)
    if counter.calendar:
        first_retained = counter.lifetime.at(now_ms).first_retained
        panes = counter.calendar.pane_of(now_ms) - first_retained + counter.span
    cells = groups * panes
    # A buffer leaves its smaller selves behind, and buffers get two fifths of a worker's budget.
    buffer_bytes = 2 * full_buffer_bytes(replace(counter.shape, k=max(hashes, 4)))
    # At most: each key has more events than are kept.
    kept = counter.definition.keep_events
    event_bytes = hashes * (kept + 1) * EVENT.itemsize if kept else 0
    buffer_bytes += 5 * event_bytes
    memory_bytes = cells * (INDEX_BYTES + 2 * buffer_bytes) * 5 // 4
    return Footprint(
        cells,
        cells * INDEX_BYTES,
        memory_bytes,
        cells * (8 * hashes + event_bytes + _STORED_NAME_BYTES),
    )
