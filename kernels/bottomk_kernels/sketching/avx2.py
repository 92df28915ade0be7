"""LLVM code for the top-byte filter with AVX2, where a shuffle reaches only 16 bytes of a table.

A 256-byte table then takes 16 shuffles and 15 steps to combine them, which is most of the time.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import I8, I32, I64, by_high_bit, lanes, load, splat
from bottomk_kernels.sketching.tabulation import MULTIPLIER, ROW_CHANGES, TOP_BYTES

_BYTES, _HALVES, _WORDS = ir.VectorType(I8, 32), ir.VectorType(I32, 8), ir.VectorType(I64, 4)
_PERMUTED = TOP_BYTES + 8 * 32
# By a key's place among 32, where `_characters` puts it.
_PLACES = [16 * (key >> 1 & 1) + 2 * (key >> 2) + (key & 1) for key in range(32)]


def _each(byte: int) -> Any:
    return ir.Constant(_BYTES, [byte] * 32)


def _shuffle(builder: Any, row: Any, indexes: Any) -> Any:
    """Looks up the low four bits of each index in a row of 16 bytes. A negative one gives zero."""
    kind = ir.FunctionType(_BYTES, [_BYTES] * 2)
    shuffle = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pshuf.b")
    return builder.call(shuffle, [row, indexes])


def _row(builder: Any, words: Any, at: int) -> Any:
    row = load(builder, builder.gep(words, [I64(at)]), ir.VectorType(I8, 16))
    return lanes(builder, row, row, [*range(16)] * 2)


def _pinned(builder: Any, vector: Any) -> Any:
    """Left free, the compiler reorders and merges these steps into slower ones."""
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.asm(kind, "", "=x,0", [vector], side_effect=True)


def _pick_halves(builder: Any, first: Any, second: Any, picks: tuple[int, ...]) -> Any:
    """The same picks in both 128-bit lanes, with 4 to 7 from `second`. That is one instruction."""
    places = [4 * lane + pick % 4 + 8 * (pick // 4) for lane in (0, 1) for pick in picks]
    first, second = (builder.bitcast(each, _HALVES) for each in (first, second))
    return _pinned(builder, lanes(builder, first, second, places))


def _multiplied(builder: Any, first: Any, second: Any, multiplier: Any) -> tuple[Any, Any]:
    """The low and the high halves of eight keys times the multiplier."""
    low_bits = ir.Constant(_WORDS, [2**32 - 1] * 4)
    factor = builder.and_(splat(builder, multiplier, _WORDS), low_bits)
    a, b = (builder.mul(builder.and_(keys, low_bits), factor) for keys in (first, second))
    lows, highs = (0, 2, 4, 6), (1, 3, 5, 7)
    high = _pick_halves(builder, a, b, highs)
    for picks, other in (highs, multiplier), (lows, builder.lshr(multiplier, I64(32))):
        factor = splat(builder, builder.trunc(other, I32), _HALVES)
        high = builder.add(high, builder.mul(_pick_halves(builder, first, second, picks), factor))
    return _pick_halves(builder, a, b, lows), high


def _characters(builder: Any, keys: Any, multiplier: Any) -> list[Any]:
    """Eight vectors that each hold one byte of 32 multiplied keys."""
    rows = [load(builder, builder.gep(keys, [I64(4 * at)]), _WORDS) for at in range(8)]
    halves = [_multiplied(builder, rows[at], rows[at + 1], multiplier) for at in range(0, 8, 2)]
    by_byte = ir.Constant(_BYTES, [4 * (at % 4) + at // 4 for at in range(16)] * 2)
    characters = []
    for half in zip(*halves, strict=True):
        a, b, c, d = (
            _pinned(builder, _shuffle(builder, builder.bitcast(each, _BYTES), by_byte))
            for each in half
        )
        for picks in (0, 4, 1, 5), (2, 6, 3, 7):
            pairs = _pick_halves(builder, a, b, picks), _pick_halves(builder, c, d, picks)
            characters += [_pick_halves(builder, *pairs, to) for to in ((0, 1, 4, 5), (2, 3, 6, 7))]
    return [builder.bitcast(each, _BYTES) for each in characters]


def _look_up(builder: Any, words: Any, table: int, vectors: tuple[Any, ...]) -> list[Any]:
    """An index that falls by 16 a row collects the changes from row to row, up to its own.

    That is done in each quarter of the table, and the character's top two bits choose among them.
    """
    indexes = [builder.and_(each, _each(63)) for each in vectors]
    quarters = [[_each(0)] * len(vectors)] * 4
    for row in range(4):
        if row:
            indexes = [_pinned(builder, builder.sub(each, _each(16))) for each in indexes]
        for quarter, sums in enumerate(quarters):
            changes = _row(builder, words, ROW_CHANGES + 32 * table + 8 * quarter + 2 * row)
            quarters[quarter] = [
                _pinned(builder, builder.xor(total, _shuffle(builder, changes, index)))
                for total, index in zip(sums, indexes, strict=True)
            ]
    found = []
    for characters, *sums in zip(vectors, *quarters, strict=True):
        doubled = _pinned(builder, builder.add(characters, characters))
        sides = by_high_bit(builder, doubled, *sums[:2]), by_high_bit(builder, doubled, *sums[2:])
        found.append(by_high_bit(builder, characters, *sides))
    return found


def threshold(builder: Any, words: Any, top_limit: Any) -> Any:
    """Which top bytes pass once permuted. Bit j of byte i of row h stands for 128h + 16j + i."""
    bits = _each(0)
    for bit in range(8):
        low, high = (_row(builder, words, _PERMUTED + half + 2 * bit) for half in (0, 16))
        permuted = lanes(builder, low, high, [*range(16), *range(48, 64)])
        passes = builder.icmp_unsigned("<=", permuted, splat(builder, top_limit, _BYTES))
        bits = builder.or_(bits, builder.select(passes, _each(1 << bit), _each(0)))
    return bits


def _passes(builder: Any, bits: Any, tops: Any) -> Any:
    low, high = (lanes(builder, bits, bits, [*range(at, at + 16)] * 2) for at in (0, 16))
    column = builder.or_(
        _shuffle(builder, low, tops), _shuffle(builder, high, builder.xor(tops, _each(128)))
    )
    powers = ir.Constant(_BYTES, [1 << at % 8 for at in range(32)])
    bit = _shuffle(builder, powers, builder.lshr(tops, _each(4)))
    return builder.icmp_unsigned("==", builder.and_(column, bit), bit)


def passing(builder: Any, words: Any, keys: Any, bits: Any) -> Any:
    multiplier = builder.load(builder.gep(words, [I64(MULTIPLIER)]))
    # Two vectors share each row that is loaded.
    both = [_characters(builder, builder.gep(keys, [I64(at)]), multiplier) for at in (0, 32)]
    tops = [_each(0)] * 2
    for table, vectors in enumerate(zip(*both, strict=True)):
        found = _look_up(builder, words, table, vectors)
        tops = [_pinned(builder, builder.xor(*pair)) for pair in zip(tops, found, strict=True)]
    ordered = (_pinned(builder, lanes(builder, each, each, _PLACES)) for each in tops)
    first, second = (_passes(builder, bits, each) for each in ordered)
    return lanes(builder, first, second, range(64))
