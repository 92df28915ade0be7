"""Holds a partition's watermark back while it reads history, so that no order makes events late.

History is cut into blocks of records, counted from the first that the app read. The watermark is
the latest time before the block that lies `TRAILING_BLOCKS` behind. That depends on the log alone,
so every reader decides alike. After the last record of history it jumps to the latest time seen.
"""

import numpy as np

from bottomk_kernels.core.jit import Ints

TRAILING_BLOCKS = 4


def hold_back(
    held_ms: Ints, latest_ms: Ints, records: Ints, read: int, historic: int, block: int
) -> tuple[Ints, Ints]:
    """The watermark that each of a partition's events meets, and `held_ms` after the batch.

    `held_ms` is the watermark, and then the latest time before each of the blocks since then.
    `latest_ms` is the latest time before each event, and then after the last. `records` numbers
    each event's record within the batch, of which the first `historic` are history. The partition
    had `read` records before these.
    """
    block_starts = np.arange(-read % block, historic, block)
    bounds = np.searchsorted(records, [0, *block_starts, historic])
    times_ms = np.concatenate([held_ms, latest_ms[bounds[1:-1]]])
    newest = np.arange(held_ms.size - 1, times_ms.size)
    trailing_ms = np.repeat(times_ms[np.maximum(newest - TRAILING_BLOCKS, 0)], np.diff(bounds))
    return np.append(trailing_ms, latest_ms[bounds[-1] : -1]), times_ms[-TRAILING_BLOCKS - 1 :]
