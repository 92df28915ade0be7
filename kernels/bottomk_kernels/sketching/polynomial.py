"""The string hash.

It reads a text as the coefficients of a polynomial: its length, then its bytes seven at a time. It
evaluates that at a seeded point modulo the prime 2^61 - 1, so two texts of at most L bytes collide
for at most ceil(L / 7) of the points.

The point's powers are stored times 8. So a product splits at 2^61 where its two words do.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import (
    I64,
    I128,
    address,
    intrinsic,
    load,
    load_word,
    multiply_wide,
)
from bottomk_kernels.core.jit import Bytes, Words, callee, inline, kernel, wide
from bottomk_kernels.sketching.tabulation import MAX_POWER, TEXT_MASK, TEXT_POWERS, TUPLE_MASK

PRIME = 2**61 - 1
_PRIME, _SEVEN_BYTES = np.uint64(PRIME), 2**56 - 1


@intrinsic
def _terms(_typing: Any, tables: Any, data: Any, _last: Any, _words: Any, _leading: Any) -> Any:
    """The sum of the terms for `leading` and for so many words before data[last].

    It is reduced only to below 2^61 + 2^60 + leading. Unlike Horner's steps, the products do not
    wait for one another. One jump into a row of them replaces a loop, which is slow to begin.
    """

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def product(word: Any, power: Any) -> Any:
            at = builder.add(I64(TEXT_POWERS), power)
            factor = builder.load(address(context, builder, tables, args[0], at, 1))
            return builder.mul(builder.zext(word, I128), builder.zext(factor, I128))

        total = cgutils.alloca_once_value(builder, product(args[4], builder.add(args[3], I64(1))))
        blocks = [builder.append_basic_block() for _ in range(MAX_POWER)]
        jump = builder.switch(args[3], blocks[0])
        for power in range(1, MAX_POWER):
            jump.add_case(I64(power), blocks[power])
            builder.position_at_end(blocks[power])
            start = address(
                context, builder, data, args[1], builder.sub(args[2], I64(7 * power)), 8
            )
            word = builder.and_(load(builder, start, I64), I64(_SEVEN_BYTES))
            builder.store(builder.add(builder.load(total), product(word, I64(power))), total)
            builder.branch(blocks[power - 1])
        builder.position_at_end(blocks[0])
        high = builder.trunc(builder.lshr(builder.load(total), I128(64)), I64)
        return builder.add(high, builder.lshr(builder.trunc(builder.load(total), I64), I64(3)))

    return types.uint64(tables, data, types.int64, types.int64, types.uint64), generate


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
    return np.uint64(_terms(tables, data, last, words, leading) + tail)


@callee
def _long_total(tables: Words, data: Bytes, start: int, end: int) -> np.uint64:
    total = np.uint64(end - start)
    while start < end:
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
