import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bottomk import Estimate, Overlap, overlap
from bottomk.sketch.overlap import overlap_of
from bottomk.sketch.shape import KINDS, Sample, Shape
from tests.support import reference
from tests.support.sketches import sketch_of

pytestmark = pytest.mark.parametrize("kind", KINDS)

RATIOS = ("jaccard", "share_of_a", "share_of_b")
SIZES = {"empty": 0, "exact": 40, "estimating": 20_000}
RANGES = st.builds(range, st.integers(0, 60), st.integers(0, 100) | st.integers(0, 3000))


def truths(only_a, shared, only_b):
    union = only_a + shared + only_b
    ratios = [shared / max(whole, 1) for whole in (union, shared + only_a, shared + only_b)]
    counts = {"intersection": shared, "union": union, "only_a": only_a, "only_b": only_b}
    return counts | dict(zip(RATIOS, ratios, strict=True))


def truths_of(a, b):
    a, b = set(a), set(b)
    return truths(len(a - b), len(a & b), len(b - a))


def checked_overlap(a, b, keys_a, keys_b):
    """The overlap, after checking all that must hold of it however the hashes fall."""
    result, true = overlap(a, b), truths_of(keys_a, keys_b)
    size_a, size_b = a.estimate(), b.estimate()
    for name, part in vars(result).items():
        assert 0 <= part.lower <= part.value <= part.upper <= (1 if name in RATIOS else np.inf)
        kinds = {type(part.value), type(part.lower), type(part.upper)}
        assert kinds == {float if name in RATIOS else int}
        assert type(part.exact) is bool
        if part.exact:
            assert part.lower == part.upper == true[name]
        elif name in (*RATIOS, "intersection"):
            assert part.upper > 0
    assert result.intersection.value <= min(size_a.value, size_b.value, result.union.value)
    assert result.only_a.value <= min(size_a.value, result.union.value)
    assert result.only_b.value <= min(size_b.value, result.union.value)
    for size in (size_a, size_b):
        assert not size.exact or result.intersection.upper <= size.value
    if size_a.exact and size_b.exact:
        assert all(part.exact for part in vars(result).values())
    else:
        assert result.union == (a | b).estimate()
    swapped = {"only_a": result.only_b, "only_b": result.only_a}
    swapped |= {"share_of_a": result.share_of_b, "share_of_b": result.share_of_a}
    assert overlap(b, a) == dataclasses.replace(result, **swapped)
    return result


def assert_covers(kind, keys_a, keys_b, k_a, k_b):
    """At this delta, sound intervals miss in no test of this file but once in 1,000 seeds."""
    a, b = (sketch_of(*pair, kind=kind, delta=1e-6) for pair in ((keys_a, k_a), (keys_b, k_b)))
    result = checked_overlap(a, b, keys_a, keys_b)
    for name, true in truths_of(keys_a, keys_b).items():
        assert getattr(result, name).lower <= true <= getattr(result, name).upper, name
    return result


@pytest.mark.parametrize(("state_a", "state_b"), list(itertools.product(SIZES, repeat=2)))
@pytest.mark.parametrize("k_b", [64, 1000])
def test_every_pairing_of_states(kind, state_a, state_b, k_b):
    size_a, size_b = SIZES[state_a], SIZES[state_b]
    for start in (0, size_a // 2, size_a):
        assert_covers(kind, range(size_a), range(start, start + size_b), 64, k_b)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(RANGES, RANGES, st.integers(2, 70), st.integers(2, 70), st.integers(0, 9))
def test_results_stay_possible(kind, keys_a, keys_b, k_a, k_b, seed):
    a, b = (sketch_of(*pair, kind=kind, seed=seed) for pair in ((keys_a, k_a), (keys_b, k_b)))
    checked_overlap(a, b, keys_a, keys_b)


def test_two_exact_sketches_are_exact_even_where_their_union_would_not_be(kind):
    a, b = sketch_of(range(60), kind=kind), sketch_of(range(45, 545), 1000, kind=kind)
    assert not (a | b).estimate().exact
    exact = {name: Estimate(x, x, x, 0.99, True) for name, x in truths(45, 15, 485).items()}
    assert overlap(a, b) == Overlap(**exact)


@pytest.mark.parametrize("size", SIZES.values())
def test_every_ratio_with_an_empty_set_is_exactly_zero(kind, size):
    result = overlap(sketch_of([], kind=kind), sketch_of(range(size), kind=kind))
    assert {getattr(result, name) for name in RATIOS} == {Estimate(0.0, 0.0, 0.0, 0.99, True)}


def test_jaccard_is_the_shared_part_of_the_unions_sample(kind):
    keys_a, keys_b = range(6000), range(3000, 12_000)
    hashes_a, hashes_b = (set(map(reference.Hash(0).of_key, keys)) for keys in (keys_a, keys_b))
    sampled, _ = reference.sample(kind, 200, hashes_a | hashes_b)
    result = overlap(sketch_of(keys_a, 200, kind=kind), sketch_of(keys_b, 500, kind=kind))
    assert result.jaccard.value == len(set(sampled) & hashes_a & hashes_b) / len(sampled)


def test_no_shared_sample_gives_zero_and_the_bound_that_chance_allows(kind):
    n, k = 10**6, 1000
    result = overlap(*(sketch_of(np.arange(n) + start, k, kind=kind) for start in (0, n)))
    for name, whole in [*((name, 1) for name in RATIOS), ("intersection", n)]:
        part = getattr(result, name)
        assert (part.value, part.lower, part.exact) == (0, 0, False)
        # A part f of a set escapes a sample of m with chance exp(-f m); m is k / 2 to k.
        assert 0.9 < part.upper / whole * k / np.log(200) < 2.2


@pytest.mark.parametrize("shared", [0, 15, 30])
def test_sizes_that_differ_10_000_times(kind, shared):
    for k in (16, 4096):
        result = assert_covers(kind, range(shared - 30, shared), range(300_000), k, 4096)
        # The sample alone could not bound these below about 1 / k.
        assert max(result.jaccard.upper, result.share_of_b.upper) < (2e-4 if k > 30 else 2e-3)


def ideal_sample(shape, hashes):
    kept, limit = reference.sample(shape.kind, shape.k, np.concatenate(hashes).tolist())
    return Sample(np.array(kept, np.uint64), limit)


@pytest.mark.parametrize(
    ("regions", "tight"),
    [
        ((1500, 1500, 1500), True),
        ((40, 120, 40), False),
        ((50, 50, 900), False),
        ((0, 700, 900), False),
    ],
    ids=str,
)
def test_intervals_miss_in_delta_of_draws_from_a_random_hash(kind, regions, tight):
    """Where samples are large and sparse, an interval that rarely missed would be too wide."""
    shape, delta, draws = Shape(kind, 128), 0.2, 500
    generator, true, misses = np.random.PCG64(1), truths(*regions), Counter()
    for _ in range(draws):
        hashes = [np.sort(generator.random_raw(size))[: shape.k + 1] for size in regions]
        a, b = ideal_sample(shape, hashes[:2]), ideal_sample(shape, hashes[1:])
        for name, part in vars(overlap_of(shape, delta, a, b)).items():
            misses[name] += not part.lower <= true[name] <= part.upper
    assert max(misses.values()) <= stats.binom.isf(1e-4, draws, delta)
    assert not tight or min(misses.values()) >= stats.binom.ppf(1e-4, draws, 0.7 * delta)
