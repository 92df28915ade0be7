import numpy as np
import pytest

from bottomk_kernels.sketching.selection import select
from tests.support.sketches import random_words

ORDERS = {
    "random": random_words,
    "sorted": lambda size: np.sort(random_words(size)),
    "reversed": lambda size: np.sort(random_words(size))[::-1].copy(),
    "all equal": lambda size: np.full(size, 2**63 + 5, np.uint64),
    "consecutive": lambda size: np.arange(size, dtype=np.uint64),
    "both extremes": lambda size: (random_words(size) & 1) * np.uint64(2**64 - 1),
    "every magnitude": lambda size: random_words(size) >> (random_words(size, 1) & 63),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("size", [1, 2, 3, 255, 256, 257])
def test_every_rank_is_what_sorting_gives(order, size):
    values = ORDERS[order](size)
    assert [select(values, rank) for rank in range(size)] == sorted(values.tolist())


@pytest.mark.parametrize("order", ORDERS)
def test_the_median_of_a_million_leaves_its_input_alone(order):
    """At this size a selection that went quadratic on some order would not return."""
    values = ORDERS[order](2**20)
    before = values.copy()
    assert select(values, 2**19) == np.sort(before)[2**19]
    assert np.array_equal(values, before)
