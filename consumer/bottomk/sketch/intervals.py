"""Distinct counts with their intervals, from the size and the limit of a sample."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bottomk_kernels.jit import Flags, Ints, Words

from .shape import NO_LIMIT, Sample, Shape

Floats = NDArray[np.float64]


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


def count_many(shape: Shape, delta: float, sizes: Ints, limits: Words) -> Counts:
    exact = limits == NO_LIMIT
    share = (limits.astype(np.float64) + 1) / 2.0**64
    # n * h(k) is Gamma(k).
    value = (shape.k - 1) / share
    lower = special.gammaincinv(shape.k, delta / 2) / share
    upper = special.gammainccinv(shape.k, delta / 2) / share
    value = np.maximum(np.rint(value), sizes)
    lower = np.clip(np.floor(lower), sizes, value)
    upper = np.maximum(np.ceil(upper), value)
    value, lower, upper = (np.where(exact, sizes, bound) for bound in (value, lower, upper))
    return Counts(value, lower, upper, exact)


def count_one(shape: Shape, delta: float, sample: Sample) -> Estimate:
    sizes, limits = np.array([sample.hashes.size]), np.array([sample.limit], np.uint64)
    value, lower, upper, exact = (column[0] for column in count_many(shape, delta, sizes, limits))
    return Estimate(int(value), int(lower), int(upper), 1 - delta, bool(exact))
