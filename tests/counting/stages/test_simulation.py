"""The guarantee under simulated faults. `python -m scripts.simulation` runs many more seeds."""

from collections import Counter

import pytest
from msgspec.structs import replace

from bottomk.counting.transfer.placing import decided
from scripts.simulation.check import COMMANDS, Mismatch, check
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


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 40), marks=pytest.mark.slow)], ids=str
)
def test_a_command_that_is_killed_and_run_again_changes_no_final(command, seeds):
    faults = sum((check(seed, command=command) for seed in seeds), Counter())
    assert {f"{command} killed", f"{command} killed while writing", "crash"} <= set(faults)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "stand_in"),
    [
        ("stages.publication.Publication._held", lambda *_: []),
        ("transfer.backfill.decided", lambda *a: replace(decided(*a), published=())),
    ],
    ids=["no hold", "nothing late"],
)
def test_it_fails_without_a_backfills_hold_or_its_decision(monkeypatch, target, stand_in):
    monkeypatch.setattr(f"bottomk.counting.{target}", stand_in)
    with pytest.raises(Mismatch, match="--with backfill"):
        [check(seed, command="backfill") for seed in range(100)]
