"""The keys of a set that have some property, from how many of its sampled keys do.

The property of some sampled keys may be unknown. An estimate then counts those that surely have
it, and its interval takes in both outcomes for the rest.
"""

from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bottomk.sketch.intervals import Estimate, special_functions
from bottomk.sketch.pairs import part_of, ratio_of
from bottomk_kernels.core.jit import Ints


class Hits(NamedTuple):
    """How many sampled keys surely have a property, and how many may."""

    sure: int
    possible: int


class Population(NamedTuple):
    """A set, of which `sampled` keys are a uniform sample."""

    size: Estimate
    sampled: int
    delta: float

    @property
    def is_all_sampled(self) -> bool:
        return self.size.exact and self.sampled == self.size.value

    @property
    def own_share(self) -> Estimate:
        """Its share of itself. That of an empty set is 0."""
        share = float(self.size.value > 0)
        return Estimate(share, share, share, 1 - self.delta, True)

    def share(self, hits: Hits) -> Estimate:
        return _spanning(*map(self._share, hits))

    def size_of(self, hits: Hits) -> Estimate:
        return _spanning(*(self._subset(each).size for each in hits))

    def share_among(self, hits: Hits, among: Hits) -> Estimate:
        """The share of one subset that lies in a smaller one."""
        least = self._subset(among.possible)._share(hits.sure)
        most = self._subset(max(among.sure, hits.possible))._share(hits.possible)
        value = hits.sure / among.sure if among.sure else 0.0
        return replace(_spanning(least, most), value=value, upper=max(most.upper, value))

    def median(self, known: Ints, least: Ints, ceiling: int) -> Estimate | None:
        """The lower median of a value from 0 to `ceiling`, among the keys that have one.

        For each sampled key that may have one, it lies from `least` to `known`. The latter is
        above the ceiling unless the key surely has one. Returns None if no key surely has.
        """
        if not (sure := int(np.count_nonzero(known <= ceiling))):
            return None
        value = _ranked(known, (sure + 1) // 2)
        if self.is_all_sampled:
            from_below, from_above = (sure + 1) // 2, sure // 2 + 1
        else:
            from_below = from_above = _rank_outside_median(sure, self.delta / 2)
        lower = _ranked(least, from_below) if from_below else 0
        upper = min(_ranked(known, known.size + 1 - from_above), ceiling) if from_above else ceiling
        return Estimate(value, lower, upper, 1 - self.delta, self.is_all_sampled and lower == upper)

    def _share(self, hits: int) -> Estimate:
        return ratio_of(hits, self.sampled, self.size, 1.0, self.delta)

    def _subset(self, hits: int) -> "Population":
        return Population(part_of(self._share(hits), self.size, hits, np.inf), hits, self.delta)


def _spanning(least: Estimate, most: Estimate) -> Estimate:
    is_exact = least.exact and least == most
    return replace(least, upper=max(least.upper, most.upper), exact=is_exact)


def _ranked(values: Ints, rank: int) -> int:
    return int(np.partition(values, rank - 1)[rank - 1])


def _rank_outside_median(count: int, tail: float) -> int:
    """The highest rank in a sample that passes the median with a chance of at most `tail`."""
    betainc = special_functions().betainc
    return bisect_right(
        range(count), tail, key=lambda below: betainc(count - below, below + 1, 0.5)
    )
