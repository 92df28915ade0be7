"""From text to 64-bit keys, for a whole batch in one byte buffer.

The string hash reads a text as the coefficients of a polynomial: its length, then its bytes
seven at a time. It evaluates that at a seeded point modulo the prime 2^61 - 1, so two texts of at
most L bytes collide for at most ceil(L / 7) of the points.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word, multiply_wide, prefetch
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Words, callee, inline, kernel, wide
from bottomk_kernels.sketching.tabulation import MAX_POWER, TEXT_MASK, TEXT_POWERS, TUPLE_MASK

PRIME = 2**61 - 1
_PRIME, _SEVEN_BYTES = np.uint64(PRIME), np.uint64(2**56 - 1)
_MAX_DIGITS, _SHORT_RUN = 20, 4
# A long text is taken so many words at a time, until the powers reach over the rest.
_STRIDE = 6
_MINUS, _ZERO = ord("-"), ord("0")
_ZEROS, _BYTE = np.uint64(0x3030303030303030), np.uint64(255)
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
def _seven_at(data: Bytes, start: int) -> np.uint64:
    return np.uint64(load_word(data, start) & _SEVEN_BYTES)


@inline
def _has_non_digit(word: np.uint64) -> bool:
    digits = word ^ _ZEROS
    return bool((digits | digits + np.uint64(0x0606060606060606)) & np.uint64(0xF0F0F0F0F0F0F0F0))


@inline
def _eight_digits(word: np.uint64) -> int:
    """The number that these bytes spell, or -1."""
    if _has_non_digit(word):
        return -1
    digits = word ^ _ZEROS
    pairs = digits * np.uint64(10 << 8 | 1) >> np.uint64(8) & np.uint64(0x00FF00FF00FF00FF)
    fours = pairs * np.uint64(100 << 16 | 1) >> np.uint64(16) & np.uint64(0x0000FFFF0000FFFF)
    return wide(fours * np.uint64(10_000 << 32 | 1) >> np.uint64(32))


@inline
def _stride(tables: Words, data: Bytes, start: int, total: np.uint64) -> np.uint64:
    total = _times_power(tables, total, _STRIDE)
    for power in range(1, _STRIDE):
        total += _times_power(tables, _seven_at(data, start + 7 * (_STRIDE - 1 - power)), power)
    return _fold(total + _seven_at(data, start + 7 * (_STRIDE - 1)))


@inline
def hash_text(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    # Unlike Horner's steps, the products in a sum do not wait for one another. It fits a word.
    total = np.uint64(end - start)
    while end - start > 7 * MAX_POWER:
        total, start = _stride(tables, data, start, total), start + 7 * _STRIDE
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
    if not 0 < end - start <= _MAX_DIGITS:
        return False, value
    # One test of several bytes has the same outcome for nearly all keys of a stream. A test of the
    # first byte alone would be mispredicted half the time for hexadecimal ids.
    tested = min(end - start - 1, 7)
    if _has_non_digit(short_word(data, start + 1, tested) | _ZEROS << np.uint64(8 * tested)):
        return False, value
    negative = data[np.uint64(start)] == _MINUS
    first = start + int(negative)
    if first == end or (data[np.uint64(first)] == _ZERO and end - start > 1):
        return False, value
    if 8 < end - first <= 16:
        # Two words that overlap, so that no loop depends on the length.
        shared = np.uint64(8 * (first + 16 - end))
        filler = _ZEROS & ((np.uint64(1) << shared) - np.uint64(1))
        high = _eight_digits(load_word(data, first) << shared | filler)
        low = _eight_digits(load_word(data, end - 8))
        number = high * 10**8 + low
        return bool(high | low >= 0), np.uint64(-number if negative else number)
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
def _hash_run(
    tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words, row: int, words: int
) -> int:
    """Hashes texts from `row` on while they have so many whole words before their last, and are
    plainly not integers. Returns the first row that is left.

    This is `hash_text` for one size. With `words` a constant it takes half the time.
    """
    while row < starts.size:
        start = starts[np.uint64(row)]
        last = start + 7 * words
        rest = ends[np.uint64(row)] - last
        if np.uint64(rest - 1) >= np.uint64(7) or last + 8 > data.size:
            break
        if 7 * words < _MAX_DIGITS and not _has_non_digit(
            load_word(data, start) & ~_BYTE | _BYTE & _ZEROS
        ):
            break
        prefetch(data, start + 4096)
        total, left = np.uint64(7 * words + rest), words
        if words >= MAX_POWER:
            total, left = _stride(tables, data, start, total), words - _STRIDE
        total = _fold(_times_power(tables, total, left + 1))
        total += load_word(data, last) & ((np.uint64(1) << np.uint64(8 * rest)) - np.uint64(1))
        for power in range(1, MAX_POWER):
            if power <= left:
                total += _times_power(tables, _seven_at(data, last - 7 * power), power)
        out[np.uint64(row)] = _reduce(_fold(total)) ^ tables[TEXT_MASK]
        row += 1
    return row


@callee
def _hash_alike(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words, row: int) -> int:
    words = (ends[row] - starts[row] - 1) // 7
    # Each call is compiled for its own size.
    if words == 1:
        return _hash_run(tables, data, starts, ends, out, row, wide(1))
    if words == 2:
        return _hash_run(tables, data, starts, ends, out, row, wide(2))
    if words == 3:
        return _hash_run(tables, data, starts, ends, out, row, wide(3))
    if words == 4:
        return _hash_run(tables, data, starts, ends, out, row, wide(4))
    if words == 5:
        return _hash_run(tables, data, starts, ends, out, row, wide(5))
    if words == 6:
        return _hash_run(tables, data, starts, ends, out, row, wide(6))
    if words == 9:
        return _hash_run(tables, data, starts, ends, out, row, wide(9))
    return _hash_run(tables, data, starts, ends, out, row, words) if 6 < words < 13 else row


@kernel
def text_keys(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words) -> None:
    """Each key is the integer that its text spells, or else the text's string hash."""
    row = wide(0)
    while row < starts.size:
        first = row
        row = _hash_alike(tables, data, starts, ends, out, row)
        # Where runs are short, looking for the next at once would only cost time.
        for _ in range(min(1 if row - first >= _SHORT_RUN else _SHORT_RUN * 4, starts.size - row)):
            start, end = starts[np.uint64(row)], ends[np.uint64(row)]
            prefetch(data, start + 1024)
            is_integer, value = _read_integer(data, start, end)
            out[np.uint64(row)] = value if is_integer else hash_text(tables, data, start, end)
            row += 1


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
def padded_keys(
    tables: Words, data: Bytes, width: int, starts: Ints, ends: Ints, out: Words
) -> int:
    """The keys of texts in cells of `width` bytes, padded with zeros. Returns their number.

    `starts` and `ends` are work space, so small that a text is still in cache when it is hashed.
    """
    start = kept = 0
    while start < data.size:
        found = 0
        while start < data.size and found < starts.size:
            end = start + width
            if not data[np.uint64(end - 1)]:
                while end - start >= 8 and load_word(data, end - 8) == 0:
                    end -= 8
                while end > start and data[np.uint64(end - 1)] == 0:
                    end -= 1
            starts[np.uint64(found)], ends[np.uint64(found)] = start, end
            start, found = start + width, found + int(end > start)
        text_keys(tables, data, starts[:found], ends[:found], out[kept:])
        kept += found
    return kept
