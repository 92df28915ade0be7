"""The in-memory workloads. Each gives an array of keys and the true number of distinct ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = tuple[NDArray[Any], int]

_ZIPF_EXPONENT = 1.1
_ZIPF_USERS = 10_000_000


def scatter(ids: NDArray[Any]) -> NDArray[np.uint64]:
    """Spread small ids over 64 bits. Each step is a bijection, so the count stays known."""
    keys = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys ^= keys >> np.uint64(31)
    keys *= np.uint64(0xD6E8FEB86659FD93)
    return keys


def _of_ids(ids: NDArray[Any]) -> Keys:
    return scatter(ids), int(np.count_nonzero(np.bincount(ids)))


def _distinct(count: int) -> Keys:
    return scatter(np.arange(count)), count


def _uniform(users: int, count: int) -> Keys:
    return _of_ids(np.random.default_rng(0).integers(users, size=count))


def _zipf(count: int) -> Keys:
    random = np.random.default_rng(0)
    weights = np.arange(1, _ZIPF_USERS + 1) ** -_ZIPF_EXPONENT
    visits = random.multinomial(count, weights / weights.sum())
    return _of_ids(random.permutation(np.repeat(np.arange(_ZIPF_USERS, dtype=np.int32), visits)))


def _uuids(count: int) -> Keys:
    """With 128 random bits each, a repeat is too unlikely to look for."""
    random = np.random.default_rng(0)
    text = np.full((count, 36), ord("-"), np.uint8)
    step = 1 << 16
    for start in range(0, count, step):
        rows = text[start : start + step]
        digits = np.frombuffer(random.bytes(16 * len(rows)).hex().encode(), np.uint8)
        for dashes, (low, high) in enumerate([(0, 8), (8, 12), (12, 16), (16, 20), (20, 32)]):
            rows[:, low + dashes : high + dashes] = digits.reshape(-1, 32)[:, low:high]
    return text.view("S36").ravel(), count


def _hex_texts(width: int, count: int) -> Keys:
    random = np.random.default_rng(0)
    texts = np.frombuffer(random.bytes(count * width // 2).hex().encode(), f"S{width}")
    # With 48 random bits or more, repeats are too few to move an error's last digit.
    return texts, count


WORKLOADS: dict[str, Callable[[int], Keys]] = {
    "all distinct": _distinct,
    "a million users": partial(_uniform, 1_000_000),
    f"Zipf {_ZIPF_EXPONENT} over ten million": _zipf,
    "10,000 users": partial(_uniform, 10_000),
    "30,000 users": partial(_uniform, 30_000),
}
TEXT_WORKLOADS: dict[str, Callable[[int], Keys]] = {
    "UUID strings": _uuids,
    **{f"strings of {width} bytes": partial(_hex_texts, width) for width in (12, 24, 64)},
}
