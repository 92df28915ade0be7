import json
from pathlib import Path

import numpy as np
import pytest

from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import frozen
from bottomk_kernels.core.target import HAS_VECTOR
from bottomk_kernels.sketching import polynomial, tabulation, top_byte
from tests.support import reference
from tests.support.reference import NO_LIMIT
from tests.support.sketches import random_words

VECTORS = json.loads((Path(__file__).parents[1] / "fixtures" / "hash_vectors.json").read_bytes())
LENGTHS = [0, 1, 7, 8, 63, 64, 65, 127, 128, 129, 1000]
LIMITS = [0, 2**56 - 1, 2**56, 0x7F << 56, 0x80 << 56, (0xFF << 56) - 1, NO_LIMIT]


def hashes_under(tables, keys, limit=NO_LIMIT):
    keys = frozen(np.array(keys, np.uint64))
    out = np.empty(keys.size, np.uint64)
    return out[: tabulation.hash_under(tables, keys, np.uint64(limit), out)].tolist()


@pytest.mark.parametrize("vectors", VECTORS, ids=lambda vectors: vectors["seed"][:8])
def test_frozen_vectors_pin_the_product_and_the_reference(vectors):
    """Stored sketches depend on these numbers: they must never change."""
    hasher, plain = hasher_for(int(vectors["seed"])), reference.Hash(int(vectors["seed"]))
    assert hasher.fingerprint.hex() == plain.fingerprint.hex() == vectors["fingerprint"]
    for key, hashed in vectors["hashes"].items():
        assert hashes_under(hasher.tables, [int(key)]) == [int(hashed, 16)]
        assert plain.of_key(int(key)) == int(hashed, 16)
    for string, key in vectors["texts"].items():
        assert Texts.pack([string.encode()]).keys(hasher).tolist() == [int(key, 16)]
        assert plain.text_key(string.encode()) == int(key, 16)
    for spelled, key in vectors["composites"].items():
        parts, out = [int(part) for part in spelled.split(",")], np.empty(1, np.uint64)
        polynomial.composite_keys(hasher.tables, np.array(parts, np.uint64).reshape(-1, 1), out)
        assert out[0] == plain.composite_key(parts) == int(key, 16)


@pytest.mark.parametrize("length", LENGTHS)
def test_hashes_under_a_limit_match_the_reference(length):
    keys, plain = random_words(length).tolist(), reference.Hash(length)
    hashes = [plain.of_key(key) for key in keys]
    for limit in [*LIMITS, *hashes[:1], *(hashed - 1 for hashed in hashes[:1])]:
        expected = [hashed for hashed in hashes if hashed <= limit]
        assert hashes_under(hasher_for(length).tables, keys, limit) == expected


def test_a_hash_of_zero_counts_as_one():
    """Zero marks an empty slot, and would be lost."""
    tables = frozen(np.zeros(tabulation.TABLE_WORDS, np.uint64))
    assert hashes_under(tables, [5]) == [1]


def check_filter(keys, seed, limit):
    plain, out = reference.Hash(seed), np.empty(keys.size, np.uint64)
    kept = top_byte.keep_candidates(hasher_for(seed).tables, frozen(keys), np.uint64(limit), out)
    # The keys after the last whole vector pass unseen.
    whole = keys.size - keys.size % top_byte.WIDTH
    passing = [key for key in keys[:whole].tolist() if plain.of_key(key) >> 56 <= limit >> 56]
    assert out[:kept].tolist() == passing + keys[whole:].tolist()


@pytest.mark.skipif(not HAS_VECTOR, reason="this CPU has no vector path")
class TestVectorFilter:
    @pytest.mark.parametrize("length", LENGTHS)
    def test_keeps_exactly_the_keys_whose_top_byte_passes(self, length):
        for limit in LIMITS:
            check_filter(random_words(length), length, limit)

    def test_reads_every_entry_of_every_table(self):
        inverse = pow(reference.Hash(3).multiplier, -1, 2**64)
        keys = [
            (byte << shift) * inverse % 2**64 for shift in range(0, 64, 8) for byte in range(256)
        ]
        for top in range(15, 256, 32):
            check_filter(np.array(keys, np.uint64), 3, top << 56)
