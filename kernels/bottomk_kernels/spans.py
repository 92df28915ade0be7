"""Copying and rewriting many short texts at once."""

import numpy as np

from .jit import Bytes, Flags, Ints, inline, kernel


@inline
def copy_bytes(source: Bytes, start: int, end: int, target: Bytes, at: int) -> None:
    for offset in range(end - start):
        target[np.uint64(at + offset)] = source[np.uint64(start + offset)]


@kernel
def append_texts(
    data: Bytes, starts: Ints, ends: Ints, length_bytes: int, out: Bytes, cursors: Ints
) -> None:
    """Write each text, after its length in `length_bytes` bytes, at its cursor, and move that."""
    for row in range(starts.size):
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
            if lower and ord("A") <= data[at] <= ord("Z"):
                data[at] += 32
        not_ascii[row] = high_bits >= 128
