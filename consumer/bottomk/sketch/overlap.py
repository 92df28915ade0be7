"""How two sets overlap, from their samples.

Under the smaller of the two limits both samples are complete, so a hash there is known to be in
one set or in both. The hashes of a set that lie there are a uniform sample of it, which gives
each ratio; a count is a ratio times the size of its set.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bottomk.sketch.intervals import Estimate, count_one
from bottomk.sketch.shape import NO_LIMIT, Sample, Shape
from bottomk.sketch.sketch import Sketch
from bottomk_kernels.jit import Words

# The part of delta that is spent on bounding the ratios by the sizes of the sets.
_SIZE_RISK = 0.02


@dataclass(frozen=True)
class Overlap:
    """Each interval holds with its own confidence. A ratio of an empty set is exactly 0."""

    jaccard: Estimate
    intersection: Estimate
    union: Estimate
    only_a: Estimate
    only_b: Estimate
    share_of_a: Estimate
    """The part of a that is also in b."""
    share_of_b: Estimate


class _Side(NamedTuple):
    """A set's size, and how many of its hashes are under the common limit."""

    size: Estimate
    sampled: int


def overlap(a: Sketch, b: Sketch) -> Overlap:
    """Compare two sketches of one seed and kind, at the smaller k and the smaller delta."""
    if not (isinstance(a, Sketch) and isinstance(b, Sketch)):
        raise TypeError(f"overlap takes sketches, not {type(a).__name__} and {type(b).__name__}")
    return overlap_of(*a._shared_with(b), a._sample(), b._sample())


def overlap_of(shape: Shape, delta: float, a: Sample, b: Sample) -> Overlap:
    limit = min(a.limit, b.limit)
    in_a, in_b = _up_to(a.hashes, limit), _up_to(b.hashes, limit)
    merged = np.concatenate([in_a, in_b])
    # A stable sort merges two ascending runs in linear time.
    merged.sort(kind="stable")
    repeats = merged[1:] == merged[:-1]
    if limit == NO_LIMIT:
        return _exact_overlap(in_a.size, in_b.size, int(np.count_nonzero(repeats)), 1 - delta)

    shared = merged[1:][repeats]
    both = _cut(shape, Sample(np.delete(merged, np.flatnonzero(repeats)), limit))
    union = count_one(shape, delta, both)
    side_a = _Side(_size(shape, delta, a), in_a.size)
    side_b = _Side(_size(shape, delta, b), in_b.size)

    # A small set may leave nothing in a large one's sample, yet its size bounds their overlap.
    wide_a, wide_b = (_size(shape, delta * _SIZE_RISK, sample) for sample in (a, b))
    most_of_a, most_of_b = wide_b.upper / max(wide_a.lower, 1), wide_a.upper / max(wide_b.lower, 1)
    share_of_a = _ratio(shared.size, side_a, most_of_a, delta)
    share_of_b = _ratio(shared.size, side_b, most_of_b, delta)
    jaccard = _ratio(
        _up_to(shared, both.limit).size,
        _Side(union, both.hashes.size),
        min(most_of_a, most_of_b),
        delta,
    )

    # The smaller set has the denser sample.
    smaller, its_share = min(
        (side_a, share_of_a),
        (side_b, share_of_b),
        key=lambda pair: (pair[0].size.value, -pair[0].sampled, pair[0].size.upper),
    )
    intersection = _part(its_share, smaller.size, shared.size, union)
    known = [size.value for size in (side_a.size, side_b.size) if size.exact]
    return Overlap(
        jaccard=jaccard,
        intersection=replace(intersection, upper=min([intersection.upper, *known])),
        union=union,
        only_a=_part(_rest(share_of_a), side_a.size, in_a.size - shared.size, union),
        only_b=_part(_rest(share_of_b), side_b.size, in_b.size - shared.size, union),
        share_of_a=share_of_a,
        share_of_b=share_of_b,
    )


