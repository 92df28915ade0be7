"""From text to 64-bit keys, for a whole batch in one byte buffer.

The string hash reads a text as the coefficients of a polynomial: its length, then its bytes
seven at a time. It evaluates that at a seeded point modulo the prime 2^61 - 1, so two texts of at
most L bytes collide for at most ceil(L / 7) of the points.
"""

import numpy as np

from .intrinsics import load_word, multiply_wide, prefetch, prefetch_stream
from .jit import Bytes, Flags, Ints, Words, inline, kernel, wide
from .tabulation import MAX_POWER, TEXT_MASK, TEXT_POWERS, TUPLE_MASK

PRIME = 2**61 - 1
_PRIME, _SEVEN_BYTES = np.uint64(PRIME), np.uint64(2**56 - 1)
_UUID_BYTES = 36
# A long text is taken so many words at a time, until the powers reach over the rest.
_STRIDE = 6
_MINUS, _ZERO = ord("-"), ord("0")
_LARGEST_TENTH = np.uint64((2**64 - 1) // 10)


@inline
def _times_power(tables: Words, word: np.uint64, power: int) -> np.uint64:
    """Reduced only to below 2^61 + word."""
    high, low = multiply_wide(word, tables[np.uint64(TEXT_POWERS + power)])
    return np.uint64(high + (low >> np.uint64(3)))


@inline
def _fold(total: np.uint64) -> np.uint64:
    """The same modulo the prime, and at most 7 above it."""
    return (total & _PRIME) + (total >> np.uint64(61))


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
def _seven_at(data: Bytes, start: int) -> np.uint64:
    return np.uint64(load_word(data, start) & _SEVEN_BYTES)


@inline
def _eight_digits(word: np.uint64) -> int:
    """The number that these bytes spell, or -1."""
    digits = word ^ np.uint64(0x3030303030303030)
    if (digits | digits + np.uint64(0x0606060606060606)) & np.uint64(0xF0F0F0F0F0F0F0F0):
        return -1
    pairs = digits * np.uint64(10 << 8 | 1) >> np.uint64(8) & np.uint64(0x00FF00FF00FF00FF)
    fours = pairs * np.uint64(100 << 16 | 1) >> np.uint64(16) & np.uint64(0x0000FFFF0000FFFF)
    return wide(fours * np.uint64(10_000 << 32 | 1) >> np.uint64(32))


@inline
def hash_text(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    # Unlike Horner's steps, the products in a sum do not wait for one another. It fits a word.
    total = np.uint64(end - start)
    while end - start > 7 * MAX_POWER:
        total = _times_power(tables, total, _STRIDE)
        for power in range(1, _STRIDE):
            total += _times_power(tables, _seven_at(data, start + 7 * (_STRIDE - 1 - power)), power)
        total, start = (
            _fold(total + _seven_at(data, start + 7 * (_STRIDE - 1))),
            start + 7 * _STRIDE,
        )
    whole_words = wide(np.uint8(max(end - start - 1, 0)) // np.uint8(7))
    last = start + 7 * whole_words
    total = _fold(_times_power(tables, total, whole_words + 1)) + short_word(data, last, end - last)
    for power in range(1, MAX_POWER):
        if power <= whole_words:
            total += _times_power(tables, _seven_at(data, last - 7 * power), power)
    return np.uint64(_reduce(_fold(total)) ^ tables[TEXT_MASK])


@inline
def _read_integer(data: Bytes, start: int, end: int) -> tuple[bool, np.uint64]:
    """The bit pattern of a text that is how an integer in [-2^63, 2^64) prints."""
    value = np.uint64(0)
    if not 0 < end - start <= 20 or data[np.uint64(start)] > _ZERO + 9:
        return False, value
    negative = data[np.uint64(start)] == _MINUS
    first = start + int(negative)
    if first == end or (data[np.uint64(first)] == _ZERO and end - start > 1):
        return False, value
    # At most sixteen digits, which cannot overflow.
    while end - first >= 8:
        eight = _eight_digits(load_word(data, first))
        if eight < 0:
            return False, value
        value, first = value * np.uint64(10**8) + np.uint64(eight), first + 8
    for at in range(first, end):
        digit = np.uint64(data[np.uint64(at)]) - np.uint64(_ZERO)
        if digit > 9 or value > _LARGEST_TENTH or (value == _LARGEST_TENTH and digit > 5):
            return False, value
        value = value * np.uint64(10) + digit
    if negative:
        return bool(value <= np.uint64(2**63)), np.uint64(0) - value
    return True, value


@inline
def _key_of(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    """The integer that a text spells, or else its string hash."""
    if end - start == _UUID_BYTES:
        # The commonest long key gets a copy of the hash that is compiled for its length.
        return hash_text(tables, data, start, start + _UUID_BYTES)
    is_integer, value = _read_integer(data, start, end)
    return value if is_integer else hash_text(tables, data, start, end)


@kernel
def text_keys(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words) -> None:
    for row in range(starts.size):
        prefetch(data, starts[row] + 1024)
        out[row] = _key_of(tables, data, starts[row], ends[row])


@kernel
def composite_keys(tables: Words, parts: Words, out: Words) -> None:
    """One key for each column of `parts`: the same polynomial, over the parts' 32-bit halves."""
    for row in range(out.size):
        total = np.uint64(parts.shape[0])
        for field in range(parts.shape[0]):
            high, low = parts[field, row] >> np.uint64(32), np.uint32(parts[field, row])
            total = _fold(_times_power(tables, total, 2) + _times_power(tables, high, 1) + low)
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
def padded_keys(tables: Words, data: Bytes, width: int, out: Words) -> int:
    """The keys of texts in cells of `width` bytes, padded with zeros. Returns their number."""
    kept = 0
    for start in range(0, data.size, width):
        prefetch_stream(data, start + 4096)
        end = start + width
        while end - start >= 8 and load_word(data, end - 8) == 0:
            end -= 8
        while end > start and data[np.uint64(end - 1)] == 0:
            end -= 1
        if end > start:
            out[np.uint64(kept)] = _key_of(tables, data, start, end)
            kept += 1
    return kept
