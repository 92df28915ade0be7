"""LLVM code for the keys of several texts at once, one in each lane of a vector.

A text is whole words of seven bytes, and then a tail of one to seven. Counted back from the tail,
word j is multiplied by the point's j-th power whatever the length, so all lanes take the same
steps, as many as the longest needs. Every CPU multiplies lanes of 32 bits: a word is split at bit
28 and a factor at bit 31, and so the products of many words add up in 64 bits with no carry.

Each stage goes through a block of rows before the next begins. Done in one piece, the steps would
wait for one another longer than the CPU can look ahead.

A lane leaves its text to the caller if that is empty, is very long, lies near an end of its buffer,
or may be an integer that the lanes did not read. Without AVX2, all are left.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, partialmethod
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import (
    I8,
    I64,
    address,
    intrinsic,
    lane_bits,
    lanes,
    load,
    splat,
    start_fetching,
)
from bottomk_kernels.core.target import HAS_VBMI, HAS_VECTOR
from bottomk_kernels.sketching.tabulation import LANE_WORDS, TEXT_LIMBS, TEXT_MASK
from bottomk_kernels.sketching.terms import PRIME

BLOCK_ROWS = 64
MAX_DIGITS = 20
VIEW_BYTES, INLINE_BYTES = 16, 12
_LANES = 8 if HAS_VBMI else 4
_MAX_LENGTH, _SHORT_LENGTH = 7 * LANE_WORDS, 7 * 8
# Fewer integers than this in a block are quicker to read singly.
_MANY_INTEGERS = 8
_WORD_SPLIT, _FACTOR_SPLIT = 28, 31
_WORDS, _PAIR = ir.VectorType(I64, _LANES), ir.VectorType(I64, 2)


def limbs_of(power: int) -> list[int]:
    """The high and the low piece of the factor for a word's low half, then for its high half.

    The first also has the second in its upper 32 bits, which multiplying ignores.
    """
    high, low = divmod(power, 1 << _FACTOR_SPLIT)
    return [high | low << 32, low, *divmod((power << _WORD_SPLIT) % PRIME, 1 << _FACTOR_SPLIT)]


class _Lanes:
    """A vector with Python's operators. The other operand may be one number.

    Comparisons are signed, which is the only kind that AVX2 has.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        if isinstance(value, int):
            value = ir.Constant(_WORDS, [value] * _LANES)
        elif not isinstance(value.type, ir.VectorType):
            value = splat(builder, value, _WORDS)
        self.builder, self.value = builder, value

    def _value_of(self, other: Any) -> Any:
        return (other if isinstance(other, _Lanes) else _Lanes(self.builder, other)).value

    def _apply(self, name: str, other: Any) -> "_Lanes":
        return _Lanes(self.builder, getattr(self.builder, name)(self.value, self._value_of(other)))

    def _compare(self, operator: str, other: Any) -> "_Lanes":
        flags = self.builder.icmp_signed(operator, self.value, self._value_of(other))
        return _Lanes(self.builder, flags)

    __add__, __sub__ = partialmethod(_apply, "add"), partialmethod(_apply, "sub")
    __and__, __or__ = partialmethod(_apply, "and_"), partialmethod(_apply, "or_")
    __lshift__, __rshift__ = partialmethod(_apply, "shl"), partialmethod(_apply, "lshr")
    __xor__, __mul__ = partialmethod(_apply, "xor"), partialmethod(_apply, "mul")
    __lt__, __gt__ = partialmethod(_compare, "<"), partialmethod(_compare, ">")

    equals = partialmethod(_compare, "==")

    def times(self, other: Any) -> Any:
        """The products of the low halves."""
        return (self & 2**32 - 1) * (_Lanes(self.builder, self._value_of(other)) & 2**32 - 1)

    def choose(self, if_set: Any, if_clear: Any) -> Any:
        options = self._value_of(if_set), self._value_of(if_clear)
        return _Lanes(self.builder, self.builder.select(self.value, *options))

    def bits(self) -> Any:
        return lane_bits(self.builder, self.value)


