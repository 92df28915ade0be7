"""The table of steps that a writer's schema is compiled into, and what both its scanners share.

A scanner holds the value that it read last as two numbers: a span's start and end, or a number
and 0. Steps copy that value into `found[plane, column, place]`, where the first places are the
batch's rows and the later ones are the items of arrays.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at, not_ascii, trailing_zeros
from bottomk_kernels.core.jit import Bytes, Ints, Rows, inline

# Step 0 is DONE and step 1 is GIVE_UP. The operations from KEEP to NEW_ITEM store a value: all of
# it, its number as one of two parts, zeros in its place, or zeros in a new item.
DONE, GIVE_UP, KEEP, KEEP_FIRST, KEEP_SECOND, KEEP_ZERO, NEW_ITEM, MATCH = range(8)
FIRST_OF_FORMAT = MATCH + 1
STEP = np.dtype(
    [
        (name, np.int32)
        for name in (
            *("op", "next"),
            # Where a step goes when it has a choice, and a size or a count that it needs.
            *("other", "size"),
            # For a step that stores: where to, and how the value is to be spelled.
            *("column", "in_item", "spelling", "detail", "is_typed_time"),
        )
    ]
)
# A symbol of an enum, or a key of a map, is letters[start:end].
WORD = np.dtype([(name, np.int64) for name in ("number", "start", "end")])
# The planes of `found`: the step that stored a value, the value, and the items in a row.
ORIGIN, FIRST, SECOND, ITEMS = range(4)
# A record's verdict. The library rejects what is DAMAGED, and decides on what is UNSURE.
READ, EMPTY, UNSURE, DAMAGED = range(4)
MAX_DEPTH = 32
# A varint of more than 64 bits ends here, which is past the end of any record.
OVERLONG = 2**62


@inline
def read_varint(data: Bytes, at: int) -> tuple[int, int]:
    """Returns the bits of a varint and where it ends. It reads at most 10 bytes."""
    value = byte_at(data, at)
    if value < 128:
        return value, at + 1
    value &= 127
    for place in range(1, 10):
        byte = byte_at(data, at + place)
        value |= (byte & 127) << 7 * place
        if byte < 128:
            return value, OVERLONG if place == 9 and byte > 1 else at + place + 1
    return value, OVERLONG


@inline
def unzigzag(bits: int) -> int:
    return (bits >> 1 & 0x7FFF_FFFF_FFFF_FFFF) ^ -(bits & 1)


@inline
def is_utf8(data: Bytes, at: int, end: int) -> bool:
    """Whether Python's strict decoder takes data[at:end]. It reads at most 31 bytes further."""
    while at < end:
        stops = not_ascii(data, at)
        at += trailing_zeros(stops | np.uint64(1 << 32))
        if at >= end or not stops:
            continue
        lead = byte_at(data, at)
        after = at + 2 + int(lead >= 0xE0) + int(lead >= 0xF0)
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        if after > end or not (0xC2 <= lead <= 0xF4 and low <= byte_at(data, at + 1) <= high):
            return False
        for rest in range(at + 2, after):
            if byte_at(data, rest) & 0xC0 != 0x80:
                return False
        at = after
    return True


@inline
def is_word(data: Bytes, start: int, end: int, word: Rows, letters: Bytes) -> bool:
    if end - start != word.end - word.start:
        return False
    same = 0
    while start + same < end and data[start + same] == letters[word.start + same]:
        same += 1
    return start + same == end


@inline
def store(
    step: Rows, origin: int, first: int, second: int, row: int, found: Ints, used: Ints
) -> None:
    """`used` counts each column's places, also those that `found` has no room for."""
    column = np.uint64(step.column)
    if step.op == NEW_ITEM:
        used[column] += 1
        found[ITEMS, column, row] += 1
    place = np.uint64(min(used[column], found.shape[2]) - 1 if step.in_item else row)
    if step.op in (KEEP_FIRST, KEEP_SECOND):
        found[FIRST if step.op == KEEP_FIRST else SECOND, column, place] = first
    else:
        found[ORIGIN, column, place] = origin
        found[FIRST, column, place] = first if step.op == KEEP else 0
        found[SECOND, column, place] = second if step.op == KEEP else 0
