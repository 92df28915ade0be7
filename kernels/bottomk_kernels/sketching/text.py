"""From text to 64-bit keys, for a whole batch: most in the lanes of a vector, the rest singly."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from bottomk_kernels.core.intrinsics import I64, intrinsic, load_word, prefetch, trailing_zeros
from bottomk_kernels.core.jit import (
    Bytes,
    Flags,
    Ints,
    Words,
    allocating_kernel,
    inline,
    kernel,
    wide,
)
from bottomk_kernels.sketching.lanes import (
    BLOCK_ROWS,
    INLINE_BYTES,
    MAX_DIGITS,
    VIEW_BYTES,
    span_keys,
    view_keys,
)
from bottomk_kernels.sketching.polynomial import hash_text, short_word

_PADDED_ROWS = 4 * BLOCK_ROWS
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
def _rows_left(done: np.uint64, rows: int) -> np.uint64:
    return ~done & ~np.uint64(0) >> np.uint64(BLOCK_ROWS - rows)


@kernel
def text_keys(
    tables: Words, data: Bytes, starts: NDArray[Any], ends: NDArray[Any], out: Words
) -> int:
    """Returns the number of empty texts."""
    empty = 0
    for first in range(0, starts.size, BLOCK_ROWS):
        rows = min(starts.size - first, BLOCK_ROWS)
        left = _rows_left(span_keys(tables, data, starts, ends, first, rows, out), rows)
        while left:
            row = np.uint64(first + trailing_zeros(left))
            out[row] = _text_key(tables, data, wide(starts[row]), wide(ends[row]))
            empty += int(starts[row] == ends[row])
            left &= left - np.uint64(1)
    return empty


@intrinsic
def _bytes_at(_typing: Any, _address: Any, _size: Any) -> Any:
    kind = types.Array(types.uint8, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        first = builder.inttoptr(args[0], array.data.type)
        layout = {"shape": [args[1]], "strides": [I64(1)], "itemsize": I64(1)}
        context.populate_array(array, data=first, meminfo=None, **layout)
        return array._getvalue()

    return kind(types.int64, types.int64), generate


@kernel
def viewed_keys(tables: Words, views: NDArray[np.uint32], homes: Ints, out: Words) -> int:
    """The same for Arrow's views: a length, and then a short text or (prefix, buffer, offset).

    `homes` has the address and the size of the views, and then those of each buffer. The view of a
    null may point anywhere. Its key is then anything, but nothing outside is read.
    """
    empty = 0
    for first in range(0, out.size, BLOCK_ROWS):
        rows = min(out.size - first, BLOCK_ROWS)
        left = _rows_left(view_keys(tables, views, homes, first, rows, out), rows)
        while left:
            row = first + trailing_zeros(left)
            view = views[4 * row :]
            length, home, start = wide(view[0]), wide(0), VIEW_BYTES * row + 4
            if length > INLINE_BYTES:
                home, start = 2 * wide(view[2]) + 2, wide(view[3])
            if home < homes.size and start + length <= homes[home + 1]:
                data = _bytes_at(homes[home], homes[home + 1])
                out[row] = _text_key(tables, data, start, start + length)
            empty += int(length == 0)
            left &= left - np.uint64(1)
    return empty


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


@inline
def _unpadded_end(data: Bytes, start: int, end: int) -> int:
    while end - start >= 8 and load_word(data, end - 8) == 0:
        end -= 8
    while end > start and data[np.uint64(end - 1)] == 0:
        end -= 1
    return end


@allocating_kernel
def padded_keys(tables: Words, data: Bytes, width: int, out: Words) -> int:
    """The keys of texts in cells of `width` bytes, padded with zeros. Returns their number."""
    starts, ends = np.empty(_PADDED_ROWS, np.int64), np.empty(_PADDED_ROWS, np.int64)
    cells, kept = data.size // width, 0
    for first in range(0, cells, _PADDED_ROWS):
        rows = 0
        for cell in range(first, min(first + _PADDED_ROWS, cells)):
            start, end = cell * width, (cell + 1) * width
            prefetch(data, start + 4096)
            if data[np.uint64(end - 1)] == 0:
                end = _unpadded_end(data, start, end)
                if end == start:
                    continue
            starts[np.uint64(rows)], ends[np.uint64(rows)] = start, end
            rows += 1
        text_keys(tables, data, starts[:rows], ends[:rows], out[kept:])
        kept += rows
    return kept
