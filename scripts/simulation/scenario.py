"""What a simulated app counts, and the records that reach it."""

from collections import Counter
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

import orjson

from bottomk.counting.plan.counters import Plan
from bottomk.counting.plan.options import make_plan
from bottomk.counting.state.manifest import STATE_VERSION, InputTopic, Manifest, new_manifest

START_MS, TRAFFIC_MS = 1_767_225_600_000, 20_000
_RECORDS, BACKLOG_AGE_MS = 150, 3_600_000


class Arrival(NamedTuple):
    at_ms: int
    partition: int
    value: bytes


@dataclass(frozen=True)
class Scenario:
    plan: Plan
    manifest: Manifest
    arrivals: list[Arrival]
    windows_expire: bool
    is_backlog: bool


def make_scenario(seed: int) -> Scenario:
    """Either live traffic, with idle and added partitions, or a replay with late records.

    A replay may begin with history. Or it is a backlog that is all there at the start, with fast
    clocks and a quiet partition, for workers that read to the end. What is late never depends on
    how fast the workers are.
    """
    random = Random(seed)
    is_live, partitions, grace_s = random.random() < 0.5, random.randint(1, 3), random.randint(0, 2)
    shared = {
        "key": "user",
        "k": random.choice([4, 16, 256]),
        "sketch": random.choice(["bottom-k", "threshold"]),
        "time_field": "time",
        "grace": f"{grace_s}s",
        "retain": random.choice(["0", "4s", "1h"]),
    }
    window = {"window": "4s", "hop": random.choice(["4s", "4s", "2s"]), "group_by": "group"}
    if random.random() < 0.2:
        window["cumulate"] = window.pop("hop")
    # Idleness closes windows by the wall clock, so a long fill would have no fixed end.
    window["fill_empty"] = random.random() < 0.4 and not (is_live and shared["retain"] == "1h")
    counters: dict[str, Any] = {"ever": {}, "windowed": window}
    overlaps = {"again": {"a": "windowed", "b_earlier_by": "4s"}} if random.random() < 0.2 else {}
    window["early_results"] = random.choice(["all", "all", "next"])
    window["keep_events"] = random.choice([None, None, 1, 2])
    is_backlog = not is_live and random.random() < 0.5
    plan = make_plan(
        shared,
        counters,
        overlaps,
        idle_timeout="1s" if is_live or is_backlog else "1w",
        follows_wall_clock=not is_backlog,
        max_jump=random.choice([None, "5s"]) if is_backlog else None,
    )

    arrivals, added_at_ms = [], random.randrange(2 * TRAFFIC_MS if is_live else 1)
    # Bursts, so that there are silences.
    bursts = [random.randrange(TRAFFIC_MS - 2000) for _ in range(8)]
    for at_ms in sorted(random.choice(bursts) + random.randrange(2000) for _ in range(_RECORDS)):
        behind_ms = random.randint(
            0, 1000 * grace_s if is_live else random.choice([500, 8000, 16_000])
        )
        event = {
            "user": random.choice([*range(120), None]),
            "group": random.choice(["a", "b", None]),
            "time": START_MS + at_ms - behind_ms,
        }
        if is_backlog:
            event["time"] += 30_000 * (random.random() < 0.02) - BACKLOG_AGE_MS
        value = orjson.dumps(event) if random.random() < 0.98 else b"broken"
        partition = random.randrange(partitions + (is_live and at_ms > added_at_ms))
        arrivals.append(Arrival(START_MS + at_ms * (not is_backlog), partition, value))
    partitions += is_backlog
    sizes = Counter(each.partition for each in arrivals[: 0 if is_live else random.randrange(200)])
    history = {"starts": (0,) * partitions, "ends": tuple(sizes[at] for at in range(partitions))}
    manifest = new_manifest(
        plan,
        "ab" * 8,
        topics=(InputTopic("input", "id", partitions, **history),),
        state_partitions=random.randint(2, 3),
        version=STATE_VERSION,
        history_records=random.choice([0, 10, 50, 1000]),
    )
    return Scenario(plan, manifest, arrivals, shared["retain"] != "1h", is_backlog)
