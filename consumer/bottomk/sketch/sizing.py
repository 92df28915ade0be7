"""How large a sketch must be for an error of at most epsilon with probability 1 - delta."""

import math
import operator
from bisect import bisect_left
from functools import lru_cache

import numpy as np

from bottomk.errors import ConfigError
from bottomk.sketch.intervals import special_functions
from bottomk.sketch.shape import MAX_K, MIN_K, Kind, Shape

DEFAULT_EPSILON = DEFAULT_DELTA = 0.01
# What `least_k` finds for those. Finding it needs scipy, which is a third of a short start.
DEFAULT_K = {"bottom-k": 66_357, "threshold": 133_821}


def check_fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ConfigError(f"{name} must lie between 0 and 1 (0.01 is 1%), not {value}")
    return value


def choose_shape(kind: Kind, epsilon: float | None, delta: float, k: int | None) -> Shape:
    check_fraction("delta", delta)
    if k is None:
        epsilon = DEFAULT_EPSILON if epsilon is None else epsilon
        is_default = (epsilon, delta) == (DEFAULT_EPSILON, DEFAULT_DELTA) and kind in DEFAULT_K
        k = DEFAULT_K[kind] if is_default else least_k(kind, epsilon, delta)
    elif epsilon is not None:
        raise ConfigError("give epsilon or k, not both: each decides the other")
    return Shape(kind, operator.index(k))


def miss_probability(kind: Kind, k: int, epsilon: float) -> float:
    """The chance of a relative error above epsilon, for a fully random hash and a large set."""
    if kind == "threshold":
        return _threshold_miss(k, epsilon)
    special = special_functions()
    # n * h(k) is Gamma(k), and the estimate is (k - 1) / h(k).
    too_high = special.gammainc(k, (k - 1) / (1 + epsilon))
    too_low = special.gammaincc(k, (k - 1) / (1 - epsilon))
    return float(too_high + too_low)


def _threshold_miss(k: int, epsilon: float) -> float:
    """An upper bound, at the worst n: near where the sketch has just halved to k / 2 hashes."""
    # One row for each n in an octave, closely spaced where the sketch halves. One column for each
    # b that it may stop at. The number of hashes under 2^-b is Poisson, with these means.
    near_halving = 1 + np.linspace(0, 8, 65) / math.sqrt(k)
    octave = np.concatenate([near_halving[near_halving < 2], np.geomspace(1, 2, 17)])
    means = np.outer(octave * k / 2, 2.0 ** np.arange(-3, 4))
    special = special_functions()
    # Continuous forms of the Poisson tails, which lie on or above their steps.
    wrong = special.gammainc(means * (1 + epsilon), means)
    wrong += special.gammaincc(means * (1 - epsilon) + 1, means)
    stops = np.minimum(special.gammainc(k + 1, 2 * means), special.gammaincc(k + 1, means))
    return min(float(np.minimum(wrong, stops).sum(axis=1).max()), 1.0)


@lru_cache(maxsize=64)
def least_k(kind: Kind, epsilon: float, delta: float) -> int:
    check_fraction("epsilon", epsilon)
    sizes = range(MIN_K, MAX_K + 1)
    at = bisect_left(sizes, True, key=lambda k: miss_probability(kind, k, epsilon) <= delta)
    if at == len(sizes):
        raise ConfigError(f"epsilon {epsilon} and delta {delta} need k above {MAX_K:,}; raise one")
    return sizes[at]


def least_epsilon(shape: Shape, delta: float) -> float:
    """The error bound that a given k keeps, to six digits."""
    steps = range(1, 1_000_000)
    at = bisect_left(
        steps, True, key=lambda step: miss_probability(shape.kind, shape.k, step / 1e6) <= delta
    )
    if at == len(steps):
        raise ConfigError(f"k = {shape.k} is too small to keep the error under 100% at this delta")
    return steps[at] / 1e6


def chernoff_k(epsilon: float, delta: float) -> int:
    """The paper's size for one sketch."""
    return math.ceil(6 * math.log(2 / delta) / epsilon**2)


def repetition_sizes(epsilon: float, delta: float) -> tuple[int, int]:
    """The paper's number of repetitions with a strongly universal hash, and the k of each."""
    return math.ceil(12 * math.log(1 / delta)), math.ceil(8 / epsilon**2)
