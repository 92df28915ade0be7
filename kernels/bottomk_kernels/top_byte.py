"""The vector path: the top hash byte of 64 keys at once, with AVX-512 VBMI.

A key can pass a threshold only if the top byte of its hash does. That byte depends only on the
top bytes of the table entries, and a table of 256 bytes fits in four registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .intrinsics import I8, I32, I64, address, intrinsic, load, prefetch, splat, trailing_zeros
from .jit import Words, kernel
from .tabulation import MULTIPLIER, TOP_BYTES
from .target import HAS_VBMI

WIDTH = 64
_PREFETCH_KEYS = 512
_BYTES, _WORDS = ir.VectorType(I8, WIDTH), ir.VectorType(I64, 8)


def _look_up(builder: Any, table: Any, characters: Any) -> Any:
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_BYTES, [_BYTES] * 3), "llvm.x86.avx512.vpermi2var.qi.512"
    )
    quarters = [load(builder, builder.gep(table, [I64(8 * i)]), _BYTES) for i in range(4)]
    below_128 = builder.call(permute, [quarters[0], characters, quarters[1]])
    from_128 = builder.call(permute, [quarters[2], characters, quarters[3]])
    is_high = builder.icmp_signed("<", characters, ir.Constant(_BYTES, None))
    return builder.select(is_high, from_128, below_128)


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """From eight vectors of eight keys to eight vectors that each hold one byte of every key."""
    lanes = ir.VectorType(I32, WIDTH)
    evens, odds = (ir.Constant(lanes, list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
    for _ in range(3):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [builder.shuffle_vector(a, b, pick) for pick in (evens, odds) for a, b in pairs]
    return rows


@intrinsic
def _passing(_typing: Any, tables: Any, keys: Any, _at: Any, _top_limit: Any) -> Any:
    """Bit i is set where the top hash byte of keys[at + i] is at most top_limit."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not HAS_VBMI:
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


@kernel
def keep_candidates(tables: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    """Copy to `out` every key whose hash may be at most `limit`, and return their number."""
    top_limit = np.uint8(limit >> np.uint64(56))
    whole = keys.size - keys.size % WIDTH
    kept = 0
    for at in range(0, whole, WIDTH):
        for line in range(0, WIDTH, 8):
            prefetch(keys, at + _PREFETCH_KEYS + line)
        passing = _passing(tables, keys, at, top_limit)
        while passing:
            out[np.uint64(kept)] = keys[np.uint64(at + trailing_zeros(passing))]
            kept += 1
            passing &= passing - np.uint64(1)
    for at in range(whole, keys.size):
        out[kept] = keys[at]
        kept += 1
    return kept
