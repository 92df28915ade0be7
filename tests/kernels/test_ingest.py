from functools import cache

import numpy as np
import pytest

from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.shape import KINDS
from bottomk_kernels.sketching.ingest import BLOCK, CACHE_MIN_RUN
from bottomk_kernels.sketching.top_byte import WIDTH
from tests.support import reference
from tests.support.sketches import held, one_run, pool_of, random_words

# Without AVX2 the vector path's filter passes every key, so both paths run on any CPU.
pytestmark = [
    pytest.mark.parametrize("vector", [False, True], ids=["scalar", "vector"]),
    pytest.mark.parametrize("kind", KINDS),
]

HASHER, hash_of = hasher_for(5), cache(reference.Hash(5).of_key)
EDGES = (1, WIDTH, 2 * WIDTH, BLOCK, BLOCK + WIDTH, 2 * BLOCK)
LENGTHS = [edge + step for edge in EDGES for step in (-1, 0, 1)]
# What an empty line of the cache of recent keys holds.
FILLERS = [0, 2**63]


def expected(kind, k, keys):
    return reference.sample(kind, k, map(hash_of, np.unique(keys).tolist()))


@pytest.mark.parametrize("k", [2, 100, 10_000])
def test_every_length_matches_the_reference(kind, vector, k):
    for length in LENGTHS:
        pool, keys = pool_of(kind, k, vector=vector), random_words(length)
        pool.add_keys(HASHER, *one_run(keys))
        assert held(pool) == expected(kind, k, keys)


@pytest.mark.parametrize("length", LENGTHS[1:])
def test_the_filter_loses_no_key_at_any_place(kind, vector, length):
    """The sketch is full, so the filter is on, and the one key that counts moves along the run."""
    keys = np.array(sorted(random_words(3 * BLOCK).tolist(), key=hash_of), np.uint64)
    winner, warm_up, losers = keys[0], keys[1:200], keys[-length:]
    wanted = expected(kind, 8, keys[:200])
    for place in {
        *range(min(length, WIDTH + 1)),
        *range(length)[BLOCK - 1 : BLOCK + 1],
        length - 1,
    }:
        pool, run = pool_of(kind, 8, vector=vector), losers.copy()
        run[place] = winner
        pool.add_keys(HASHER, *one_run(warm_up))
        pool.add_keys(HASHER, *one_run(run))
        assert held(pool) == wanted


def test_runs_go_to_their_own_sketches(kind, vector):
    indexes, ends = np.arange(len(LENGTHS)) % 5, np.cumsum(LENGTHS)
    pool, keys = pool_of(kind, 50, size=5, vector=vector), random_words(ends[-1])
    log = pool.add_keys(HASHER, indexes, ends, keys, log=True)
    owners = np.repeat(indexes, LENGTHS)
    for index in range(5):
        wanted = expected(kind, 50, keys[owners == index])
        assert held(pool, index) == wanted
        assert reference.sample(kind, 50, log[log[:, 0] == index, 1].tolist()) == wanted


@pytest.mark.parametrize("k", [300, 200_000])
@pytest.mark.parametrize("distinct", [1, 3000, 100_000])
def test_a_long_run_of_repeats_matches_the_reference(kind, vector, k, distinct):
    """The cache holds 3,000 keys with ease; with 100,000 it evicts, and then rests."""
    choices = np.random.default_rng(0).integers(distinct, size=3 * CACHE_MIN_RUN)
    keys = random_words(distinct)[choices]
    keys[[CACHE_MIN_RUN, -1]] = FILLERS
    pool = pool_of(kind, k, vector=vector)
    pool.add_keys(HASHER, *one_run(keys))
    assert held(pool) == expected(kind, k, keys)


@pytest.mark.parametrize("key", FILLERS)
@pytest.mark.parametrize("length", [CACHE_MIN_RUN - 1, CACHE_MIN_RUN, CACHE_MIN_RUN + 1])
def test_an_empty_cache_does_not_claim_to_have_seen_a_key(kind, vector, key, length):
    """Two sketches, so that what the first one cached must not hide a key from the second."""
    pool = pool_of(kind, 8, size=2, vector=vector)
    # With room in the arena the kernel does not start over part of the way through a run.
    pool.add_keys(HASHER, np.arange(2), np.array([1, 2]), np.array([9, 9], np.uint64))
    keys = np.full(2 * length, key, np.uint64)
    pool.add_keys(HASHER, np.arange(2), np.array([length, 2 * length]), keys)
    assert held(pool, 0) == held(pool, 1) == expected(kind, 8, np.array([9, key], np.uint64))
