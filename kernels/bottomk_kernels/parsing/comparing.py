"""The tests of a condition that must be quick for any number of distinct values."""

import numpy as np
from numpy.typing import NDArray

from bottomk_kernels.core.jit import Bytes, Flags, Ints, inline, kernel

# In a pattern for `like`, these stand among the bytes for % and _.
ANY_TEXT, ANY_CHARACTER = -1, -2
_MINUS, _POINT, _ZERO = b"-.0"
# A decimal of this many digits is the quotient of two exact floats, so it rounds correctly.
_FLOAT_DIGITS = 15


@inline
def _after_character(data: Bytes, at: int, end: int) -> int:
    at += 1
    while at < end and data[np.uint64(at)] & 0xC0 == 0x80:
        at += 1
    return at


@inline
def _is_like(data: Bytes, at: int, end: int, pattern: Ints) -> bool:
    """After a mismatch, only the latest % needs to take one more character."""
    step, retry_step, retry_at = 0, -1, 0
    while at < end:
        wanted = pattern[np.uint64(step)] if step < pattern.size else 256
        if wanted == data[np.uint64(at)]:
            at, step = at + 1, step + 1
        elif wanted == ANY_CHARACTER:
            at, step = _after_character(data, at, end), step + 1
        elif wanted == ANY_TEXT:
            step += 1
            if step == pattern.size:
                return True
            retry_step, retry_at = step, at
        elif retry_step < 0:
            return False
        else:
            at, step = _after_character(data, retry_at, end), retry_step
            wanted = pattern[np.uint64(step)]
            while wanted >= 0 and at < end and data[np.uint64(at)] != wanted:
                at += 1
            retry_at = at
    while step < pattern.size and pattern[step] == ANY_TEXT:
        step += 1
    return step == pattern.size


@kernel
def like(data: Bytes, starts: Ints, ends: Ints, pattern: Ints, out: Flags) -> None:
    for row in range(starts.size):
        out[row] = _is_like(data, starts[row], ends[row], pattern)


@kernel
def compare_texts(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    other: Bytes,
    other_starts: Ints,
    other_ends: Ints,
    out: NDArray[np.float64],
) -> None:
    """A number with the sign of each text's order against the other's, or NaN if one is empty."""
    for row in range(starts.size):
        at, other_at = starts[row], other_starts[row]
        length, other_length = ends[row] - at, other_ends[row] - other_at
        out[row] = length - other_length if length and other_length else np.nan
        for offset in range(min(length, other_length)):
            ours, theirs = data[np.uint64(at + offset)], other[np.uint64(other_at + offset)]
            if ours != theirs:
                out[row] = 1.0 if ours > theirs else -1.0
                break


@inline
def _short_decimal(data: Bytes, start: int, end: int) -> float:
    first = start + int(start < end and data[start] == _MINUS)
    if not 0 < end - first <= _FLOAT_DIGITS:
        return np.nan
    if data[first] == _ZERO and first + 1 < end and data[first + 1] != _POINT:
        return np.nan
    digits, scale = 0, 0
    for at in range(first, end):
        byte = data[np.uint64(at)]
        if _ZERO <= byte <= _ZERO + 9:
            digits, scale = 10 * digits + (byte - _ZERO), 10 * scale
        elif byte == _POINT and scale == 0 and first < at < end - 1:
            scale = 1
        else:
            return np.nan
    return float((-digits if first > start else digits) / max(scale, 1))


@kernel
def short_decimals(data: Bytes, starts: Ints, ends: Ints, out: NDArray[np.float64]) -> None:
    """The nearest float to each text like -12.5, and NaN for a longer number or any other text."""
    for row in range(starts.size):
        out[row] = _short_decimal(data, starts[row], ends[row])
