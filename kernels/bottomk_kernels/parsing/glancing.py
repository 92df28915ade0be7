"""Quick looks at text, which tell whether a closer one is needed."""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at, line_feeds, not_ascii
from bottomk_kernels.core.jit import Bytes, Ints, kernel

_LINE_FEED = ord("\n")


@kernel
def survey(data: Bytes) -> tuple[int, bool]:
    """The number of line feeds, and whether all is ASCII."""
    count, others, whole = 0, np.uint64(0), data.size // 64 * 64
    for at in range(0, whole, 64):
        feeds = line_feeds(data, at)
        others |= not_ascii(data, at) | not_ascii(data, at + 32)
        while feeds:
            count, feeds = count + 1, feeds & (feeds - np.uint64(1))
    for at in range(whole, data.size):
        count += int(byte_at(data, at) == _LINE_FEED)
        others |= np.uint64(byte_at(data, at) >> 7)
    return count, not others


@kernel
def bytes_at(data: Bytes, starts: Ints, ends: Ints, place: int, out: Bytes) -> None:
    """Each text's byte at an index, which counts from the end if negative. 0 if it has none."""
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        at = place + (end if place < 0 else start)
        out[row] = byte_at(data, at) if start <= at < end else 0
