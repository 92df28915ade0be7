"""The hash functions that are compared. Each gives h(k) for a seed and a set of keys."""

from collections.abc import Callable
from dataclasses import replace

import numba
import numpy as np

from bottomk.sketch.hashing import Hasher, hasher_for, lay_out
from bottomk.sketch.pool import Pool
from bottomk.sketch.shape import NO_LIMIT, Shape
from bottomk_kernels.core.intrinsics import multiply_wide, prefetch
from bottomk_kernels.core.jit import Words, frozen, inline
from bottomk_kernels.sketching import tabulation as layout
from bottomk_kernels.sketching.selection import select
from bottomk_kernels.sketching.top_byte import keep_candidates

KthSmallest = Callable[[Words, int], int]
# The hashes that are at most a limit, whose low bytes are all ones.
HashesUnder = Callable[[Words, np.uint64], Words]
_LOW_BYTES = 2**56 - 1
ONLY = np.zeros(1, np.int64)
# 2^64 - 59 is the largest prime that fits in a word.
_PRIME_GAP = np.uint64(59)


def filled(shape: Shape, hasher: Hasher, keys: Words) -> Pool:
    """The product's sketch of the keys."""
    pool = Pool(shape)
    pool.extend_to(1)
    pool.add_keys(hasher, ONLY, np.array([keys.size]), keys)
    return pool


def without_multiplier(seed: int) -> Hasher:
    hasher = hasher_for(seed)
    tables = hasher.tables.copy()
    tables[layout.MULTIPLIER] = 1
    return replace(hasher, tables=frozen(tables))


def without_permutation(seed: int) -> Hasher:
    """Simple tabulation."""
    hasher = without_multiplier(seed)
    tables = hasher.tables.copy()
    lay_out(hasher.tables[: layout.PERMUTATION], np.arange(256, dtype=np.uint64), tables)
    return replace(hasher, tables=frozen(tables))


@inline
def multiply_shift(words: Words, key: np.uint64) -> np.uint64:
    """Dietzfelbinger's strongly universal scheme: the high half of (a x + b) mod 2^128."""
    high, low = multiply_wide(words[0], key)
    return high + words[1] * key + words[3] + np.uint64(low + words[2] < low)


@inline
def mod_prime(words: Words, key: np.uint64) -> np.uint64:
    """(a x + b) mod (2^64 - 59), by folding the high word in twice."""
    high, low = multiply_wide(words[0], key)
    low += words[1]
    carry, folded = multiply_wide(high + np.uint64(low < words[1]), _PRIME_GAP)
    folded += low
    total = folded + (carry + np.uint64(folded < low)) * _PRIME_GAP
    return total + _PRIME_GAP if total < folded or total + _PRIME_GAP < total else total


def keeping_under(hash_of: Callable[[Words, np.uint64], np.uint64]) -> Callable[..., int]:
    """The loop of the product's `hash_under`, around another hash."""

    @numba.njit
    def keep(words: Words, keys: Words, limit: np.uint64, out: Words) -> int:
        kept = 0
        for at in range(keys.size):
            prefetch(keys, at + 256)
            hashed = hash_of(words, keys[at])
            out[np.uint64(kept)] = hashed
            kept += int(hashed <= limit)
        return kept

    return keep


def random_words(seed: int, size: int = 4) -> Words:
    return np.random.PCG64([seed, 1]).random_raw(size)


def sketching_with(hasher_of: Callable[[int], Hasher]) -> Callable[[int], KthSmallest]:
    def for_seed(seed: int) -> KthSmallest:
        hasher = hasher_of(seed)
        return lambda keys, k: filled(Shape("bottom-k", k), hasher, keys).summarise(ONLY)[1][0]

    return for_seed


def _baseline(under_for: Callable[[int], HashesUnder]) -> Callable[[int], KthSmallest]:
    """A baseline needs no buffer here: n is known, so a guess at the limit nearly always does."""

    def for_seed(seed: int) -> KthSmallest:
        under = under_for(seed)

        def kth_smallest(keys: Words, k: int) -> int:
            guess = min(NO_LIMIT, 2 * k * NO_LIMIT // keys.size) | _LOW_BYTES
            hashes = under(keys, np.uint64(guess))
            if hashes.size < k:
                hashes = under(keys, np.uint64(NO_LIMIT))
            return int(select(hashes, k - 1))

        return kth_smallest

    return for_seed


def _tabulated(hasher: Hasher) -> HashesUnder:
    def under(keys: Words, limit: np.uint64) -> Words:
        out = np.empty_like(keys)
        kept = keep_candidates(hasher.tables, frozen(keys), limit, out)
        return out[: layout.hash_under(hasher.tables, frozen(out[:kept]), limit, out)]

    return under


def _tabulation_permutation(seed: int) -> HashesUnder:
    """Tabulation-1Permutation with the seven other bytes permuted too."""
    top_permuted = _tabulated(without_multiplier(seed))
    ordered = np.tile(np.arange(256, dtype=np.uint8), (7, 1))
    permutations = np.random.default_rng([seed, 2]).permuted(ordered, axis=1)

    def under(keys: Words, limit: np.uint64) -> Words:
        hashes = top_permuted(keys, limit)
        for position, permutation in enumerate(permutations):
            column = hashes.view(np.uint8)[position::8]
            column[:] = permutation.take(column)
        return hashes

    return under


def _arithmetic(hash_of: Callable[[Words, np.uint64], np.uint64]) -> Callable[[int], HashesUnder]:
    keep = keeping_under(hash_of)

    def for_seed(seed: int) -> HashesUnder:
        words = random_words(seed)

        def under(keys: Words, limit: np.uint64) -> Words:
            out = np.empty_like(keys)
            return out[: keep(words, keys, limit, out)]

        return under

    return for_seed


def _ideal(seed: int) -> KthSmallest:
    # The k-th smallest of n independent uniform values is Beta(k, n - k + 1).
    generator = np.random.default_rng([seed, 3])
    return lambda keys, k: int(generator.beta(k, keys.size - k + 1) * 2.0**64)


OURS = "ours"
HASHES: dict[str, Callable[[int], KthSmallest]] = {
    OURS: sketching_with(hasher_for),
    "no multiplier": _baseline(lambda seed: _tabulated(without_multiplier(seed))),
    "simple tabulation": _baseline(lambda seed: _tabulated(without_permutation(seed))),
    "Tabulation-Permutation": _baseline(_tabulation_permutation),
    "multiply-shift": _baseline(_arithmetic(multiply_shift)),
    "(ax+b) mod p": _baseline(_arithmetic(mod_prime)),
    "ideal": _ideal,
}
