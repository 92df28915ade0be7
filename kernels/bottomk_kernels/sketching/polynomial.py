"""The string hash.

It reads a text as the coefficients of a polynomial: its length, then its bytes seven at a time. It
evaluates that at a seeded point modulo the prime 2^61 - 1, so two texts of at most L bytes collide
for at most ceil(L / 7) of the points.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word, multiply_wide, prefetch
from bottomk_kernels.core.jit import Bytes, Words, callee, inline, kernel, wide
from bottomk_kernels.sketching.tabulation import MAX_POWER, TEXT_MASK, TEXT_POWERS, TUPLE_MASK
from bottomk_kernels.sketching.terms import PRIME, terms

_PRIME = np.uint64(PRIME)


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


@callee
def _word_at_end(data: Bytes, start: int) -> np.uint64:
    word, at = np.uint64(0), data.size
    while at > start:
        at -= 1
        word = word << np.uint64(8) | np.uint64(data[np.uint64(at)])
    return word


@inline
def short_word(data: Bytes, start: int, length: int) -> np.uint64:
    """Up to seven bytes as a little-endian word."""
    word = load_word(data, start) if start + 8 <= data.size else _word_at_end(data, start)
    return np.uint64(word & ((np.uint64(1) << np.uint64(8 * length)) - np.uint64(1)))


@inline
def _ending_at(tables: Words, data: Bytes, start: int, end: int, leading: np.uint64) -> np.uint64:
    """All the terms, for up to MAX_POWER words. At least eight bytes must come before `end`."""
    words = (end - start - 1) * 37 >> 8  # over 7, in this range
    last = start + 7 * words
    tail = load_word(data, end - 8) >> np.uint64(8 * (last + 8 - end))
    return np.uint64(terms(tables, data, last, words, leading) + tail)


@callee
def _long_total(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    total = np.uint64(end - start)
    while start < end:
        prefetch(data, start + 2048)
        stop = start + 7 * MAX_POWER
        total = _fold(_ending_at(tables, data, start, stop if stop < end else end, total))
        start = stop
    return total


@inline
def hash_text(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    length = np.uint64(end - start)
    if end - start > 7 * MAX_POWER:
        total = _long_total(tables, data, start, end)
    elif end - start > 7:
        total = _ending_at(tables, data, start, end, length)
    else:
        total = _times_power(tables, length, wide(1)) + short_word(data, start, end - start)
    return np.uint64(_reduce(total) ^ tables[TEXT_MASK])


@kernel
def composite_keys(tables: Words, parts: Words, out: Words) -> None:
    """One key for each column of `parts`: the same polynomial, over the parts' 32-bit halves."""
    for row in range(out.size):
        total = np.uint64(parts.shape[0])
        for field in range(parts.shape[0]):
            high, low = parts[field, row] >> np.uint64(32), np.uint32(parts[field, row])
            total = _fold(_times_power(tables, total, 2) + _times_power(tables, high, 1) + low)
        out[row] = _reduce(total) ^ tables[TUPLE_MASK]
