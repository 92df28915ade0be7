"""From text to 64-bit keys, for a whole batch in one byte buffer."""

import numpy as np

from bottomk_kernels.core.intrinsics import load_word, prefetch
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Words, inline, kernel, wide
from bottomk_kernels.sketching.polynomial import hash_text, short_word
from bottomk_kernels.sketching.terms import MAX_DIGITS, hash_alike

_SHORT_RUN = 4
_MINUS, _ZERO = b"-0"
_ZEROS = np.uint64(0x3030303030303030)
_LARGEST_TENTH = np.uint64((2**64 - 1) // 10)


@inline
def _non_digits(word: np.uint64) -> np.uint64:
    """Zero if all bytes are digits. Else the first byte that is no digit is not zero."""
    digits = word ^ _ZEROS
    return (digits | digits + np.uint64(0x0606060606060606)) & np.uint64(0xF0F0F0F0F0F0F0F0)


@inline
def _eight_digits(word: np.uint64) -> int:
    """The number that these bytes spell, or -1."""
    if _non_digits(word):
        return -1
    digits = word ^ _ZEROS
    pairs = digits * np.uint64(10 << 8 | 1) >> np.uint64(8) & np.uint64(0x00FF00FF00FF00FF)
    fours = pairs * np.uint64(100 << 16 | 1) >> np.uint64(16) & np.uint64(0x0000FFFF0000FFFF)
    return wide(fours * np.uint64(10_000 << 32 | 1) >> np.uint64(32))


@inline
def _may_be_integer(data: Bytes, start: int, end: int) -> bool:
    """A test of many bytes has the same outcome for nearly all keys of a stream.

    A test of the first byte alone would be mispredicted half the time for hexadecimal ids.
    """
    if end - start > MAX_DIGITS:
        return False
    if end - start > 7:
        others = _non_digits(load_word(data, start)) | _non_digits(load_word(data, end - 8))
    else:
        filler = _ZEROS << np.uint64(8 * (end - start))
        others = _non_digits(short_word(data, start, end - start) | filler)
    # The first byte may be a sign.
    return bool(others < np.uint64(256) and end > start)


@inline
def _read_integer(data: Bytes, start: int, end: int) -> tuple[bool, np.uint64]:
    """The bit pattern of a text that is how an integer in [-2^63, 2^64) prints."""
    value = np.uint64(0)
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
def _text_key(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    """The integer that the text spells, or else its string hash."""
    prefetch(data, start + 2048)
    if _may_be_integer(data, start, end):
        is_integer, value = _read_integer(data, start, end)
        if is_integer:
            return value
    return hash_text(tables, data, start, end)


@inline
def _taken_singly(run: int) -> int:
    """Where runs of one size are short, looking for the next at once would only cost time."""
    return 1 if run >= _SHORT_RUN else 4 * _SHORT_RUN


@kernel
def text_keys(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words) -> None:
    row, singly = wide(0), 0
    while row < starts.size:
        start, end = starts[np.uint64(row)], ends[np.uint64(row)]
        if singly:
            out[np.uint64(row)] = _text_key(tables, data, start, end)
            row, singly = row + 1, singly - 1
        else:
            run = hash_alike(tables, data, (starts, ends, row), (end - start - 1) // 7, out, row)
            row, singly = row + run, _taken_singly(run)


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
    start, kept, singly = wide(0), 0, 0
    while start < data.size:
        if not singly:
            run = hash_alike(tables, data, (start, width), (width - 1) // 7, out, kept)
            start, kept, singly = start + run * width, kept + run, _taken_singly(run)
            continue
        end = start + width
        while end - start >= 8 and load_word(data, end - 8) == 0:
            end -= 8
        while end > start and data[np.uint64(end - 1)] == 0:
            end -= 1
        if end > start:
            out[np.uint64(kept)] = _text_key(tables, data, start, end)
            kept += 1
        start, singly = start + width, singly - 1
    return kept
