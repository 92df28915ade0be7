"""Runs the steps of an Avro schema over a batch of records."""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word
from bottomk_kernels.core.jit import Bytes, Ints, Rows, inline, kernel, wide
from bottomk_kernels.parsing.schema_steps import (
    DAMAGED,
    DONE,
    EMPTY,
    FIRST_OF_FORMAT,
    GIVE_UP,
    MATCH,
    OVERLONG,
    READ,
    UNSURE,
    is_utf8,
    is_word,
    read_varint,
    store,
    unzigzag,
)

# NUMBER      `size` bytes as a little-endian number
# FIXED       `size` bytes as a span
# AGAIN       counts an item of the block at depth `size`, and goes to `other` if more are left
NUMBER, FIXED, AGAIN = range(FIRST_OF_FORMAT, FIRST_OF_FORMAT + 3)
# These begin by reading a long.
# LONG        is that number
# BYTES       a span of at most `size` bytes; STRING is one of UTF-8
# ENUM        an index under `size`
# UNION       an index under `size`, and goes on as step `other` + index does
# BLOCK       the count of a block at depth `size`, and goes to `other` unless it is 0
LONG, BYTES, STRING, ENUM, UNION, BLOCK = range(AGAIN + 1, AGAIN + 7)
# The library limits the number of values in a larger record.
MAX_BYTES = 1_000_000


@inline
def _scan_record(
    data: Bytes,
    at: int,
    end: int,
    index: int,
    steps: Rows,
    words: Rows,
    letters: Bytes,
    items_left: Ints,
    row: int,
    found: Ints,
    used: Ints,
) -> int:
    first = second = 0
    while at <= end:
        step = steps[np.uint64(index)]
        op, origin, index = step.op, index, wide(step.next)
        if op >= LONG:
            bits, at = read_varint(data, at)
            first, second = unzigzag(bits), 0
            if op in (BYTES, STRING):
                if at > end or not 0 <= first <= end - at:
                    break
                if first > step.size:
                    return UNSURE
                first, second = at, at + first
                at = second
                if op == STRING and not is_utf8(data, first, second):
                    break
            elif op in (UNION, ENUM):
                if not 0 <= first < step.size:
                    # The library counts a negative index from the end.
                    return UNSURE if -step.size <= first < 0 or at == OVERLONG else DAMAGED
                if op == UNION:
                    index = wide(steps[np.uint64(step.other + first)].next)
            elif op == BLOCK and first and at <= end:
                if first < -MAX_BYTES:
                    return UNSURE
                if first < 0:
                    # The block's size in bytes follows. The library ignores it.
                    at = read_varint(data, at)[1]
                items_left[step.size], index = abs(first), wide(step.other)
        elif op == NUMBER:
            first, second = wide(load_word(data, at)) & ((256 << 8 * step.size - 8) - 1), 0
            at += step.size
        elif op == FIXED:
            first, second = at, at + step.size
            at = second
        elif op == AGAIN:
            items_left[step.size] -= 1
            if items_left[step.size]:
                index = wide(step.other)
        elif op == DONE:
            return READ if at == end else DAMAGED
        elif op == GIVE_UP:
            return UNSURE
        elif op == MATCH:
            if is_word(data, first, second, words[step.detail], letters):
                index = wide(step.other)
        else:
            store(step, origin, first, second, row, found, used)
    return UNSURE if at == OVERLONG else DAMAGED


@kernel
def scan_avro(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    entry: int,
    steps: Rows,
    words: Rows,
    letters: Bytes,
    stack: Ints,
    found: Ints,
    used: Ints,
    verdicts: Bytes,
) -> None:
    """Gives each row that is not EMPTY its verdict. It reads at most 31 bytes past a record."""
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        if end - start > MAX_BYTES:
            verdicts[row] = UNSURE
        elif verdicts[row] != EMPTY:
            verdicts[row] = _scan_record(
                data, start, end, entry, steps, words, letters, stack, row, found, used
            )
