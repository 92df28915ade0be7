"""LLVM code for the top-byte filter with AVX-512 VBMI, where four registers hold a whole table."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import I8, I32, I64, by_high_bit, lanes, load, splat
from bottomk_kernels.sketching.tabulation import MULTIPLIER, TOP_BYTES

_BYTES, _WORDS = ir.VectorType(I8, 64), ir.VectorType(I64, 8)


def _look_up(builder: Any, words: Any, table: int, characters: Any) -> Any:
    permute = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_BYTES, [_BYTES] * 3), "llvm.x86.avx512.vpermi2var.qi.512"
    )
    starts = (builder.gep(words, [I64(TOP_BYTES + 32 * table + 8 * i)]) for i in range(4))
    quarters = [load(builder, start, _BYTES) for start in starts]
    below_128 = builder.call(permute, [quarters[0], characters, quarters[1]])
    from_128 = builder.call(permute, [quarters[2], characters, quarters[3]])
    return by_high_bit(builder, characters, below_128, from_128)


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """From eight vectors of eight keys to eight vectors that each hold one byte of every key."""
    evens, odds = range(0, 128, 2), range(1, 128, 2)
    for _ in range(3):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [lanes(builder, a, b, pick) for pick in (evens, odds) for a, b in pairs]
    return rows


def threshold(builder: Any, _words: Any, top_limit: Any) -> Any:
    return splat(builder, top_limit, ir.VectorType(I8, 32))


def passing(builder: Any, words: Any, keys: Any, top_limits: Any) -> Any:
    factor = splat(builder, builder.load(builder.gep(words, [I64(MULTIPLIER)])), _WORDS)
    rows = [load(builder, builder.gep(keys, [I64(8 * i)]), _WORDS) for i in range(8)]
    rows = [builder.bitcast(builder.mul(row, factor), _BYTES) for row in rows]
    top = ir.Constant(_BYTES, None)
    for table, characters in enumerate(_transpose(builder, rows)):
        top = builder.xor(top, _look_up(builder, words, table, characters))
    limit = splat(builder, builder.extract_element(top_limits, I32(0)), _BYTES)
    return builder.icmp_unsigned("<=", _look_up(builder, words, 8, top), limit)


def pack(builder: Any, keys: Any, chosen: Any, out: Any) -> None:
    """Write the chosen of eight keys side by side, and then anything up to eight words."""
    flags = ir.VectorType(ir.IntType(1), 8)
    kind = ir.FunctionType(_WORDS, [_WORDS, _WORDS, flags])
    name = "llvm.x86.avx512.mask.compress.v8i64"
    compress = cgutils.get_or_insert_function(builder.module, kind, name)
    words = load(builder, keys, _WORDS)
    packed = builder.call(compress, [words, words, builder.bitcast(chosen, flags)])
    builder.store(packed, builder.bitcast(out, _WORDS.as_pointer()), align=1)