class _Code:
    """The first argument is the tables. The last three are the first row, the rows and the keys."""

    def __init__(self, context: Any, builder: Any, kinds: Any, arguments: Any) -> None:
        self.context, self.builder, self.kinds, self.arguments = context, builder, kinds, arguments
        self.of: Callable[[Any], Any] = partial(_Lanes, builder)

    @contextmanager
    def stage(self) -> Iterator[None]:
        """A loop over the block's whole vectors, with `row` in the batch and `at` in the block."""
        first, rows = self.arguments[-3:-1]
        whole = self.builder.and_(rows, I64(-_LANES))
        with cgutils.for_range_slice(self.builder, I64(0), whole, I64(_LANES)) as (at, _):
            self.at, self.row = at, self.builder.add(first, at)
            yield

    def keep(self, vector: Any) -> Any:
        """Returns where a later stage finds it."""
        kept = cgutils.alloca_once(self.builder, ir.ArrayType(I64, BLOCK_ROWS))
        self.store(vector, self.builder.gep(kept, [I64(0), self.at]))
        return kept

    def vector(self, kept: Any) -> Any:
        return self.of(load(self.builder, self.builder.gep(kept, [I64(0), self.at]), _WORDS))

    def numbers(self, kept: Any) -> list[Any]:
        first = self.builder.gep(kept, [I64(0), self.at])
        return [self.builder.load(self.builder.gep(first, [I64(lane)])) for lane in range(_LANES)]

    def store(self, vector: Any, place: Any) -> None:
        self.builder.store(vector.value, self.builder.bitcast(place, _WORDS.as_pointer()), align=8)

    def place(self, array: int, at: Any, span: int) -> Any:
        kind, value = self.kinds[array], self.arguments[array]
        return address(self.context, self.builder, kind, value, at, span)

    def origin(self, array: int) -> Any:
        return self.of(self.builder.ptrtoint(self.place(array, I64(0), 0), I64))

    def size(self, array: int) -> Any:
        view = self.context.make_array(self.kinds[array])
        return self.of(view(self.context, self.builder, self.arguments[array]).nitems)

    def pairs(self, places: list[Any]) -> tuple[Any, Any]:
        """The first and the second of the two words at each place."""
        builder, halves = self.builder, []
        for some in places[::2], places[1::2]:
            parts = [load(builder, place, _PAIR) for place in some]
            while len(parts) > 1:
                both = zip(parts[::2], parts[1::2], strict=True)
                parts = [lanes(builder, a, b, range(2 * a.type.count)) for a, b in both]
            halves += parts
        evens, odds = halves
        picks = [lane // 2 * 2 + lane % 2 * _LANES for lane in range(_LANES)]
        first, second = (lanes(builder, evens, odds, [at + by for at in picks]) for by in (0, 1))
        return self.of(first), self.of(second)

    def limb(self, power: Any, index: int) -> Any:
        at = self.builder.add(self.builder.mul(power, I64(4)), I64(TEXT_LIMBS + index))
        return self.of(self.builder.load(self.place(0, at, 1)))


def _locate(code: _Code, origins: Any, sizes: Any, starts: Any, lengths: Any) -> list[Any]:
    """Keeps each text's length, whole words and tail. A lane has its buffer's address and size."""
    # Each lane reads as far back as the longest text needs, and eight bytes from its tail's start.
    is_deep = code.builder.icmp_unsigned("==", (starts < _MAX_LENGTH).bits(), I64(0))
    longest = code.builder.select(is_deep, I64(_MAX_LENGTH), I64(_SHORT_LENGTH))
    fits = (starts > _SHORT_LENGTH) & (starts + lengths + 7 < sizes)
    fits &= (lengths > 0) & (lengths - 1 < longest)
    words = fits.choose((lengths - 1).times(9363) >> 16, 0)  # over 7, in this range
    # A text that does not fit becomes an empty one in the tables.
    tails = fits.choose(origins + starts + words.times(7), code.origin(0) + _MAX_LENGTH)
    return [code.keep(each) for each in (fits.choose(lengths, 0), words, tails)]


def _non_digits(word: Any) -> Any:
    """Zero for any word of an integer, in which the first byte may be a sign."""
    return (word ^ 0x30303030303030) & 0xF0F0F0F0F0F0E0


def _fold(total: Any) -> Any:
    return (total & PRIME) + (total >> 61)


def _hash_vector(code: _Code, located: list[Any]) -> tuple[Any, Any]:
    """Returns the keys, and which of them hold."""
    builder, (lengths, words) = code.builder, map(code.vector, located[:2])
    tails = [builder.inttoptr(each, I8.as_pointer()) for each in code.numbers(located[2])]

    def fetch_ahead(power: Any) -> None:
        ahead = builder.sub(I64(4096), builder.mul(power, I64(7)))
        for each in tails:
            start_fetching(builder, builder.gep(each, [ahead]), locality=3)

    def two_words(power: Any) -> tuple[Any, Any]:
        """Words `power` and `power` + 1, each in the low seven bytes."""
        back = builder.sub(I64(-8), builder.mul(power, I64(7)))
        earlier, later = code.pairs([builder.gep(each, [back]) for each in tails])
        return later, earlier >> 8

    def add_word(word: Any, power: Any, is_tested: bool = True) -> None:
        high, low, leading, others = (code.of(builder.load(slot)) for slot in slots)
        is_there = words > builder.sub(power, I64(1))
        if is_tested:
            others |= is_there.choose(_non_digits(word), 0)
        word = is_there.choose(word, 0)
        for at, half in enumerate([word, word >> _WORD_SPLIT]):
            piece = half & (1 << _WORD_SPLIT) - 1
            high += piece.times(code.limb(power, 2 * at))
            low += piece.times(code.limb(power, 2 * at + 1))
        leading = is_there.choose(code.limb(builder.add(power, I64(1)), 0), leading)
        for slot, each in zip(slots, (high, low, leading, others), strict=True):
            builder.store(each.value, slot)

    fetch_ahead(I64(0))
    tail, word = two_words(I64(0))
    in_tail = (code.of(1) << (lengths - words.times(7) << 3)) - 1
    # The two sums, the factor of the length, and the bits that no integer has.
    state = code.of(0), tail & in_tail, code.limb(I64(1), 0), _non_digits(tail) & in_tail
    slots = [cgutils.alloca_once_value(builder, each.value) for each in state]
    add_word(word, I64(1))
    with cgutils.for_range_slice(builder, I64(1), I64(LANE_WORDS), I64(2)) as (done, _):
        finished, onward = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(
            builder.icmp_unsigned("==", (words > done).bits(), I64(0)), finished, onward
        )
        builder.position_at_end(onward)
        power = builder.add(done, I64(1))
        is_eighth = builder.icmp_unsigned("==", builder.and_(power, I64(7)), I64(0))
        with builder.if_then(is_eighth):
            fetch_ahead(power)
            for slot in slots[:2]:
                builder.store(_fold(code.of(builder.load(slot))).value, slot)
        word, earlier = two_words(power)
        add_word(word, power)
        add_word(earlier, builder.add(power, I64(1)), is_tested=False)
    builder.branch(finished)
    builder.position_at_end(finished)
    high, low, leading, others = (code.of(builder.load(slot)) for slot in slots)
    high, low = high + lengths.times(leading), low + lengths.times(leading >> 32)
    total = _fold(_fold(low) + (high << _FACTOR_SPLIT & PRIME) + (high >> 61 - _FACTOR_SPLIT))
    keys = (total < PRIME).choose(total, total - PRIME)
    mask = builder.load(code.place(0, I64(TEXT_MASK), 1))
    return keys ^ mask, (others > 0) | (lengths > MAX_DIGITS)


def _read_integers(code: _Code, starts: Any, ends: Any) -> tuple[Any, Any]:
    """Returns the bit patterns, and which texts spell them. Those near the limits are left out."""
    builder, lengths = code.builder, code.vector(ends) - code.vector(starts)

    def around(kept: Any, offset: int) -> tuple[Any, Any]:
        places = (builder.inttoptr(each, I8.as_pointer()) for each in code.numbers(kept))
        return code.pairs([builder.gep(each, [I64(offset - 8)]) for each in places])

    head = around(starts, 0)[1]
    is_negative = (head & 255).equals(ord("-"))
    count = is_negative.choose(lengths - 1, lengths)
    first = is_negative.choose(head >> 8, head) & 255
    eights, others = [], code.of(0)
    for width, word in zip((24, 16, 8), (around(ends, -24)[1], *around(ends, -8)), strict=True):
        absent = (count < width).choose(code.of(width) - count, 0)
        digits = (absent < 8).choose((word ^ 0x3030303030303030) & code.of(-1) << (absent << 3), 0)
        others |= (digits | digits + 0x0606060606060606) >> 4 & 0x0F0F0F0F0F0F0F0F
        twos = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF
        fours = (twos * 100 + (twos >> 16)) & 0x0000FFFF0000FFFF
        eights.append(fours.times(10**4) + (fours >> 32))
    value = (eights[0].times(10**8) + eights[1]) * 10**8 + eights[2]
    holds = others.equals(0) & (count > 0) & (count < MAX_DIGITS + 1)
    holds &= (first > ord("0")) | lengths.equals(1)
    holds &= eights[0] < is_negative.choose(2**63 // 10**16, 2**64 // 10**16)
    return is_negative.choose(code.of(0) - value, value), holds


def _block_keys(code: _Code, located: list[Any]) -> Any:
    builder = code.builder
    done, fitting = (cgutils.alloca_once_value(builder, I64(0)) for _ in range(2))

    def note(bits: Any, flags: Any) -> None:
        builder.store(builder.or_(builder.load(bits), builder.shl(flags.bits(), code.at)), bits)

    with code.stage():
        keys, holds = _hash_vector(code, located)
        code.store(keys, code.place(-1, code.row, _LANES))
        note(done, holds)
        note(fitting, code.vector(located[0]) > 0)
    left = builder.ctpop(builder.xor(builder.load(fitting), builder.load(done)))
    with builder.if_then(builder.icmp_signed(">=", left, I64(_MANY_INTEGERS))):
        with code.stage():
            lengths, words, tails = map(code.vector, located)
            starts = tails - words.times(7)
            spans = code.keep(starts), code.keep(starts + lengths)
        with code.stage():
            (values, holds), out = _read_integers(code, *spans), code.place(-1, code.row, _LANES)
            code.store(holds.choose(values, load(builder, out, _WORDS)), out)
            note(done, holds)
    return builder.load(done)


@intrinsic
def span_keys(
    _typing: Any, tables: Any, data: Any, starts: Any, ends: Any, _first: Any, _rows: Any, out: Any
) -> Any:
    """Takes up to BLOCK_ROWS texts. Bit i is set if out[first + i] now holds its key."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not HAS_VECTOR:
            return I64(0)
        code = _Code(context, builder, signature.args, args)
        with code.stage():
            places = [code.place(array, code.row, _LANES) for array in (2, 3)]
            bounds = (load(builder, at, ir.VectorType(at.type.pointee, _LANES)) for at in places)
            first, after = (code.of(builder.zext(each, _WORDS)) for each in bounds)
            start_fetching(builder, builder.gep(places[0], [I64(256)]), locality=3)
            located = _locate(code, code.origin(1), code.size(1), first, after - first)
        return _block_keys(code, located)

    return types.uint64(tables, data, starts, ends, types.int64, types.int64, out), generate


@intrinsic
def view_keys(
    _typing: Any, tables: Any, views: Any, homes: Any, _first: Any, _rows: Any, out: Any
) -> Any:
    """The same for the arguments of `text.viewed_keys`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not HAS_VECTOR:
            return I64(0)
        code = _Code(context, builder, signature.args, args)
        with code.stage():
            first = code.place(1, builder.mul(code.row, I64(4)), 4 * _LANES)
            for line in range(0, 4 * _LANES, 16):
                start_fetching(builder, builder.gep(first, [I64(512 + line)]), locality=3)
            heads, places = code.pairs([builder.gep(first, [I64(4 * at)]) for at in range(_LANES)])
            lengths, home = heads & 2**32 - 1, (places & 2**32 - 1) + 1 << 1
            is_apart = lengths > INLINE_BYTES
            inline = ir.Constant(_WORDS, [VIEW_BYTES * lane + 4 for lane in range(_LANES)])
            inline = code.of(inline) + builder.mul(code.row, I64(VIEW_BYTES))
            spans = code.keep(is_apart.choose(places >> 32, inline)), code.keep(lengths)
            own_homes = code.keep((is_apart & (home < code.size(2))).choose(home, 0))
        with code.stage():
            buffers = code.pairs([code.place(2, home, 2) for home in code.numbers(own_homes)])
            located = _locate(code, *buffers, *map(code.vector, spans))
        return _block_keys(code, located)

    return types.uint64(tables, views, homes, types.int64, types.int64, out), generate
