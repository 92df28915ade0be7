"""Sorts a batch by the bytes with which a registry's serialiser names each record's schema."""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word
from bottomk_kernels.core.jit import Bytes, Ints, inline, kernel

NO_GROUP, NO_BYTES = -1, -2
ID_BYTES = 5


@inline
def _same_start(data: Bytes, one: int, other: int, length: int) -> bool:
    for offset in range(0, length, 8):
        difference = load_word(data, one + offset) ^ load_word(data, other + offset)
        if difference << np.uint64(8 * max(0, offset + 8 - length)):
            return False
    return True


@kernel
def group_frames(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    header_data: Bytes,
    header_starts: Ints,
    header_ends: Ints,
    topics: Ints,
    has_indexes: bool,
    groups: Ints,
    body_starts: Ints,
    examples: Ints,
) -> int:
    """Numbers the rows that share a topic and a frame, and returns how many groups there are.

    A frame is the row's header if it has one, or else what stands before its body. Message indexes
    are taken to be of one byte each, which the caller must check. examples[group] is a row of that
    group. Rows are left in NO_GROUP once `examples` is full.
    """
    count = last = 0
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        in_header, in_front = header_ends[row] - header_starts[row], 0
        groups[row], body_starts[row] = NO_GROUP, end
        if not in_header:
            in_front = ID_BYTES
            if has_indexes and end - start > ID_BYTES:
                in_front += 1 + (data[start + ID_BYTES] >> 1)
            if start == end:
                groups[row] = NO_BYTES
            if end - start < in_front or data[start]:
                continue
        for tried in range(count + 1):
            group = last if not tried else tried - 1
            if group >= count:
                continue
            other = examples[group]
            is_alike = (
                topics[other] == topics[row]
                and in_header == header_ends[other] - header_starts[other]
                and in_front == body_starts[other] - starts[other]
            )
            if is_alike and (
                _same_start(header_data, header_starts[row], header_starts[other], in_header)
                if in_header
                else _same_start(data, start, starts[other], in_front)
            ):
                break
        else:
            if count == examples.size:
                continue
            examples[count], group, count = row, count, count + 1
        groups[row], body_starts[row], last = group, start + in_front, group
    return count
