"""Cuts each key's events down to its earliest and its last."""

import numpy as np

from bottomk_kernels.core.jit import Ints, Rows, Words, inline, kernel

EVENT = np.dtype([("hash", "<u8"), ("time_ms", "<i8"), ("id", "<u8")])


@inline
def _is_later(one: Rows, other: Rows) -> bool:
    return bool(one.time_ms > other.time_ms or (one.time_ms == other.time_ms and one.id > other.id))


@kernel
def keep_ends(rows: Rows, order: Words, ends: Ints, earliest: int, out: Rows, sizes: Ints) -> None:
    """For each cell and key, write its `earliest` events and its last, in order and each once.

    Cell i has the rows order[ends[i - 1] : ends[i]], which come by ascending hash.
    """
    at = end = 0
    for cell in range(ends.size):
        cell_start = key_start = end
        while at < ends[cell]:
            event = rows[order[at]]
            at += 1
            if end > key_start and out[key_start].hash != event.hash:
                key_start = end
            place = end
            while place > key_start and _is_later(out[place - 1], event):
                place -= 1
            if place > key_start and not _is_later(event, out[place - 1]):
                continue
            if end - key_start <= earliest:
                end += 1
                last_moved = end - 1
            elif place == end:
                place = last_moved = end - 1
            elif place == end - 1:
                continue
            else:
                last_moved = end - 2
            for moved in range(last_moved, place, -1):
                out[moved] = out[moved - 1]
            out[place] = event
        sizes[cell] = end - cell_start
