"""Distinct counts with their intervals, from the size and the limit of a sample.

With a fully random hash, the number of n keys that hash under a share p of the range is
Binomial(n, p). An interval holds every n under which the sample is in neither tail.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.shape import NO_LIMIT, Sample, Shape
from bottomk_kernels.core.jit import Flags, Ints, Words

Floats = NDArray[np.float64]

# Under this share 1 - p loses digits, and the binomial is its Poisson limit to a millionth.
_POISSON_SHARE = 2.0**-20
_UNDER_ONE = 1 - 2.0**-53
# The part of a threshold sketch's lower tail that allows for its having halved too few times.
_EARLY_STOP = 0.1


@dataclass(frozen=True)
class Estimate:
    """The truth lies in [lower, upper] with probability `confidence`. Counts are ints."""

    value: float
    lower: float
    upper: float
    confidence: float
    exact: bool


class Counts(NamedTuple):
    """Whole numbers, kept as floats because a count may pass 2^63."""

    values: Floats
    lowers: Floats
    uppers: Floats
    exact: Flags


def special_functions() -> Any:
    """scipy.special. It is slow to import, and exact counts do without it."""
    from scipy import special

    return special


def count_many(shape: Shape, delta: float, sizes: Ints, limits: Words) -> Counts:
    exact = limits == NO_LIMIT
    values, lowers, uppers = (sizes.astype(np.float64) for _ in range(3))
    if not exact.all():
        rows = np.flatnonzero(~exact)
        share = (limits[rows].astype(np.float64) + 1) / 2.0**64
        estimator = _threshold if shape.kind == "threshold" else _bottom_k
        value, lower, upper = estimator(shape.k, delta / 2, values[rows], share)
        values[rows] = value
        lowers[rows] = np.minimum(lower, value)
        uppers[rows] = np.maximum(upper, value)
    return Counts(values, lowers, uppers, exact)


def count_one(shape: Shape, delta: float, sample: Sample) -> Estimate:
    """The sample may be that of a precise union, which holds more than k hashes."""
    if sample.limit == NO_LIMIT:
        return Estimate(size := sample.hashes.size, size, size, 1 - delta, True)
    sizes, limits = np.array([sample.hashes.size]), np.array([sample.limit], np.uint64)
    value, lower, upper, exact = (column[0] for column in count_many(shape, delta, sizes, limits))
    return Estimate(int(value), int(lower), int(upper), 1 - delta, bool(exact))


def _bottom_k(k: int, tail: float, held: Floats, share: Floats) -> tuple[Floats, Floats, Floats]:
    # So many keys hash to at most the limit, and one fewer to less.
    seen = np.maximum(held, k)
    value = np.maximum(np.rint((seen - 1) / share), held)
    return value, _fewest(seen, share, tail), _most(seen - 1, share, tail)


def _threshold(k: int, tail: float, held: Floats, share: Floats) -> tuple[Floats, Floats, Floats]:
    # The sample also says that more than k keys hash under twice the share. A sample at least
    # this large needs both events; one at most this large needs either to go the other way.
    lower = np.maximum(_fewest(np.maximum(held, 1), share, tail), _fewest(k + 1, 2 * share, tail))
    upper = np.maximum(
        _most(held, share, tail * (1 - _EARLY_STOP)), _most(k, 2 * share, tail * _EARLY_STOP)
    )
    return held / share, lower, np.maximum(upper, k + 1)


def _fewest(seen: Floats | int, share: Floats, tail: float) -> Floats:
    """The least n for which P(Binomial(n, share) >= seen) is above `tail`."""
    special = special_functions()
    bounded = np.clip(share, _POISSON_SHARE, _UNDER_ONE)
    binomial = seen + np.floor(special.btdtrib(seen, tail, bounded))
    poisson = np.maximum(special.gammaincinv(seen, tail) // share, seen)
    return np.asarray(np.where(share < _POISSON_SHARE, poisson, binomial))


def _most(seen: Floats | int, share: Floats, tail: float) -> Floats:
    """The greatest n for which P(Binomial(n, share) <= seen) is at least `tail`."""
    special = special_functions()
    bounded = np.clip(share, _POISSON_SHARE, _UNDER_ONE)
    binomial = seen + np.floor(special.btdtria(tail, seen + 1, 1 - bounded))
    poisson = special.gammainccinv(seen + 1, tail) // share
    return np.asarray(np.where(share < _POISSON_SHARE, poisson, binomial))
