"""Copying and rewriting many short texts at once."""

import numpy as np

from bottomk_kernels.core.intrinsics import (
    copy_bytes,
    differences,
    line_feeds,
    prefetch,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Bytes, Flags, Ints, inline, kernel

_A, _Z, _RETURN = b"AZ\r"
_LOOK_AHEAD = 32


@inline
def repeats(data: Bytes, at: int, other: int, length: int) -> bool:
    """Whether the same `length` bytes are at both places. It reads up to 32 more."""
    while length > 32:
        if differences(data, at, other):
            return False
        at, other, length = at + 32, other + 32, length - 32
    return not differences(data, at, other) & ((np.uint64(1) << np.uint64(length)) - np.uint64(1))


@kernel
def append_texts(
    data: Bytes, starts: Ints, ends: Ints, length_bytes: int, out: Bytes, cursors: Ints
) -> None:
    """Write each text, after its length in `length_bytes` bytes, at its cursor, and move that."""
    for row in range(starts.size):
        # A field's texts lie a record apart, in a batch that is larger than the cache.
        prefetch(data, starts[min(row + _LOOK_AHEAD, starts.size - 1)])
        length, at = ends[row] - starts[row], cursors[row]
        for byte in range(length_bytes):
            out[at + byte] = length >> 8 * byte & 255
        copy_bytes(data, starts[row], ends[row], out, at + length_bytes)
        cursors[row] = at + length_bytes + length


@inline
def _is_space(byte: np.uint8) -> bool:
    """What str.strip removes, in ASCII."""
    return bool(9 <= byte <= 13 or 28 <= byte <= 32)


@kernel
def normalise_ascii(
    data: Bytes, starts: Ints, ends: Ints, trim: bool, lower: bool, not_ascii: Flags
) -> None:
    """Trim and lower texts in place, and flag those that need Unicode's rules as well."""
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        while trim and start < end and _is_space(data[start]):
            start += 1
        while trim and start < end and _is_space(data[end - 1]):
            end -= 1
        starts[row], ends[row] = start, end
        high_bits = 0
        for at in range(start, end):
            high_bits |= data[at]
            if lower and _A <= data[at] <= _Z:
                data[at] += 32
        not_ascii[row] = high_bits >= 128


@kernel
def find_lines(
    data: Bytes, starts: Ints, ends: Ints, sizes: Ints, line_starts: Ints, line_ends: Ints
) -> int:
    """Count each text's lines and all of them, and give as many spans as there is room for.

    A text with no line feed counts as having no lines. READ_AHEAD bytes must follow the last text.
    """
    found = 0
    for row in range(starts.size):
        start, end, before = starts[row], ends[row], found
        for block in range(start, end, 64):
            feeds = line_feeds(data, block)
            if end - block < 64:
                feeds &= (np.uint64(1) << np.uint64(end - block)) - np.uint64(1)
            prefetch(data, block + 1024)
            while feeds:
                feed = block + trailing_zeros(feeds)
                if found < line_starts.size:
                    has_return = feed > start and data[np.uint64(feed - 1)] == _RETURN
                    line_starts[np.uint64(found)] = start
                    line_ends[np.uint64(found)] = feed - int(has_return)
                start, found = feed + 1, found + 1
                feeds &= feeds - np.uint64(1)
        if found > before:
            if found < line_starts.size:
                line_starts[found], line_ends[found] = start, end
            found += 1
        sizes[row] = found - before
    return found


@kernel
def begin_alike(data: Bytes, starts: Ints, ends: Ints, model: int, length: int, out: Flags) -> None:
    """Flag the texts that begin with data[model : model + length], and go on after that."""
    for row in range(starts.size):
        out[row] = ends[row] - starts[row] > length and repeats(data, starts[row], model, length)
