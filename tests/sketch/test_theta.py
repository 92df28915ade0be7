import datasketches
import numpy as np
import pytest

from bottomk.sketch import theta
from bottomk.sketch.shape import KINDS, NO_LIMIT, Sample
from tests.support.sketches import sketch_of

read = datasketches.compact_theta_sketch.deserialize


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [0, 1, 2, 255, 256, 257, 100_000])
def test_datasketches_reads_the_same_count(kind, keys):
    sketch = sketch_of(np.arange(keys), k=256, kind=kind, seed=5)
    data, ours = sketch.to_theta(), sketch.estimate()
    theirs = read(data)
    # Our estimate is rounded, and is never under the number of hashes held.
    assert theirs.get_estimate() == pytest.approx(ours.value, abs=1)
    assert theirs.is_estimation_mode() != ours.exact
    assert theirs.is_empty() == (keys == 0)
    assert list(theirs) == sorted(set(theirs))
    assert len(data) <= 24 + 8 * 256


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1000])
def test_datasketches_combines_exports(kind, scale):
    a, b = (sketch_of(np.arange(n * scale, (n + 300) * scale), k=4096, kind=kind) for n in (0, 200))
    union, both = datasketches.theta_union(13), datasketches.theta_intersection()
    exports = [read(sketch.to_theta()) for sketch in (a, b)]
    for export in exports:
        union.update(export)
        both.update(export)
    rest = datasketches.theta_a_not_b().compute(*exports)
    for result, true in [(union.get_result(), 500), (both.get_result(), 100), (rest, 200)]:
        assert result.get_lower_bound(3) <= true * scale <= result.get_upper_bound(3)
        assert result.is_estimation_mode() == (scale > 1)


def test_hashes_stay_distinct_and_in_range_without_their_lowest_bit():
    hashes = np.array([1, 2, 3, 8, 9, NO_LIMIT], np.uint64)
    assert list(read(theta.encode(Sample(hashes, NO_LIMIT)))) == [1, 4, 2**63 - 2]
    assert list(read(theta.encode(Sample(hashes[:5], 9)))) == [1]


def test_a_sample_with_no_hash_under_its_limit_is_not_the_empty_set():
    theirs = read(theta.encode(Sample(np.empty(0, np.uint64), 2**60 - 1)))
    assert (theirs.is_empty(), theirs.theta) == (False, 1 / 16)
