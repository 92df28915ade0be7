"""The guarantee under simulated faults. `python -m scripts.simulation` runs many more seeds."""

from collections import Counter

import pytest

from scripts.simulation.check import Mismatch, check
from scripts.simulation.cluster import Rule


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.slow)], ids=str
)
def test_every_schedule_ends_as_one_undisturbed_worker_does(seeds):
    faults = sum(map(check, seeds), Counter())
    kinds = {"crash", "crash during a snapshot", "pause", "join", "rebalance", "compaction"}
    assert set(faults) == kinds | {
        "duplicate write",
        "failed request",
        "partial commit",
        "lost reply",
        "publication cut short",
        "leading partition paused",
        "old cache",
        "deleted cache",
        "damaged cache",
    }


def test_a_seed_replays_its_schedule():
    assert check(7) == check(7) != check(8)


@pytest.mark.parametrize("rule", Rule)
def test_it_fails_without_any_one_of_the_rules(rule):
    with pytest.raises(Mismatch, match=r"--first \d+ --seeds 1"):
        list(map(check, range(200), [rule] * 200))
