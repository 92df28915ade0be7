"""The parts of two sets, from their samples. Overlaps and set expressions are both made of these.

Under the smaller of the two limits both samples are complete, so a hash there is known to be in
one set or in both. The hashes of a set that lie there are a uniform sample of it, which gives
each ratio; a count is a ratio times the size of its set.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bottomk.sketch.intervals import Estimate, count_one, special_functions
from bottomk.sketch.shape import MIN_K, NO_LIMIT, Sample, Shape
from bottomk_kernels.core.jit import Words

# The part of delta that is spent on bounding the ratios by the sizes of the sets.
SIZE_RISK = 0.02
_UNSORTED_HASHES = 1 << 21


class Measured(NamedTuple):
    """A set's sample and its size. `safe_size` has the wider interval of delta * SIZE_RISK."""

    sample: Sample
    size: Estimate
    safe_size: Estimate


def measured(shape: Shape, delta: float, sample: Sample, precise: bool = False) -> Measured:
    """The set that a sketch's sample stands for, or a precise union of sketches of this shape."""
    size_of = _precise_size if precise else _size
    return Measured(
        sample, size_of(shape, delta, sample), size_of(shape, delta * SIZE_RISK, sample)
    )


class SamplePair:
    """Two samples, cut to the limit under which both are complete."""

    def __init__(self, a: Sample, b: Sample) -> None:
        self.limit = min(a.limit, b.limit)
        self.in_a, self.in_b = up_to(a.hashes, self.limit), up_to(b.hashes, self.limit)
        self._merged = np.concatenate([self.in_a, self.in_b])
        # A stable sort merges two ascending runs in linear time.
        self._merged.sort(kind="stable")
        self._repeats = np.flatnonzero(self._merged[1:] == self._merged[:-1])
        self.in_both: Words = self._merged[self._repeats]

    @cached_property
    def in_either(self) -> Words:
        return np.delete(self._merged, self._repeats)

    @property
    def only_in_a(self) -> Words:
        return np.delete(self.in_a, self.in_a.searchsorted(self.in_both))

    def union_sketch(self, shape: Shape, precise: bool = False) -> Sample:
        """The sample that a sketch of the union would hold. A precise one is not cut to k."""
        both = Sample(self.in_either, self.limit)
        return both if precise else cut(shape, both)


class Parts:
    """Estimates for the parts of two sets. No count's value passes `ceiling`."""

    def __init__(
        self, pair: SamplePair, a: Measured, b: Measured, delta: float, ceiling: float = math.inf
    ) -> None:
        self._pair, self._a, self._b = pair, a, b
        self._delta, self._ceiling = delta, ceiling
        self._shared = pair.in_both.size
        # A small set may leave nothing in a large one's sample, yet its size bounds their overlap.
        self._most_of_a = b.safe_size.upper / max(a.safe_size.lower, 1)
        self._most_of_b = a.safe_size.upper / max(b.safe_size.lower, 1)

    @cached_property
    def share_of_a(self) -> Estimate:
        sampled = self._pair.in_a.size
        return ratio_of(self._shared, sampled, self._a.size, self._most_of_a, self._delta)

    @cached_property
    def share_of_b(self) -> Estimate:
        sampled = self._pair.in_b.size
        return ratio_of(self._shared, sampled, self._b.size, self._most_of_b, self._delta)

    def jaccard(self, union: Sample, union_size: Estimate) -> Estimate:
        hits = up_to(self._pair.in_both, union.limit).size
        most = min(self._most_of_a, self._most_of_b)
        return ratio_of(hits, union.hashes.size, union_size, most, self._delta)

    def intersection(self) -> Estimate:
        # The smaller set has the denser sample.
        if self._a_is_smaller():
            part = part_of(self.share_of_a, self._a.size, self._shared, self._ceiling)
        else:
            part = part_of(self.share_of_b, self._b.size, self._shared, self._ceiling)
        known = [size.value for size in (self._a.size, self._b.size) if size.exact]
        return replace(part, upper=min([part.upper, *known]))

    def only_a(self) -> Estimate:
        seen = self._pair.in_a.size - self._shared
        return part_of(_rest(self.share_of_a), self._a.size, seen, self._ceiling)

    def only_b(self) -> Estimate:
        seen = self._pair.in_b.size - self._shared
        return part_of(_rest(self.share_of_b), self._b.size, seen, self._ceiling)

    def union(self) -> Estimate:
        """The larger set and what the smaller adds to it, for sets that are not both sketches."""
        if self._a_is_smaller():
            return _sum(self._b.size, self.only_a())
        return _sum(self._a.size, self.only_b())

    def _a_is_smaller(self) -> bool:
        a, b, pair = self._a.size, self._b.size, self._pair
        return (a.value, -pair.in_a.size, a.upper) <= (b.value, -pair.in_b.size, b.upper)


