"""Tabulation-1Permutation on 64-bit keys.

Everything drawn from the seed is one array of words, `tables`:

    0            eight tables of 256 words, one for each byte of a key
    PERMUTATION  256 words: (b ^ permutation[b]) << 56, so that one XOR permutes the top byte
    TOP_BYTES    nine tables of 256 bytes for the vector path: the top bytes of the eight
                 tables, then the permutation
    ROW_CHANGES  the eight for AVX2: in each quarter, a row of 16 is XORed with the one before
    MULTIPLIER   the odd multiplier
    TEXT_MASK    XORed onto the string hash of a text
    TUPLE_MASK   XORed onto the string hash of a composite key
    TEXT_POWERS  8 times the powers 0 to MAX_POWER of the point at which texts are evaluated
    TEXT_LIMBS   the powers 0 to LANE_WORDS, in the four pieces that `lanes` multiplies by
"""

import numpy as np

from bottomk_kernels.core.intrinsics import prefetch
from bottomk_kernels.core.jit import Words, inline, kernel

PERMUTATION = 8 * 256
TOP_BYTES = PERMUTATION + 256
ROW_CHANGES = TOP_BYTES + 9 * 256 // 8
MULTIPLIER = ROW_CHANGES + 8 * 256 // 8
TEXT_MASK, TUPLE_MASK, TEXT_POWERS = range(MULTIPLIER + 1, MULTIPLIER + 4)
MAX_POWER, LANE_WORDS = 10, 128
TEXT_LIMBS = TEXT_POWERS + MAX_POWER + 1
TABLE_WORDS = TEXT_LIMBS + 4 * (LANE_WORDS + 1)


@inline
def hash_multiplied(tables: Words, key: np.uint64) -> np.uint64:
    mixed = np.uint64(0)
    for position in range(8):
        character = (key >> np.uint64(8 * position)) & np.uint64(255)
        mixed ^= tables[np.uint64(256 * position) + character]
    mixed ^= tables[np.uint64(PERMUTATION) + (mixed >> np.uint64(56))]
    # 0 marks an empty slot in a buffer, so it counts as 1.
    return max(mixed, np.uint64(1))


@kernel
def hash_under(tables: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    """Write to `out` the hashes that are at most `limit`, and return their number.

    `out` may be `keys`.
    """
    multiplier = tables[MULTIPLIER]
    kept = 0
    for at in range(keys.size):
        prefetch(keys, at + 256)
        hashed = hash_multiplied(tables, keys[at] * multiplier)
        out[np.uint64(kept)] = hashed
        kept += int(hashed <= limit)
    return kept
