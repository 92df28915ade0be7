"""Whether a schedule ends as an undisturbed worker does."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.results.batches import Output, record_key
from bottomk.counting.results.series import counter_pieces
from bottomk.counting.results.windows import Due
from bottomk.counting.transfer.placing import horizon_of

from .cluster import Rule
from .scenario import make_scenario
from .transfers import BackfilledWorld, RestoredWorld
from .world import World

_SCHEDULES_PER_SCENARIO = 5
# These follow the wall clock.
_UNCOMPARED = ("emitted_at", "watermark", "held_by")
_ANY_REVISION = {"revised": None, "count": None}
COMMANDS = {"restore": RestoredWorld, "backfill": BackfilledWorld}
# What was looked at, what was found, and what is right.
Pair = tuple[Any, Any, Any]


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
    stores = world.compacted().stores
    store = stores["windowed"]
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
    store = stores["ever"]
    hashes, limit = store.sample(store.cells_in())
    return outcome | {"the stored sketch": (hashes.tolist(), limit)}


@lru_cache(maxsize=1)
def _undisturbed(number: int) -> tuple[World, dict[Any, Any]]:
    world = World(make_scenario(number), None)
    world.run()
    return world, _outcome(world, {})


def check(seed: int, broken: Rule | None = None, command: str | None = None) -> Counter[str]:
    """Run one schedule, with one of `COMMANDS` if given, and return the faults that it had."""
    calm, expected = _undisturbed(seed // _SCHEDULES_PER_SCENARIO)
    world = COMMANDS.get(command, World)(calm.scenario, seed, broken)
    replay = f"Replay it with: python -m scripts.simulation --first {seed} --seeds 1"
    replay += f" --without {broken.value}" if broken else ""
    replay += f" --with {command}" if command else ""
    try:
        world.run()
    except Exception as error:
        error.add_note(replay)
        raise
    is_filled = isinstance(world, BackfilledWorld)
    for key, value, right in _filled_pairs(world, calm) if is_filled else _pairs(world, expected):
        if value != right:
            raise Mismatch(f"{key!r}\n  is {value}\n  not {right}\n{replay}")
    return world.faults


def _finals(world: World) -> Iterator[tuple[bytes, Output]]:
    """Every final that was ever published, without what a revision changes."""
    for key, outputs in world.outputs.items():
        yield from ((key, _comparable(o) | _ANY_REVISION) for o in outputs if o.get("final"))


def _pairs(world: World, expected: dict[Any, Any]) -> Iterator[Pair]:
    found = _outcome(world, expected)
    yield from ((key, found.get(key), expected.get(key)) for key in expected | found)
    yield from (
        (key, final, expected.get(key, {}) | _ANY_REVISION) for key, final in _finals(world)
    )


def _filled_pairs(world: BackfilledWorld, calm: World) -> Iterator[Pair]:
    """Which keys are in a final depends on the schedule. That it stays, and the counts, do not."""
    first: dict[bytes, Output] = {}
    yield from ((key, final, first.setdefault(key, final)) for key, final in _finals(world))
    yield "records written by a second run", world.written_by_rerun, 0
    yield "unfinished backfills", world.manifest.backfills, ()
    plan, app = world.scenario.plan, calm.compacted()
    for counter in plan.counters:
        name, store = counter.name, app.stores[counter.name]
        if counter.calendar and world.scenario.windows_expire:
            continue
        for source in world.sources:
            store.absorb(source[name])
        # Nothing but the one backfill can have had these published.
        is_plain = not (counter.fills_empty or plan.comparisons)
        is_cut = counter.only_next and counter.calendar
        end = horizon_of(app, name).first_open + 1 if is_cut else AFTER_ALL
        for piece in counter_pieces(store, Due(np.zeros(0, np.int64), first_open=end), BEFORE_ALL):
            for right in piece(BEFORE_ALL, AFTER_ALL, {}):
                last = world.outputs.get(key := record_key(right), [{}])[-1]
                yield key, last.get("count"), right["count"]
                if is_plain and right["window"] and right["window"]["end"] < world.lone_until:
                    yield key, last["estimate"], right["count"]
