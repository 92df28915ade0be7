"""The vector path: the top hash byte of 64 keys at once, with AVX-512 VBMI or else AVX2.

A key can pass a threshold only if the top byte of its hash does. That byte depends only on the
top bytes of the table entries, and a table of 256 bytes fits in four registers.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import (
    I8,
    I32,
    I64,
    address,
    intrinsic,
    load,
    prefetch_stream,
    splat,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Words, kernel
from bottomk_kernels.core.target import HAS_VBMI, HAS_VECTOR
from bottomk_kernels.sketching.tabulation import MULTIPLIER, ROW_CHANGES, TOP_BYTES

WIDTH = 64
_PREFETCH_KEYS = 1024
# From here on so many keys pass that packing all beats a branch for each.
_DENSE_TOP = 2
_BYTES, _WORDS = ir.VectorType(I8, WIDTH), ir.VectorType(I64, 8)


def _look_up_vbmi(builder: Any, table: Any, characters: Any) -> Any:
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_BYTES, [_BYTES] * 3), "llvm.x86.avx512.vpermi2var.qi.512"
    )
    quarters = [load(builder, builder.gep(table, [I64(8 * i)]), _BYTES) for i in range(4)]
    below_128 = builder.call(permute, [quarters[0], characters, quarters[1]])
    from_128 = builder.call(permute, [quarters[2], characters, quarters[3]])
    return _by_high_bit(builder, characters, below_128, from_128)


def _lanes(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    picked = list(picks)
    mask = ir.Constant(ir.VectorType(I32, len(picked)), picked)
    return builder.shuffle_vector(first, second, mask)


def _look_up_avx2(builder: Any, table: Any, characters: Any) -> Any:
    """A shuffle reaches one row of 16 bytes, and gives zero for a negative index.

    So an index that falls by 16 a row collects the changes from row to row, up to its own.
    """
    half = ir.VectorType(I8, WIDTH // 2)
    shuffle = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(half, [half] * 2), "llvm.x86.avx2.pshuf.b"
    )

    def pinned(vector: Any) -> Any:
        """Left free, the compiler reorders these steps until they run out of registers."""
        return builder.asm(ir.FunctionType(half, [half]), "", "=x,0", [vector], side_effect=True)

    low_bits = builder.and_(characters, splat(builder, I8(127), _BYTES))
    indexes = [_lanes(builder, low_bits, low_bits, range(at, at + 32)) for at in (0, 32)]
    sides = [[ir.Constant(half, None)] * 2] * 2
    for number in range(8):
        for side, sums in enumerate(sides):
            start = builder.gep(table, [I64(ROW_CHANGES - TOP_BYTES + 16 * side + 2 * number)])
            change = load(builder, start, ir.VectorType(I8, 16))
            change = _lanes(builder, change, change, [*range(16)] * 2)
            sides[side] = [
                pinned(builder.xor(total, builder.call(shuffle, [change, index])))
                for total, index in zip(sums, indexes, strict=True)
            ]
        if number < 7:
            indexes = [pinned(builder.sub(each, splat(builder, I8(16), half))) for each in indexes]
    below_128, from_128 = (_lanes(builder, left, right, range(WIDTH)) for left, right in sides)
    return _by_high_bit(builder, characters, below_128, from_128)


def _by_high_bit(builder: Any, characters: Any, below_128: Any, from_128: Any) -> Any:
    is_high = builder.icmp_signed("<", characters, ir.Constant(_BYTES, None))
    return builder.select(is_high, from_128, below_128)


_look_up = _look_up_vbmi if HAS_VBMI else _look_up_avx2


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """From eight vectors of eight keys to eight vectors that each hold one byte of every key."""
    evens, odds = range(0, 2 * WIDTH, 2), range(1, 2 * WIDTH, 2)
    for _ in range(3):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [_lanes(builder, a, b, pick) for pick in (evens, odds) for a, b in pairs]
    return rows


@intrinsic
def _passing(_typing: Any, tables: Any, keys: Any, _at: Any, _top_limit: Any) -> Any:
    """Bit i is set where the top hash byte of keys[at + i] is at most top_limit."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not HAS_VECTOR:
            return I64(-1)
        words = address(context, builder, tables, args[0], I64(0), MULTIPLIER + 1)
        first = address(context, builder, keys, args[1], args[2], WIDTH)
        factor = splat(builder, builder.load(builder.gep(words, [I64(MULTIPLIER)])), _WORDS)
        rows = [load(builder, builder.gep(first, [I64(8 * i)]), _WORDS) for i in range(8)]
        rows = [builder.bitcast(builder.mul(row, factor), _BYTES) for row in rows]
        byte_tables = [builder.gep(words, [I64(TOP_BYTES + 32 * i)]) for i in range(9)]
        top = ir.Constant(_BYTES, None)
        for table, characters in zip(byte_tables[:8], _transpose(builder, rows), strict=True):
            top = builder.xor(top, _look_up(builder, table, characters))
        top = _look_up(builder, byte_tables[8], top)
        passing = builder.icmp_unsigned("<=", top, splat(builder, args[3], _BYTES))
        return builder.bitcast(passing, I64)

    return types.uint64(tables, keys, types.int64, types.uint8), generate


@intrinsic
def _append(_typing: Any, keys: Any, _at: Any, _chosen: Any, out: Any, _kept: Any) -> Any:
    """Pack the chosen of keys[at : at + 8] at out[kept], writing 8 words. Returns the new end."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not HAS_VBMI:
            return args[4]
        lanes = ir.VectorType(ir.IntType(1), 8)
        kind = ir.FunctionType(_WORDS, [_WORDS, _WORDS, lanes])
        name = "llvm.x86.avx512.mask.compress.v8i64"
        compress = cgutils.get_or_insert_function(builder.module, kind, name)
        words = load(builder, address(context, builder, keys, args[0], args[1], 8), _WORDS)
        packed = builder.call(compress, [words, words, builder.bitcast(args[2], lanes)])
        target = address(context, builder, out, args[3], args[4], 8)
        builder.store(packed, builder.bitcast(target, _WORDS.as_pointer()), align=1)
        return builder.add(args[4], builder.ctpop(builder.zext(args[2], I64)))

    return types.int64(keys, types.int64, types.uint8, out, types.int64), generate


@kernel
def keep_candidates(tables: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    """Copy to `out` every key whose hash may be at most `limit`, and return their number."""
    top_limit = np.uint8(limit >> np.uint64(56))
    whole = keys.size - keys.size % WIDTH
    kept = 0
    for at in range(0, whole, WIDTH):
        for line in range(0, WIDTH, 8):
            prefetch_stream(keys, at + _PREFETCH_KEYS + line)
        passing = _passing(tables, keys, at, top_limit)
        if HAS_VBMI and top_limit >= _DENSE_TOP:
            for line in range(0, WIDTH, 8):
                kept = _append(keys, at + line, np.uint8(passing >> np.uint64(line)), out, kept)
            continue
        while passing:
            out[np.uint64(kept)] = keys[np.uint64(at + trailing_zeros(passing))]
            kept += 1
            passing &= passing - np.uint64(1)
    for at in range(whole, keys.size):
        out[kept] = keys[at]
        kept += 1
    return kept
