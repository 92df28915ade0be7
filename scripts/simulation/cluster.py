"""What a simulated worker sees: the clock, the topics, the groups, and requests that may fail."""

from collections import Counter
from collections.abc import Mapping
from enum import Enum
from random import Random

from bottomk.counting.results.batches import Output, record_key
from bottomk.counting.stages.effects import StateOffsets
from bottomk.counting.stages.input_partition import InputEnds
from bottomk.counting.state.manifest import Manifest, in_force
from bottomk.counting.state.progress import Partition, Positions, Progress, partitions_of

from .model import Group, Log
from .scenario import START_MS, Scenario


class Rule(Enum):
    """Those that the design rests on. One can be switched off, to show that it is needed."""

    UNIQUE_KEYS = "unique-keys"
    ACKNOWLEDGE_BEFORE_COMMIT = "acknowledge-before-commit"
    ACKNOWLEDGE_BEFORE_TOMBSTONE = "acknowledge-before-tombstone"


class RequestFailed(Exception):
    """The request got no answer, or only part of one."""


class ManifestChanged(Exception):
    """A worker that finds this starts again."""


class Cluster:
    """With no seed, nothing fails."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        self.scenario, self.broken = scenario, broken
        self.random, self.is_calm = Random(seed or 0), seed is None
        self.now_ms = START_MS
        self.inputs: list[list[bytes]] = [[] for _ in range(scenario.manifest.topics[0].partitions)]
        self.state = {partition: Log() for partition in scenario.manifest.cell_partitions}
        self.manifests = [scenario.manifest]
        self.commits: dict[Partition, Progress] = {}
        self.snapshot_offset: dict[int, int] = {}
        self.outputs: dict[bytes, list[Output]] = {}
        self.last_by_former_owner: dict[bytes, bool] = {}
        self.count_group = Group(self.random, partitions_of(self.layout))
        self.merge_group = Group(self.random, self.state)
        self.faults = Counter[str]()

    @property
    def manifest(self) -> Manifest | None:
        return in_force(self.manifests)

    @property
    def layout(self) -> tuple[int, ...]:
        return (len(self.inputs),)

    def happens(self, chance: float) -> bool:
        return not self.is_calm and self.random.random() < chance

    def fault(self, name: str, chance: float) -> bool:
        self.faults[name] += (happened := self.happens(chance))
        return happened

    def input_ends(self) -> InputEnds:
        if self.fault("failed request", 0.05):
            raise RequestFailed
        ends = {at: len(self.inputs[at.number]) for at in partitions_of(self.layout)}
        return InputEnds(self.layout, ends)

    def read_commits(self) -> dict[Partition, Progress]:
        if self.fault("failed request", 0.1):
            raise RequestFailed
        return dict(self.commits)

    def commit(self, worker: object, positions: Positions) -> bool:
        return self._commit(self.count_group, worker, self.commits, positions)

    def commit_state_offsets(self, worker: object, places: dict[int, StateOffsets]) -> bool:
        offsets = {partition: place.snapshot_offset for partition, place in places.items()}
        return self._commit(self.merge_group, worker, self.snapshot_offset, offsets)

    def _commit(self, group: Group, worker: object, stored: dict, given: Mapping) -> bool:
        if worker not in group.members or self.fault("failed request", 0.03):
            return False
        if self.fault("partial commit", 0.03):
            stored |= {at: each for at, each in given.items() if self.happens(0.5)}
            return False
        stored |= given
        return not self.fault("lost reply", 0.03)

    def publish(self, output: Output, by_former_owner: bool) -> None:
        self.outputs.setdefault(key := record_key(output), []).append(output)
        self.last_by_former_owner[key] = by_former_owner
