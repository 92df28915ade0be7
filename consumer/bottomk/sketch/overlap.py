"""Every measure of how two sketches overlap."""

from dataclasses import dataclass

from bottomk.sketch.intervals import Estimate, count_one
from bottomk.sketch.pairs import Parts, SamplePair, measured
from bottomk.sketch.shape import NO_LIMIT, Sample, Shape
from bottomk.sketch.sketch import Sketch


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


def overlap(a: Sketch, b: Sketch) -> Overlap:
    """Compare two sketches of one seed and kind, at the smaller k and the smaller delta."""
    if not (isinstance(a, Sketch) and isinstance(b, Sketch)):
        raise TypeError(f"overlap takes sketches, not {type(a).__name__} and {type(b).__name__}")
    shape, delta, _ = a._settings.shared_with(b._settings)
    return overlap_of(shape, delta, a._sample(), b._sample())


def overlap_of(shape: Shape, delta: float, a: Sample, b: Sample, precise: bool = False) -> Overlap:
    pair = SamplePair(a, b)
    if pair.limit == NO_LIMIT:
        return _exact_overlap(a.hashes.size, b.hashes.size, pair.in_both.size, 1 - delta)
    union_sample = pair.union_sketch(shape, precise)
    union = count_one(shape, delta, union_sample)
    ours, theirs = (measured(shape, delta, each, precise) for each in (a, b))
    parts = Parts(pair, ours, theirs, delta, union.value)
    return Overlap(
        jaccard=parts.jaccard(union_sample, union),
        intersection=parts.intersection(),
        union=union,
        only_a=parts.only_a(),
        only_b=parts.only_b(),
        share_of_a=parts.share_of_a,
        share_of_b=parts.share_of_b,
    )


def _exact_overlap(a: int, b: int, shared: int, confidence: float) -> Overlap:
    union = a + b - shared
    jaccard, of_a, of_b = (shared / whole if whole else 0.0 for whole in (union, a, b))
    values = (jaccard, shared, union, a - shared, b - shared, of_a, of_b)
    return Overlap(*(Estimate(value, value, value, confidence, True) for value in values))
