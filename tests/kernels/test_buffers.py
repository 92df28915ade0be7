import numpy as np
import pytest

from bottomk.sketch.shape import KINDS
from tests.support import reference
from tests.support.reference import NO_LIMIT
from tests.support.sketches import held, one_run, pool_of, random_words

pytestmark = pytest.mark.parametrize("kind", KINDS)

STREAMS = {
    "random": lambda size: random_words(size),
    "ascending": lambda size: np.sort(random_words(size)),
    "descending": lambda size: np.sort(random_words(size))[::-1].copy(),
    "each three times in a row": lambda size: np.repeat(random_words(size), 3),
    "all three times over": lambda size: np.tile(random_words(size), 3),
    "all in one slot": lambda size: random_words(size) << 20,
    "the smallest there are": lambda size: np.arange(size, 0, -1, dtype=np.uint64),
}


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("k", [2, 3, 5, 40, 64])
def test_a_buffer_matches_the_reference_around_k_and_2k(kind, k, stream):
    for size in (0, 1, k - 1, k, k + 1, k + 2, 2 * k - 1, 2 * k, 2 * k + 1, 3 * k, 50 * k):
        pool, hashes = pool_of(kind, k), STREAMS[stream](size)
        pool.add_hashes(*one_run(hashes))
        assert held(pool) == reference.sample(kind, k, hashes.tolist())


def test_duplicates_never_push_a_hash_out(kind):
    pool = pool_of(kind, 8)
    pool.add_hashes(*one_run([NO_LIMIT, 2**63] + [7] * 1000))
    assert held(pool) == ([7, 2**63, NO_LIMIT], NO_LIMIT)


def test_reading_a_buffer_does_not_change_what_it_becomes(kind):
    pool, hashes = pool_of(kind, 16), random_words(400).tolist()
    for count, hashed in enumerate(hashes, 1):
        pool.add_hashes(*one_run([hashed]))
        assert held(pool) == reference.sample(kind, 16, hashes[:count])


def test_buffers_that_grow_in_turn_keep_apart(kind):
    generator, pool = np.random.default_rng(0), pool_of(kind, 32, size=0)
    given = []
    for size in (1, 7, 50):
        pool.extend_to(size)
        given += [[] for _ in range(size - len(given))]
        indexes, lengths = generator.integers(size, size=200), generator.integers(30, size=200)
        hashes, ends = random_words(lengths.sum(), size), np.cumsum(lengths)
        pool.add_hashes(indexes, ends, hashes)
        for index, run in zip(indexes, np.split(hashes, ends[:-1]), strict=True):
            given[index] += run.tolist()
    sizes, limits, hashes = pool.export(np.arange(pool.size))
    samples = [sorted(part.tolist()) for part in np.split(hashes, np.cumsum(sizes)[:-1])]
    expected = [reference.sample(kind, 32, own) for own in given]
    assert list(zip(samples, limits.tolist(), strict=True)) == expected


def test_the_log_names_each_new_hash_once(kind):
    pool, hashes = pool_of(kind, 1000, size=3), random_words(300)
    pool.add_hashes(*one_run(hashes[:100], index=2))
    log = pool.add_hashes(*one_run(np.tile(hashes, 2), index=2), log=True)
    assert log.tolist() == [[2, hashed] for hashed in hashes[100:].tolist()]


def test_the_log_and_the_limit_rebuild_the_sketch(kind):
    source, copy, only = pool_of(kind, 32), pool_of(kind, 32), np.array([0])
    hashes = random_words(20_000)
    for batch in np.split(hashes, 10):
        log = source.add_hashes(*one_run(batch), log=True)
        copy.add_hashes(*one_run(log[:, 1].copy()))
        copy.lower_limits(only, source.summarise(only)[1])
    assert held(copy) == reference.sample(kind, 32, hashes.tolist())


def test_only_a_threshold_sketch_takes_a_lower_limit(kind):
    pool = pool_of(kind, 8)
    pool.add_hashes(*one_run([1, 2**62 - 1, 2**62]))
    for limit in (2**62 - 1, 2**63 - 1):
        pool.lower_limits(np.array([0]), np.array([limit], np.uint64))
    pool.add_hashes(*one_run([2**62 + 1]))
    lowered, whole = ([1, 2**62 - 1], 2**62 - 1), ([1, 2**62 - 1, 2**62, 2**62 + 1], NO_LIMIT)
    assert held(pool) == (lowered if kind == "threshold" else whole)


def test_memory_starts_tiny_and_stops_growing(kind):
    pool, hashes = pool_of(kind, 4096), random_words(2**20)
    pool.add_hashes(*one_run(hashes[:1]))
    assert pool.nbytes < 128
    pool.add_hashes(*one_run(hashes[: 4 * 4096]))
    full = pool.nbytes
    pool.add_hashes(*one_run(hashes))
    assert pool.nbytes == full
