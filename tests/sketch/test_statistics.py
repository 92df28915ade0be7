"""Sizes and intervals against exact sums over a fully random hash's outcomes."""

import numpy as np
import pytest
from scipy import stats

from bottomk import Sketch
from bottomk.sketch.intervals import count_many
from bottomk.sketch.shape import KINDS, MAX_K, NO_LIMIT, Shape
from bottomk.sketch.sizing import chernoff_k, least_k, repetition_sizes

STEPS = 8000


def bottom_k_outcomes(k, n):
    """Sizes, limits and their chances: h(k) at evenly spaced quantiles."""
    shares = stats.beta.ppf((np.arange(STEPS) + 0.5) / STEPS, k, n - k + 1)
    return np.full(STEPS, k), (shares * 2.0**64).astype(np.uint64), np.full(STEPS, 1 / STEPS)


def threshold_outcomes(k, n):
    """It stops at b with m hashes if more than k - m others lie in the next 2^-b of the range."""
    likely = int(np.log2(n / k))
    halvings, sizes = np.mgrid[max(likely - 3, 1) : likely + 8, : k + 1].reshape(2, -1)
    share = 0.5**halvings
    others = stats.binom.sf(k - sizes, n - sizes, share / (1 - share))
    chances = stats.binom.pmf(sizes, n, share) * others
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    kept = chances > 1e-12
    return sizes[kept], np.uint64(NO_LIMIT) >> halvings[kept].astype(np.uint64), chances[kept]


def counts_and_chances(kind, k, n, delta):
    sizes, limits, chances = (bottom_k_outcomes if kind == "bottom-k" else threshold_outcomes)(k, n)
    return count_many(Shape(kind, k), delta, sizes, limits), chances


def tails(kind, k, n, delta):
    counts, chances = counts_and_chances(kind, k, n, delta)
    return chances[counts.lowers > n].sum(), chances[counts.uppers < n].sum()


def octave(start, points=40):
    return np.unique(np.geomspace(start, 2 * start, points).astype(np.int64)).tolist()


@pytest.mark.parametrize("k", [2, 64, 4096])
@pytest.mark.parametrize("ratio", [1.5, 1000, 10**9])
def test_a_bottom_k_interval_misses_on_each_side_in_half_of_delta(k, ratio):
    assert tails("bottom-k", k, int(k * ratio), 0.01) == pytest.approx([0.005] * 2, abs=1 / STEPS)


@pytest.mark.parametrize("extra", [0, 1, 5])
def test_a_bottom_k_interval_holds_just_above_k(extra):
    assert max(tails("bottom-k", 1024, 1024 + extra, 0.01)) <= 0.005 + 1 / STEPS


@pytest.mark.parametrize("k", [2, 64, 1000])
def test_the_bottom_k_estimate_has_no_bias(k):
    """At k = 2 the mean has a heavy tail, so the quantiles fall short of it by about 1%."""
    counts, chances = counts_and_chances("bottom-k", k, 10**6, 0.01)
    assert counts.values @ chances == pytest.approx(10**6, rel=0.01 if k == 2 else 1e-4)


@pytest.mark.parametrize("k", [4, 64, 1024])
@pytest.mark.parametrize("delta", [0.1, 0.001])
def test_a_threshold_interval_holds_at_every_n_and_is_not_slack(k, delta):
    ns = [*octave(k + 1), *octave(50 * k), *octave(2**30 * k)]
    misses = np.array([tails("threshold", k, n, delta) for n in ns])
    assert misses.max() <= delta / 2
    assert (misses.max(axis=0) > 0.8 * delta / 2).all()


@pytest.mark.parametrize("kind", KINDS)
def test_exact_rows_pass_through_and_others_do_not_depend_on_their_neighbours(kind):
    shape = Shape(kind, 100)
    sizes, limits = np.array([0, 100, 7, 100]), np.array([NO_LIMIT, 2**60 - 1] * 2, np.uint64)
    alone = [column[0] for column in count_many(shape, 0.01, sizes[1:2], limits[1:2])]
    rows = np.transpose(count_many(shape, 0.01, sizes, limits)).tolist()
    assert rows == [[0, 0, 0, True], alone, [7, 7, 7, True], alone]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [2, 1000, MAX_K])
@pytest.mark.parametrize("delta", [0.999, 0.01, 1e-30])
def test_intervals_are_finite_and_ordered_at_the_extremes(kind, k, delta):
    limits = np.uint64(NO_LIMIT) >> np.arange(1, 65 - k.bit_length(), dtype=np.uint64)
    if kind == "bottom-k":
        limits = np.append(limits, np.uint64(NO_LIMIT - 1))
    for size in [k] if kind == "bottom-k" else [0, k // 2, k]:
        value, lower, upper, _ = count_many(
            Shape(kind, k), delta, np.full(limits.size, size), limits
        )
        assert ((size <= lower) & (lower <= value) & (value <= upper) & np.isfinite(upper)).all()


@pytest.mark.parametrize(("epsilon", "delta"), [(0.01, 0.01), (0.05, 1e-9), (0.5, 0.1)])
def test_bottom_k_has_the_least_k_that_will_do(epsilon, delta):
    def miss(k):
        estimate = stats.invgamma(k, scale=k - 1)
        return estimate.cdf(1 - epsilon) + estimate.sf(1 + epsilon)

    k = least_k("bottom-k", epsilon, delta)
    assert miss(k) <= delta < miss(k - 1)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.05, 0.01), (0.1, 1e-5), (0.1, 0.2)])
def test_a_threshold_sketch_is_sized_for_its_worst_n_with_little_to_spare(epsilon, delta):
    """The sizing adds up the chances of overlapping events, which costs more at a large delta."""

    def worst_miss(k):
        misses = []
        for n in octave(2**20 * k, 100):
            sizes, limits, chances = threshold_outcomes(k, n)
            errors = sizes * 2.0**64 / limits / n - 1
            misses.append(chances[np.abs(errors) > epsilon].sum())
        return max(misses)

    k = least_k("threshold", epsilon, delta)
    assert worst_miss(k) <= delta < worst_miss(int((0.8 if delta < 0.1 else 0.7) * k))


def test_the_sizes_in_the_docs():
    assert [least_k(kind, 0.01, 0.01) for kind in KINDS] == [66_357, 133_821]
    assert chernoff_k(0.01, 0.01) == 317_900
    assert repetition_sizes(0.01, 0.01) == (56, 80_000)


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
def test_the_default_k_is_the_least_that_keeps_the_default_error(kind):
    assert Sketch(kind=kind).k == least_k(kind, 0.01, 0.01)
