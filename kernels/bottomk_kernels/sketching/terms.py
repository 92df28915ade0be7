"""LLVM code for the string hash's sum of products, which a compiled loop is too slow to begin.

Unlike Horner's steps, the products do not wait for one another. The point's powers are stored
times 8, so the sum splits at 2^61 where its two words do.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import I64, I128, address, intrinsic, load
from bottomk_kernels.sketching.tabulation import MAX_POWER, TEXT_POWERS

PRIME = 2**61 - 1


@intrinsic
def terms(_typing: Any, tables: Any, data: Any, _last: Any, _words: Any, _leading: Any) -> Any:
    """The sum of the terms for `leading` and for so many words before data[last].

    It is reduced only to below 2^61 + 2^60 + leading.
    """

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        last, words, leading = args[2:]

        def times_power(word: Any, power: Any) -> Any:
            at = builder.add(I64(TEXT_POWERS), power)
            factor = builder.load(address(context, builder, tables, args[0], at, 1))
            return builder.mul(builder.zext(word, I128), builder.zext(factor, I128))

        total = cgutils.alloca_once_value(builder, times_power(leading, builder.add(words, I64(1))))
        # One jump into a row of products.
        blocks = [builder.append_basic_block() for _ in range(MAX_POWER)]
        jump = builder.switch(words, blocks[0])
        for power in range(1, MAX_POWER):
            jump.add_case(I64(power), blocks[power])
            builder.position_at_end(blocks[power])
            first = address(context, builder, data, args[1], builder.sub(last, I64(7 * power)), 8)
            word = builder.and_(load(builder, first, I64), I64(2**56 - 1))
            builder.store(builder.add(builder.load(total), times_power(word, I64(power))), total)
            builder.branch(blocks[power - 1])
        builder.position_at_end(blocks[0])
        whole = builder.load(total)
        high, low = builder.trunc(builder.lshr(whole, I128(64)), I64), builder.trunc(whole, I64)
        return builder.add(high, builder.lshr(low, I64(3)))

    return types.uint64(tables, data, types.int64, types.int64, types.uint64), generate
