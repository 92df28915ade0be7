import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bottomk import Estimate, Sketch, overlap
from bottomk.errors import ConfigError
from bottomk.sketch.shape import KINDS
from bottomk_kernels.sketching import ingest
from tests.support import reference
from tests.support.sketches import sketch_of

both_kinds = pytest.mark.parametrize("kind", KINDS)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
KEYS = st.integers(-(2**63), 2**65) | st.text(min_size=1, max_size=9) | st.binary(min_size=1)
RANGES = st.builds(range, st.integers(0, 300), st.integers(0, 600)).map(list)
BATCHES = st.lists(st.lists(KEYS, max_size=12) | RANGES, min_size=1, max_size=6)


@both_kinds
@seeded
@given(BATCHES, st.integers(2, 80), st.integers(0, 3), st.randoms(use_true_random=True))
def test_a_sketch_depends_only_on_the_set_of_keys(kind, batches, k, seed, random):
    """Keys are repeated and shuffled over workers, which restart, and merge in any order."""
    keys = [key for batch in batches for key in batch]
    workers = [Sketch(k=k, seed=seed, kind=kind) for _ in range(random.randint(1, 4))]
    for batch in random.sample(batches * 2, 2 * len(batches)):
        at = random.randrange(len(workers))
        workers[at].update(random.sample(batch, len(batch)))
        if random.random() < 0.3:
            workers[at] = Sketch.from_bytes(workers[at].to_bytes(), seed=seed)
    while len(workers) > 1:
        random.shuffle(workers)
        workers.append(workers.pop() | workers.pop())
    assert workers[0].to_bytes() == reference.Hash(seed).sketch_bytes(kind, k, keys)
    assert workers[0].estimate() == sketch_of(keys, k, seed=seed, kind=kind).estimate()


@both_kinds
@seeded
@given(RANGES, RANGES, RANGES, st.integers(2, 80), st.integers(2, 80))
def test_different_k_merge_to_the_smaller_and_go_on_counting(kind, a, b, later, k_a, k_b):
    first, second = sketch_of(a, k_a, kind=kind), sketch_of(b, k_b, kind=kind)
    before = first.to_bytes(), second.to_bytes()
    union = first | second
    assert union == second | first == sketch_of(a + b, min(k_a, k_b), kind=kind)
    union.update(later)
    assert union == sketch_of(a + b + later, min(k_a, k_b), kind=kind)
    assert (first.to_bytes(), second.to_bytes()) == before


@pytest.mark.parametrize(("kind", "most"), [("bottom-k", 63), ("threshold", 64)])
def test_small_counts_are_exact(kind, most):
    for count in (0, 1, most):
        estimate = sketch_of(range(count), kind=kind).estimate()
        assert estimate == Estimate(count, count, count, 0.99, True)
    assert not sketch_of(range(most + 1), kind=kind).estimate().exact


@both_kinds
def test_the_estimate_is_the_documented_formula(kind):
    hashes, limit = reference.sample(kind, 64, map(reference.Hash(0).of_key, range(5000)))
    counted = len(hashes) - (kind == "bottom-k")
    estimate = sketch_of(range(5000), kind=kind).estimate()
    assert estimate.value == round(counted * 2**64 / (limit + 1))
    assert [type(field) for field in vars(estimate).values()] == [int, int, int, float, bool]


@both_kinds
def test_the_default_sketch_counts_to_one_percent(kind):
    sketch = Sketch(kind=kind)
    sketch.update(np.arange(3_000_000))
    estimate = sketch.estimate()
    assert estimate.lower <= 3_000_000 <= estimate.upper
    assert estimate.upper - estimate.lower <= 0.0201 * estimate.value


def test_a_union_takes_the_smaller_delta():
    assert (Sketch(k=8, delta=0.1) | Sketch(k=8, delta=0.001)).estimate().confidence == 0.999


@pytest.mark.parametrize("combine", [Sketch.__or__, overlap])
@pytest.mark.parametrize(
    ("options", "message"), [({"seed": 1}, "different seeds"), ({"kind": "threshold"}, "threshold")]
)
def test_other_seeds_and_kinds_do_not_combine(combine, options, message):
    with pytest.raises(ConfigError, match=message):
        combine(Sketch(k=8), Sketch(k=8, **options))
    assert Sketch(k=8) != Sketch(k=8, **options)


def test_other_types_do_not_combine():
    with pytest.raises(TypeError):
        Sketch(k=8) | {1}
    with pytest.raises(TypeError, match="takes sketches"):
        overlap(Sketch(k=8), {1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"epsilon": value}, "epsilon must lie") for value in (0, 1, -0.1, float("nan"))),
        *(({"k": 8, "delta": value}, "delta must lie") for value in (0, 1, float("nan"))),
        *(({"k": value}, "k must be") for value in (-1, 1, 2**26 + 1)),
        *(({"seed": value}, "seed must be") for value in (-1, 2**256)),
        ({"epsilon": 0.1, "k": 8}, "not both"),
        ({"epsilon": 1e-6}, "need k above"),
        ({"epsilon": 1e-6, "kind": "threshold"}, "need k above"),
        ({"kind": "bottomk"}, "did you mean 'bottom-k'"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ConfigError, match=message):
        Sketch(**options)


@both_kinds
@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda sketch: pickle.loads(pickle.dumps(sketch, 4))]
)
def test_a_copy_is_equal_and_independent(kind, duplicate):
    options = {"kind": kind, "seed": 11, "delta": 0.05}
    original = sketch_of(range(1000), **options)
    compiled = len(ingest.add_keys.signatures)
    twin = duplicate(original)
    assert (twin, twin.estimate()) == (original, original.estimate())
    twin.update(range(1000, 5000))
    assert twin == sketch_of(range(5000), **options)
    assert original == sketch_of(range(1000), **options)
    assert len(ingest.add_keys.signatures) == compiled
