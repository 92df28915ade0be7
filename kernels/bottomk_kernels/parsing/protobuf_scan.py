"""Runs the steps of a Protobuf message type over a batch of records.

A table of fields says how to read each field of each message, and which step to run afterwards.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Rows, inline, kernel, wide
from bottomk_kernels.parsing.schema_steps import (
    DAMAGED,
    EMPTY,
    FIRST_OF_FORMAT,
    GIVE_UP,
    MATCH,
    MAX_DEPTH,
    READ,
    UNSURE,
    is_utf8,
    is_word,
    read_varint,
    store,
    unzigzag,
)

# ENTER goes into the span that was just read, as the message whose fields start at row `other`.
# SWITCH reads the rest of the present message as that one. In both, `size` is the number of rows
# that are indexed by field number. Rows for higher numbers follow, and one for 0 ends them all.
ENTER, SWITCH = FIRST_OF_FORMAT, FIRST_OF_FORMAT + 1
VARINT, FIXED_64, SPAN, FIXED_32, ANY_WIRE_TYPE = 0, 1, 2, 5, 8
AS_STORED, SIGNED_32, UNSIGNED_32, ZIGZAG_32, ZIGZAG_64, UTF8 = range(6)
FIELD = np.dtype(
    [
        *((name, np.int32) for name in ("number", "wire_type", "is_repeated")),
        *((name, np.int32) for name in ("reading", "max_bytes", "step")),
        # A field that is wanted must come once, and alone of its oneof. Merging is the library's.
        ("bit", np.int64),
    ]
)
# What is put aside on entering a message: the outer one's end, rows, size and the bits seen.
FRAME_SIZE = 4
# The library has limits of its own for a longer tag or length.
_SHORT_VARINT = 4
MAX_MESSAGES = 1_000_000


@inline
def _converted(bits: int, reading: int) -> int:
    if reading == SIGNED_32:
        return bits << 32 >> 32
    if reading in (UNSIGNED_32, ZIGZAG_32):
        bits &= 0xFFFF_FFFF
    return unzigzag(bits) if reading in (ZIGZAG_32, ZIGZAG_64) else bits


@inline
def _scan_record(
    data: Bytes,
    at: int,
    end: int,
    index: int,
    steps: Rows,
    words: Rows,
    letters: Bytes,
    fields: Rows,
    stack: Ints,
    row: int,
    found: Ints,
    used: Ints,
) -> bool:
    first, second = at, end
    top = table = indexed = seen = packed_end = place = wire_type = 0
    while True:
        while index:
            step = steps[np.uint64(index)]
            op, origin, index = step.op, index, wide(step.next)
            if op == ENTER:
                if top == FRAME_SIZE * MAX_DEPTH:
                    return False
                stack[top], stack[top + 1] = end, table
                stack[top + 2], stack[top + 3] = indexed, seen
                top, at, end, seen = top + FRAME_SIZE, first, second, 0
            if op in (ENTER, SWITCH):
                table, indexed = wide(step.other), wide(step.size)
            elif op == GIVE_UP:
                return False
            elif op == MATCH:
                if is_word(data, first, second, words[step.detail], letters):
                    index = wide(step.other)
            else:
                store(step, origin, first, second, row, found, used)
        while at == end:
            top -= FRAME_SIZE
            if not top:
                return True
            end, table, indexed, seen = stack[top], stack[top + 1], stack[top + 2], stack[top + 3]

        if at >= packed_end:
            tag, after = read_varint(data, at)
            if after > min(end, at + _SHORT_VARINT) or tag < 8:
                return False
            at, number, wire_type = after, tag >> 3, tag & 7
            place = table + min(number, indexed)
            while number >= indexed and fields[place].number and fields[place].number != number:
                place += 1
        field = fields[np.uint64(place)]
        if seen & field.bit:
            return False
        seen, index = seen | field.bit, wide(field.step)
        is_expected = field.wire_type in (wire_type, ANY_WIRE_TYPE)

        if wire_type == SPAN:
            size, first = read_varint(data, at)
            if first > at + _SHORT_VARINT or size > min(end - first, field.max_bytes):
                return False
            at = second = first + size
            if field.reading == UTF8 and not is_utf8(data, first, second):
                return False
            if not is_expected:
                if not field.is_repeated:
                    return False
                at, packed_end, wire_type, index = first, second, wide(field.wire_type), 0
            continue
        limit = packed_end if at < packed_end else end
        if wire_type == VARINT:
            bits, at = read_varint(data, at)
        elif wire_type in (FIXED_64, FIXED_32):
            bits = wide(load_word(data, at))
            at += 8 if wire_type == FIXED_64 else 4
        else:
            return False
        if at > limit or not is_expected:
            return False
        if index:
            first, second = _converted(bits, field.reading), 0


@kernel
def scan_protobuf(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    entry: int,
    steps: Rows,
    words: Rows,
    letters: Bytes,
    fields: Rows,
    stack: Ints,
    found: Ints,
    used: Ints,
    verdicts: Bytes,
) -> None:
    """Gives each row that is not EMPTY its verdict. It reads at most 31 bytes past a record."""
    for row in range(starts.size):
        if verdicts[row] != EMPTY:
            start, end = starts[row], ends[row]
            is_read = _scan_record(
                data, start, end, entry, steps, words, letters, fields, stack, row, found, used
            )
            # No field has the number 0, and that tells a message from a registry's frame.
            verdicts[row] = READ if is_read else DAMAGED if data[start] < 8 else UNSURE


@kernel
def find_messages(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    has_rest: Flags,
    sizes: Ints,
    part_starts: Ints,
    part_ends: Ints,
) -> int:
    """Splits each row into the messages behind their lengths, and returns how many parts there are.

    What is left of a row, or all of an empty one, is its last part. Parts without room are counted.
    """
    count = 0
    for row in range(starts.size):
        at, end, first = starts[row], ends[row], count
        has_rest[row] = False
        while at < end or count == first:
            size, start = read_varint(data, at)
            if start > end or not 0 <= size <= end - start or count - first == MAX_MESSAGES:
                start, size, has_rest[row] = at, end - at, True
            at = start + size
            if count < part_starts.size:
                part_starts[count], part_ends[count] = start, at
            count += 1
        sizes[row] = count - first
    return count