def up_to(hashes: Words, limit: int) -> Words:
    return hashes if limit == NO_LIMIT else hashes[: hashes.searchsorted(np.uint64(limit), "right")]


def cut(shape: Shape, sample: Sample) -> Sample:
    """What a sketch of this shape keeps of a sample."""
    hashes, limit = sample
    if shape.kind == "bottom-k" and hashes.size >= shape.k:
        return Sample(hashes[: shape.k], int(hashes[shape.k - 1]))
    while hashes.size > shape.k:
        limit >>= 1
        hashes = up_to(hashes, limit)
    return Sample(hashes, limit)


def united(shape: Shape, samples: Iterable[Sample], limit: int = NO_LIMIT) -> Sample:
    """The union of samples, cut to a limit and a shape. Their hashes may repeat, in any order."""
    held: list[Words] = []
    count, most = 0, _UNSORTED_HASHES
    for hashes, own_limit in samples:
        limit = min(limit, own_limit)
        held.append(hashes if limit == own_limit else hashes[hashes <= np.uint64(limit)])
        if (count := count + held[-1].size) > most:
            hashes, limit = _sorted_out(shape, held, limit)
            held, count, most = [hashes], hashes.size, 2 * hashes.size + _UNSORTED_HASHES
    return _sorted_out(shape, held, limit)


def _sorted_out(shape: Shape, parts: list[Words], limit: int) -> Sample:
    hashes = np.concatenate(parts) if parts else np.zeros(0, np.uint64)
    hashes.sort()
    if hashes.size:
        hashes = hashes[np.append(True, hashes[1:] != hashes[:-1])]
    return cut(shape, Sample(up_to(hashes, limit), limit))


def _precise_size(shape: Shape, delta: float, sample: Sample) -> Estimate:
    # That a threshold sketch has passed k bounds its size from below. The bound is no sampling
    # error, so adding it in quadrature would make the intervals of parts too narrow.
    size = count_one(shape, delta, sample)
    return replace(size, lower=count_one(replace(shape, k=MIN_K), delta, sample).lower)


def _size(shape: Shape, delta: float, sample: Sample) -> Estimate:
    """A set's size from its whole sample, which may come from a larger k than the shape's."""
    size = count_one(replace(shape, k=max(shape.k, sample.hashes.size)), delta, sample)
    if shape.kind == "bottom-k" or size.exact or sample.hashes.size <= shape.k:
        return size
    # A threshold sketch's interval depends on its k, which its sample does not reveal.
    at_k = count_one(shape, delta, cut(shape, sample))
    return replace(size, lower=min(at_k.lower, size.value), upper=max(at_k.upper, size.value))


def ratio_of(hits: int, sampled: int, size: Estimate, most: float, delta: float) -> Estimate:
    """The part of a set that `hits` of its sampled hashes stand for. It cannot pass `most`."""
    value = hits / sampled if sampled else 0.0
    if most == 0 or (size.exact and sampled == size.value):
        return Estimate(value, value, value, 1 - delta, True)
    special = special_functions()
    tail = delta * (1 - SIZE_RISK) / 2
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


def part_of(share: Estimate, size: Estimate, seen: int, ceiling: float) -> Estimate:
    """A share of a set as a count, of which `seen` are in the sample."""
    value = round(min(max(share.value * size.value, seen), size.value, ceiling))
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


def _sum(x: Estimate, y: Estimate) -> Estimate:
    """The size of two disjoint sets together. Their errors add in quadrature."""
    value = x.value + y.value
    lower = value - math.ceil(math.hypot(x.value - x.lower, y.value - y.lower))
    upper = value + math.ceil(math.hypot(x.upper - x.value, y.upper - y.value))
    return Estimate(value, lower, upper, x.confidence, x.exact and y.exact)
