"""Selection in linear time on any input."""

import numpy as np

from bottomk_kernels.core.intrinsics import bit_length, clear
from bottomk_kernels.core.jit import Words, allocating_kernel

_BITS = 8


@allocating_kernel
def select(values: Words, rank: int) -> np.uint64:
    """The value that sorting would put at index `rank`.

    Each round keeps one of 256 equal slices of the values' range, so there are at most eight
    rounds, whatever the order and however many values are equal.
    """
    candidates = np.empty(values.size, np.uint64)
    counts = np.empty(1 << _BITS, np.int64)
    while True:
        low = high = values[0]
        for at in range(values.size):
            low, high = min(low, values[at]), max(high, values[at])
        if low == high:
            return np.uint64(low)
        shift = np.uint64(max(bit_length(high - low) - _BITS, 0))
        clear(counts, 0, counts.size)
        for at in range(values.size):
            counts[(values[at] - low) >> shift] += 1
        chosen = 0
        while rank >= counts[chosen]:
            rank -= counts[chosen]
            chosen += 1
        kept = 0
        for at in range(values.size):
            if (values[at] - low) >> shift == np.uint64(chosen):
                candidates[np.uint64(kept)] = values[at]
                kept += 1
        values = candidates[:kept]
