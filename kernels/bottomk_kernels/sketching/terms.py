"""LLVM code for the string hash's sum of products, which a compiled loop is too slow to begin.

Unlike Horner's steps, the products do not wait for one another. The point's powers are stored
times 8, so the sum splits at 2^61 where its two words do.
"""

from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import I8, I64, I128, address, intrinsic, load, start_fetching
from bottomk_kernels.sketching.tabulation import MAX_POWER, TEXT_MASK, TEXT_POWERS

PRIME = 2**61 - 1
MAX_DIGITS = 20


class _Code:
    def __init__(self, context: Any, builder: Any, kinds: Any, arguments: Any) -> None:
        self.builder = builder
        self._in_tables, self._in_data = (
            partial(address, context, builder, kinds[at], arguments[at]) for at in (0, 1)
        )

    def constant(self, at: Any) -> Any:
        return self.builder.load(self._in_tables(at, 1))

    def read(self, kind: Any, at: Any, offset: int) -> Any:
        start = self._in_data(self.builder.add(at, I64(offset)), kind.width // 8)
        return load(self.builder, start, kind)

    def fetch_ahead(self, at: Any) -> None:
        start_fetching(self.builder, self._in_data(self.builder.add(at, I64(4096)), 0), locality=3)

    def times_power(self, word: Any, power: Any) -> Any:
        factor = self.constant(self.builder.add(I64(TEXT_POWERS), power))
        return self.builder.mul(self.builder.zext(word, I128), self.builder.zext(factor, I128))

    def term(self, last: Any, power: int) -> Any:
        word = self.builder.and_(self.read(I64, last, -7 * power), I64(2**56 - 1))
        return self.times_power(word, I64(power))

    def in_one_word(self, total: Any) -> Any:
        builder = self.builder
        high, low = builder.trunc(builder.lshr(total, I128(64)), I64), builder.trunc(total, I64)
        return builder.add(high, builder.lshr(low, I64(3)))

    def go_on_if(self, condition: Any, otherwise: Any) -> None:
        onward = self.builder.append_basic_block()
        self.builder.cbranch(condition, onward, otherwise).set_weights([99, 1])
        self.builder.position_at_end(onward)


@intrinsic
def terms(_typing: Any, tables: Any, data: Any, _last: Any, _words: Any, _leading: Any) -> Any:
    """The sum of the terms for `leading` and for so many words before data[last].

    It is reduced only to below 2^61 + 2^60 + leading.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code, (last, words, leading) = _Code(context, builder, signature.args, args), args[2:]
        first_term = code.times_power(leading, builder.add(words, I64(1)))
        total = cgutils.alloca_once_value(builder, first_term)
        # One jump into a row of products.
        blocks = [builder.append_basic_block() for _ in range(MAX_POWER)]
        jump = builder.switch(words, blocks[0])
        for power in range(1, MAX_POWER):
            jump.add_case(I64(power), blocks[power])
            builder.position_at_end(blocks[power])
            builder.store(builder.add(builder.load(total), code.term(last, power)), total)
            builder.branch(blocks[power - 1])
        builder.position_at_end(blocks[0])
        return code.in_one_word(builder.load(total))

    return types.uint64(tables, data, types.int64, types.int64, types.uint64), generate


def _hash_of_size(code: _Code, start: Any, end: Any, words: int, stop: Any) -> Any:
    """Goes to `stop` unless the text has so many words before its last, and is no integer."""
    builder = code.builder
    last = builder.add(start, I64(7 * words))
    spare = builder.sub(builder.add(last, I64(7)), end)
    code.go_on_if(builder.icmp_unsigned("<", spare, I64(7)), stop)
    ending = code.read(I64, end, -8)
    if 7 * words < MAX_DIGITS:
        # A digit's high half is 3. The first byte may be a sign.
        zeros = I64(0x3030303030303030)
        ends = builder.xor(code.read(I64, start, 0), zeros), builder.xor(ending, zeros)
        others = builder.and_(builder.or_(*ends), I64(0xF0F0F0F0F0F0F000))
        code.go_on_if(builder.icmp_unsigned("!=", others, I64(0)), stop)
    code.fetch_ahead(start)
    total = code.times_power(builder.sub(end, start), I64(words + 1))
    for power in range(words, 0, -1):
        total = builder.add(total, code.term(last, power))
    tail = builder.lshr(ending, builder.mul(builder.add(spare, I64(1)), I64(8)))
    total = builder.add(code.in_one_word(total), tail)
    less = builder.sub(total, I64(PRIME))
    reduced = builder.select(builder.icmp_signed("<", less, I64(0)), total, less)
    return builder.xor(reduced, code.constant(I64(TEXT_MASK)))


@intrinsic
def hash_alike(
    _typing: Any, tables: Any, data: Any, spans: Any, _words: Any, out: Any, _at: Any
) -> Any:
    """Hashes texts into out[at:] while they have so many words before their last and are plainly no
    integers. Returns their number.

    `spans` is (starts, ends, first row), or (first start, width) for cells that texts must fill.
    Each size has its own loop, which takes half the time of the general one.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code, done = _Code(context, builder, signature.args, args), builder.append_basic_block()
        place, parts = partial(address, context, builder), cgutils.unpack_tuple(builder, args[2])

        def size_of(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).nitems

        def listed_span(number: Any) -> list[Any]:
            row = builder.add(parts[2], number)
            code.go_on_if(builder.icmp_signed("<", row, size_of(spans[0], parts[0])), done)
            return [builder.load(place(spans[at], parts[at], row, 1)) for at in (0, 1)]

        def full_cell(number: Any) -> list[Any]:
            start = builder.add(parts[0], builder.mul(number, parts[1]))
            end = builder.add(start, parts[1])
            code.go_on_if(builder.icmp_signed("<=", end, size_of(data, args[1])), done)
            code.go_on_if(builder.icmp_unsigned("!=", code.read(I8, end, -1), I8(0)), done)
            return [start, end]

        hashed = cgutils.alloca_once_value(builder, I64(0))
        jump = builder.switch(args[3], done)
        for words in range(1, MAX_POWER):
            loop = builder.append_basic_block()
            jump.add_case(I64(words), loop)
            builder.position_at_end(loop)
            number = builder.load(hashed)
            start, end = listed_span(number) if len(parts) == 3 else full_cell(number)
            key = _hash_of_size(code, start, end, words, done)
            builder.store(key, place(out, args[4], builder.add(args[5], number), 1))
            builder.store(builder.add(number, I64(1)), hashed)
            builder.branch(loop)
        builder.position_at_end(done)
        return builder.load(hashed)

    return types.int64(tables, data, spans, types.int64, out, types.int64), generate