def _exact_overlap(a: int, b: int, shared: int, confidence: float) -> Overlap:
    union = a + b - shared
    jaccard, of_a, of_b = (shared / whole if whole else 0.0 for whole in (union, a, b))
    values = (jaccard, shared, union, a - shared, b - shared, of_a, of_b)
    return Overlap(*(Estimate(value, value, value, confidence, True) for value in values))


def _up_to(hashes: Words, limit: int) -> Words:
    return hashes if limit == NO_LIMIT else hashes[: hashes.searchsorted(np.uint64(limit), "right")]


def _cut(shape: Shape, sample: Sample) -> Sample:
    """What a sketch of this shape keeps of a sample that has a limit."""
    hashes, limit = sample
    if shape.kind == "bottom-k":
        return Sample(hashes[: shape.k], int(hashes[shape.k - 1]))
    while hashes.size > shape.k:
        limit >>= 1
        hashes = _up_to(hashes, limit)
    return Sample(hashes, limit)


def _size(shape: Shape, delta: float, sample: Sample) -> Estimate:
    """A set's size from its whole sample, which may come from a larger k than the shape's."""
    size = count_one(replace(shape, k=max(shape.k, sample.hashes.size)), delta, sample)
    if shape.kind == "bottom-k" or size.exact or sample.hashes.size <= shape.k:
        return size
    # A threshold sketch's interval depends on its k, which its sample does not reveal.
    cut = count_one(shape, delta, _cut(shape, sample))
    return replace(size, lower=min(cut.lower, size.value), upper=max(cut.upper, size.value))


def _ratio(hits: int, whole: _Side, most: float, delta: float) -> Estimate:
    """The part of a set that `hits` of its sampled hashes stand for. It cannot pass `most`."""
    size, sampled = whole
    value = hits / sampled if sampled else 0.0
    if most == 0 or (size.exact and sampled == size.value):
        return Estimate(value, value, value, 1 - delta, True)
    tail = delta * (1 - _SIZE_RISK) / 2
    misses = sampled - hits
    # Clopper-Pearson.
    lower = float(special.betaincinv(hits, misses + 1, tail)) if hits else 0.0
    upper = float(special.betainccinv(hits + 1, misses, tail)) if misses else 1.0
    # Sampling a fraction f without replacement narrows the interval: by f / -ln(1 - f) when
    # nothing is hit, and by the smaller sqrt(1 - f) when much is.
    fraction = sampled / max(size.value, sampled + 1)
    narrowing = fraction / -math.log1p(-fraction) if sampled else 1.0
    lower, upper = (value + (bound - value) * narrowing for bound in (lower, upper))
    return Estimate(min(value, most), min(lower, most), min(upper, most, 1.0), 1 - delta, False)


def _rest(share: Estimate) -> Estimate:
    return replace(share, value=1 - share.value, lower=1 - share.upper, upper=1 - share.lower)


def _part(share: Estimate, size: Estimate, seen: int, union: Estimate) -> Estimate:
    """A share of a set as a count, of which `seen` are in the sample."""
    value = round(min(max(share.value * size.value, seen), size.value, union.value))
    lower = math.floor(_product_bound(share.value, share.lower, size.value, size.lower))
    upper = math.ceil(_product_bound(share.value, share.upper, size.value, size.upper))
    if share.exact and (size.exact or share.value == 0):
        return Estimate(value, value, value, size.confidence, True)
    lower, upper = min(max(lower, seen), value), max(min(upper, int(size.upper)), value)
    return Estimate(value, lower, upper, size.confidence, False)


def _product_bound(x: float, x_bound: float, y: float, y_bound: float) -> float:
    """One end of the interval of x * y. Independent relative errors add in quadrature."""
    if not (x and x_bound and y and y_bound):
        return x_bound * y_bound
    x_error, y_error = math.log(x_bound / x), math.log(y_bound / y)
    return x * y * math.exp(math.copysign(math.hypot(x_error, y_error), x_error + y_error))
