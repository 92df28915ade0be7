import functools
import operator
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk import Estimate, Sketch, overlap
from bottomk.errors import ConfigError
from bottomk.sketch.shape import KINDS, MAX_K
from tests.support.sketches import sketch_of

pytestmark = pytest.mark.parametrize("kind", KINDS)

RANGES = st.builds(range, st.integers(0, 60), st.integers(0, 100) | st.integers(0, 3000))
INPUTS = st.tuples(RANGES, st.sampled_from([2, 16, 64, 4096]), st.sampled_from([0.01, 0.2]))
OPERATORS = st.sampled_from([operator.and_, operator.sub, operator.or_])
TREES = st.recursive(INPUTS, lambda sides: st.tuples(OPERATORS, sides, sides), max_leaves=7)


def built(tree, kind):
    """The expression, its true set, and whether all its inputs are exact. Checks every step."""
    if isinstance(tree[0], range):
        keys, k, delta = tree
        sketch = sketch_of(keys, k=k, delta=delta, kind=kind)
        return sketch, set(keys), sketch.estimate().exact
    combine = tree[0]
    (a, keys_a, exact_a), (b, keys_b, exact_b) = (built(side, kind) for side in tree[1:])
    result, keys = combine(a, b), combine(keys_a, keys_b)
    size = result.estimate()
    assert 0 <= size.lower <= size.value <= size.upper
    assert {type(size.value), type(size.lower), type(size.upper)} == {int}
    assert size.upper > 0 or size.exact
    if size.exact:
        assert size.lower == size.upper == len(keys)
    if isinstance(result, Sketch):
        return result, keys, size.exact
    assert size.exact or not (exact_a and exact_b)
    return result, keys, exact_a and exact_b


@settings(max_examples=120, deadline=None, derandomize=True)
@given(TREES)
def test_results_stay_possible_and_are_exact_when_their_inputs_are(kind, tree):
    built(tree, kind)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(RANGES, min_size=4, max_size=4), OPERATORS, OPERATORS, st.sampled_from([2, 16, 64]))
def test_no_part_exceeds_what_it_is_taken_from(kind, ranges, first, second, k):
    a, b, c, d = (sketch_of(keys, k=k, kind=kind) for keys in ranges)
    for left, right in [(a, b), (first(a, b), c), (c, first(a, b)), (first(a, b), second(c, d))]:
        sizes = left.estimate(), right.estimate()
        both, rest = (left & right).estimate(), (left - right).estimate()
        assert both.value <= min(size.value for size in sizes)
        assert any(
            both.upper <= size.upper for size in sizes if size.value == min(s.value for s in sizes)
        )
        assert rest.value <= sizes[0].value
        assert rest.upper <= sizes[0].upper


@settings(max_examples=60, deadline=None, derandomize=True)
@given(INPUTS, INPUTS)
def test_two_sketches_agree_with_overlap_and_with_their_union(kind, left, right):
    a, b = (built(side, kind)[0] for side in (left, right))
    both = overlap(a, b)
    assert (a & b).estimate() == (b & a).estimate() == both.intersection
    assert ((a - b).estimate(), (b - a).estimate()) == (both.only_a, both.only_b)
    assert a.as_expression().share_in(b) == both.share_of_a
    assert isinstance(a | b, Sketch)
    assert (a.as_expression() | b).estimate() == (a | b).estimate()


def test_an_empty_input_is_exactly_nothing(kind):
    empty, a = Sketch(k=64, kind=kind), sketch_of(range(9000), k=64, kind=kind)
    part = a & sketch_of(range(4000), k=64, kind=kind)
    nothing = Estimate(0, 0, 0, 0.99, True)
    for side in (a, part, empty):
        assert (side & empty).estimate() == (empty - side).estimate() == nothing
        assert (side - empty).estimate().value == side.estimate().value
        assert (side | (a & empty)).estimate() == side.estimate()
    assert (empty - a).share_in(a) == nothing


def test_a_small_set_bounds_its_parts_beside_a_huge_one(kind):
    huge = sketch_of(np.arange(10**6), k=64, kind=kind)
    few, others = (sketch_of(keys, k=64, kind=kind) for keys in (range(30), range(20, 50)))
    assert (few & huge & others).estimate().upper <= 30
    assert ((few & others) - huge).estimate().upper <= 10
    assert ((few & huge) | (others & huge)).estimate().upper <= 60


def test_depth_and_shared_steps_are_not_limited(kind):
    sketches = [sketch_of([key], k=16, kind=kind) for key in range(12)]
    deep = functools.reduce(operator.sub, sketches[1:] * 120, sketches[0] | sketches[1])
    assert deep.estimate().value == 1
    for _ in range(80):
        deep = deep | deep
    assert deep.estimate().value == 1


def test_an_expression_keeps_its_sketches_as_they_were(kind):
    a, b = sketch_of(range(5), kind=kind), sketch_of(range(3, 9), kind=kind)
    both = a & b
    a.update(range(9))
    assert both.estimate().value == pickle.loads(pickle.dumps(both)).estimate().value == 2


def test_the_smallest_delta_applies_whatever_was_estimated_before(kind):
    a, b = (sketch_of(range(n, n + 5000), k=64, kind=kind) for n in (0, 1000))
    strict = sketch_of(range(5000), k=64, delta=1e-4, kind=kind)
    both = a & b
    assert both.estimate().confidence == 0.99
    assert (both & strict).estimate() == (a & b & strict).estimate()
    assert (both & strict).estimate().confidence == 0.9999


def test_only_sketches_of_one_seed_and_kind_combine(kind):
    a, other_kind = Sketch(kind=kind), KINDS[1 - KINDS.index(kind)]
    for combine in (operator.and_, operator.sub, operator.or_):
        with pytest.raises(ConfigError, match="different seeds"):
            combine(a & a, Sketch(kind=kind, seed=1))
        with pytest.raises(ConfigError, match="cannot be combined"):
            combine(Sketch(kind=other_kind), a & a)
        with pytest.raises(TypeError, match="not set"):
            combine(a & a, {1})


def test_the_advised_k_gives_about_the_width_asked_for(kind):
    def funnel(k):
        ranges = [(0, 400_000), (300_000, 500_000), (0, 390_000)]
        a, b, c = (sketch_of(np.arange(*ends), k=k, kind=kind) for ends in ranges)
        return (a & b) - c, a & b, c

    rest, cohort, later = funnel(4096)
    size = funnel(rest.k_for(0.1))[0].estimate()
    assert 0.05 < (size.upper - size.lower) / 2 / size.value < 0.11
    _, cohort, later = funnel(cohort.k_for_share(later, 0.01))
    share = cohort.share_in(later)
    assert 0.004 < (share.upper - share.lower) / 2 < 0.011


def test_no_k_is_advised_where_none_would_do(kind):
    a = sketch_of(np.arange(1000), k=64, kind=kind).as_expression()
    a._largest_input = 100.0 * MAX_K
    assert a.k_for(0.01) is None
