"""Whether a schedule ends as an undisturbed worker does."""

from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np

from bottomk.counting.cells.storage import Storage
from bottomk.counting.results.records import Output
from bottomk.counting.state.partition_state import PartitionState

from .cluster import Rule
from .scenario import Scenario, make_scenario
from .world import World

_SCHEDULES_PER_SCENARIO = 5
# These follow the wall clock.
_UNCOMPARED = ("emitted_at", "watermark", "held_by")
_ANY_REVISION = {"revised": None, "count": None}


class Mismatch(Exception):
    pass


def _comparable(output: Output) -> Output:
    return {name: value for name, value in output.items() if name not in _UNCOMPARED}


def _outcome(world: World, expected: dict[Any, Any]) -> dict[Any, Any]:
    """The current output for each key, and the hashes that the compacted state holds."""
    outcome: dict[Any, Any] = {key: _comparable(all[-1]) for key, all in world.outputs.items()}
    # Once a window has expired, nobody can answer a former owner's old result. The right one must
    # have been published all the same.
    for key, outputs in world.outputs.items():
        may_be_old = world.scenario.windows_expire and world.last_by_former_owner[key]
        if may_be_old and expected.get(key) in map(_comparable, outputs):
            outcome[key] = expected[key]
    plan, manifest, states = world.scenario.plan, world.scenario.manifest, []
    cells = Storage().scratch(plan.counters, plan.hasher)
    for log in world.state.values():
        log.compact(drop_tombstones=True)
        states.append(PartitionState(plan, manifest, cells))
        for offset, record in log.fetch(0):
            states[-1].read(offset, record.key, record.value)
    for state in states:
        state.expire()
    store = cells.stores["windowed"]
    # Idleness expires windows by the wall clock.
    for batch in () if world.scenario.windows_expire else store.export():
        if batch.events:
            parts = np.split(batch.events.rows, np.cumsum(batch.events.sizes)[:-1])
            names = [("events", name) for name in batch.names.tolist()]
            outcome |= dict(zip(names, map(bytes, parts), strict=True))
        hashes = np.split(batch.hashes, np.cumsum(batch.sizes)[:-1])
        outcome |= {
            name: sorted(own) for name, own in zip(batch.names.tolist(), hashes, strict=True)
        }
    store = cells.stores["ever"]
    hashes, limit = store.sample(store.cells_in())
    return outcome | {"the stored sketch": (hashes.tolist(), limit)}


@lru_cache(maxsize=1)
def _undisturbed(number: int) -> tuple[Scenario, dict[Any, Any]]:
    world = World(make_scenario(number), None)
    world.run()
    return world.scenario, _outcome(world, {})


def check(seed: int, broken: Rule | None = None) -> Counter[str]:
    """Run one schedule, and return the faults that it had."""
    scenario, expected = _undisturbed(seed // _SCHEDULES_PER_SCENARIO)
    world = World(scenario, seed, broken)
    replay = f"Replay it with: python -m scripts.simulation --first {seed} --seeds 1"
    replay += f" --without {broken.value}" if broken else ""
    try:
        world.run()
    except Exception as error:
        error.add_note(replay)
        raise
    found = _outcome(world, expected)
    pairs = [(key, found.get(key), expected.get(key)) for key in expected | found]
    pairs += [
        (key, _comparable(output) | _ANY_REVISION, expected.get(key, {}) | _ANY_REVISION)
        for key, outputs in world.outputs.items()
        for output in outputs
        if output.get("final")
    ]
    for key, value, right in pairs:
        if value != right:
            raise Mismatch(f"{key!r}\n  is {value}\n  not {right}\n{replay}")
    return world.faults
