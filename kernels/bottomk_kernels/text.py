"""From text to 64-bit keys, for a whole batch in one byte buffer.

The string hash reads a text as the coefficients of a polynomial: its length, then its bytes
seven at a time. It evaluates that at a seeded point modulo the prime 2^61 - 1, so two texts of at
most L bytes collide for at most ceil(L / 7) of the points.
"""

import numpy as np

from .intrinsics import load_word, multiply_wide, prefetch
from .jit import Bytes, Flags, Ints, Words, inline, kernel
from .tabulation import TEXT_MASK, TEXT_POINT, TUPLE_MASK

PRIME = 2**61 - 1
_PRIME = np.uint64(PRIME)
_MINUS, _ZERO = ord("-"), ord("0")
_LARGEST_TENTH = np.uint64((2**64 - 1) // 10)


@inline
def _multiply_add(total: np.uint64, point: np.uint64, term: np.uint64) -> np.uint64:
    """total * point + term, reduced only to below 2^62."""
    high, low = multiply_wide(total, point << np.uint64(3))
    folded: np.uint64 = high + (low >> np.uint64(3)) + term
    return (folded & _PRIME) + (folded >> np.uint64(61))


@inline
def _reduce(total: np.uint64) -> np.uint64:
    return total - _PRIME if total >= _PRIME else total


@inline
def short_word(data: Bytes, start: int, length: int) -> np.uint64:
    """Up to seven bytes as a little-endian word."""
    word = np.uint64(0)
    if start + 8 <= data.size:
        word = load_word(data, start)
    else:
        for at in range(length):
            word |= np.uint64(data[start + at]) << np.uint64(8 * at)
    return word & ((np.uint64(1) << np.uint64(8 * length)) - np.uint64(1))


@inline
def hash_text(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    point = tables[TEXT_POINT]
    total = np.uint64(end - start)
    while end - start > 7:
        total = _multiply_add(total, point, load_word(data, start) & np.uint64(2**56 - 1))
        start += 7
    total = _multiply_add(total, point, short_word(data, start, end - start))
    return np.uint64(_reduce(total) ^ tables[TEXT_MASK])


@inline
def _read_integer(data: Bytes, start: int, end: int) -> tuple[bool, np.uint64]:
    """The bit pattern of a text that is how an integer in [-2^63, 2^64) prints."""
    value = np.uint64(0)
    if not 0 < end - start <= 20:
        return False, value
    negative = data[start] == _MINUS
    first = start + int(negative)
    if first == end or (data[first] == _ZERO and end - start > 1):
        return False, value
    for at in range(first, end):
        digit = np.uint64(data[np.uint64(at)]) - np.uint64(_ZERO)
        if digit > 9 or value > _LARGEST_TENTH or (value == _LARGEST_TENTH and digit > 5):
            return False, value
        value = value * np.uint64(10) + digit
    if negative:
        return bool(value <= np.uint64(2**63)), np.uint64(0) - value
    return True, value


@kernel
def text_keys(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words) -> None:
    """The key of each text: the integer that it spells, or else its string hash."""
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        prefetch(data, start + 1024)
        is_integer, value = _read_integer(data, start, end)
        out[row] = value if is_integer else hash_text(tables, data, start, end)


@kernel
def composite_keys(tables: Words, parts: Words, out: Words) -> None:
    """One key for each column of `parts`: the same polynomial, over the parts' 32-bit halves."""
    point = tables[TEXT_POINT]
    for row in range(out.size):
        total = np.uint64(parts.shape[0])
        for field in range(parts.shape[0]):
            total = _multiply_add(total, point, parts[field, row] >> np.uint64(32))
            total = _multiply_add(total, point, parts[field, row] & np.uint64(2**32 - 1))
        out[row] = _reduce(total) ^ tables[TUPLE_MASK]


@inline
def same_bytes(a: Bytes, a_start: int, b: Bytes, b_start: int, length: int) -> bool:
    while length > 7:
        if load_word(a, a_start) != load_word(b, b_start):
            return False
        a_start, b_start, length = a_start + 8, b_start + 8, length - 8
    return bool(short_word(a, a_start, length) == short_word(b, b_start, length))


@kernel
def equals_text(data: Bytes, starts: Ints, ends: Ints, text: Bytes, out: Flags) -> None:
    for row in range(starts.size):
        start = starts[row]
        out[row] = ends[row] - start == text.size and same_bytes(data, start, text, 0, text.size)


@kernel
def padded_ends(data: Bytes, starts: Ints, width: int, ends: Ints) -> None:
    """Where each text ends in cells of `width` bytes that are padded with zeros."""
    for row in range(starts.size):
        end = starts[row] + width
        while end > starts[row] and data[end - 1] == 0:
            end -= 1
        ends[row] = end
