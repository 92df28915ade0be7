"""The baseline that the paper replaces: the median of r sketches with a strongly universal hash.

It gets what the product has: blocks of keys in the first-level cache, a vector filter before the
full hash, and the product's own buffers.
"""

from bisect import bisect_left
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from scipy import special

from bottomk.sketch.pool import Pool
from bottomk.sketch.shape import Shape
from bottomk_kernels.core.intrinsics import (
    I64,
    address,
    intrinsic,
    lane_bits,
    load,
    prefetch,
    splat,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Ints, Rows, Words, inline
from bottomk_kernels.sketching.buffers import insert
from bottomk_kernels.sketching.ingest import BLOCK

from .hashes import random_words

PAIR_WORDS = 6
_WIDTH = 32
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)
_MOST_REPETITIONS = 199


def miss_bound(r: int, k: int, epsilon: float) -> float:
    """The most often that the median of an odd r can miss, for any strongly universal hash.

    Such a hash fixes only a variance, so Cantelli's inequality bounds each side of a repetition.
    The median errs when most of them err on one side, which is an exact binomial tail.
    """
    sides = [1 / (1 + k * epsilon**2 / (1 + error)) for error in (epsilon, -epsilon)]
    return float(special.bdtrc(r // 2, r, sides).sum())


def tight_sizes(epsilon: float, delta: float) -> tuple[int, int]:
    """The r and the k that keep to delta with the fewest hashes in all."""

    def least_k(r: int) -> int:
        return bisect_left(range(2**62), True, key=lambda k: miss_bound(r, k, epsilon) <= delta)

    choices = [(r, least_k(r)) for r in range(1, _MOST_REPETITIONS + 1, 2)]
    return min(choices, key=lambda sizes: sizes[0] * sizes[1])


@inline
def pair_multiply_shift(words: Words, key: np.uint64) -> np.uint64:
    """Strongly universal with one 64-bit multiplication for each half, which vector units have."""
    high, low = key >> _HALF, key & _LOW
    upper = (words[0] + high) * (words[1] + low) + words[2]
    lower = (words[3] + high) * (words[4] + low) + words[5]
    return max(upper & ~_LOW | lower >> _HALF, np.uint64(1))


@intrinsic
def _passing(_typing: Any, words: Any, keys: Any, _at: Any, _limit: Any) -> Any:
    """Bit i is set where the upper half of the hash of keys[at + i] may be under the limit."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(I64, _WIDTH)
        first = address(context, builder, words, args[0], I64(0), 3)
        a, b, c = (
            splat(builder, builder.load(builder.gep(first, [I64(i)])), vector) for i in range(3)
        )
        row = load(builder, address(context, builder, keys, args[1], args[2], _WIDTH), vector)
        half, mask = (ir.Constant(vector, [int(word)] * _WIDTH) for word in (_HALF, _LOW))
        high, low = builder.lshr(row, half), builder.and_(row, mask)
        upper = builder.add(builder.mul(builder.add(a, high), builder.add(b, low)), c)
        # On 32-bit lanes the comparison takes half as many instructions.
        halves = ir.VectorType(ir.IntType(32), _WIDTH)
        tops, limits = (
            builder.trunc(builder.lshr(whole, half), halves)
            for whole in (upper, splat(builder, args[3], vector))
        )
        return lane_bits(builder, builder.icmp_unsigned("<=", tops, limits))

    return types.uint64(words, keys, types.int64, types.uint64), generate


@numba.njit(_nrt=False)
def pairs_under(words: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    """The product's `hash_under`, for pair-multiply-shift."""
    whole = keys.size - keys.size % _WIDTH
    kept = 0
    for at in range(0, whole, _WIDTH):
        prefetch(keys, at + 256)
        passing = _passing(words, keys, at, limit)
        while passing:
            hashed = pair_multiply_shift(words, keys[np.uint64(at + trailing_zeros(passing))])
            out[np.uint64(kept)] = hashed
            kept += int(hashed <= limit)
            passing &= passing - np.uint64(1)
    for at in range(whole, keys.size):
        out[kept] = pair_multiply_shift(words, keys[at])
        kept += int(out[kept] <= limit)
    return kept


@numba.njit(_nrt=False)
def _add_to_all(
    arena: Words,
    buffers: Rows,
    pools: Rows,
    log: Words,
    indexes: Ints,
    _ends: Ints,
    keys: Words,
    start: int,
    words: Words,
    block: Words,
) -> int:
    for at in range(start, keys.size, BLOCK):
        for index in indexes:
            kept = pairs_under(words[index], keys[at : at + BLOCK], buffers[index].limit, block)
            if not insert(arena, buffers, pools[0], index, block[:kept], log):
                return at
    return keys.size


def repetition_words(r: int, seed: int) -> Words:
    return random_words(seed, r * PAIR_WORDS).reshape(r, PAIR_WORDS)


def repeated_limits(words: Words, k: int, keys: Words) -> Words:
    """h(k) under each row of `words`."""
    pool, indexes = Pool(Shape("bottom-k", k)), np.arange(len(words))
    pool.extend_to(indexes.size)
    pool._add(_add_to_all, indexes, indexes, keys, False, words, np.empty(BLOCK, np.uint64))
    return pool.summarise(indexes)[1]


def median_estimate(r: int, k: int, keys: Words) -> float:
    return float(np.median(k * 2.0**64 / repeated_limits(repetition_words(r, 0), k, keys)))
