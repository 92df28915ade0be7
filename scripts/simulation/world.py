"""One schedule: the clock, the network and the faults, all from one seed."""

from itertools import count
from unittest import mock

from bottomk.counting.stages import count_stage, owned_partition
from bottomk.counting.state.codec import StateRecord
from bottomk.counting.state.progress import Partition

from .cluster import Cluster, Rule
from .scenario import START_MS, TRAFFIC_MS, Scenario
from .worker import Worker

_MAX_WORKERS = 3
# Enough for the last rebalances, each of which starts the idle timeout anew.
_CALM_ROUNDS, _CALM_ROUND_MS = 10, 10_000


class World(Cluster):
    """With no seed, one worker runs undisturbed."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        super().__init__(scenario, seed, broken)
        self._slowness = self.random.choice([0.1, 0.3, 0.7])
        self._arrivals = scenario.arrivals[::-1]
        self._numbers = count(1)
        self._workers = [Worker(self, next(self._numbers))]
        # Writes that nobody waits for: a dead worker's, and retries of those that got through.
        self._stray: list[StateRecord] = []

    def run(self) -> None:
        # Small limits, so that so little data is enough for snapshots and forgotten caches.
        cache_bytes = 0 if self.happens(0.3) else count_stage.MAX_CACHE_BYTES
        with (
            mock.patch.object(owned_partition, "MIN_SNAPSHOT_BYTES", 0),
            mock.patch.object(count_stage, "MAX_CACHE_BYTES", cache_bytes),
        ):
            while self.now_ms < START_MS + TRAFFIC_MS:
                self._advance(self.random.randrange(150))
                self._disturb()
                self._step(self.random.choice(self._workers))
            self._settle()

    def _advance(self, duration_ms: int) -> None:
        self.now_ms += duration_ms
        while self._arrivals and self._arrivals[-1].at_ms <= self.now_ms:
            arrival = self._arrivals.pop()
            if arrival.partition == len(self.inputs):
                self.inputs.append([])
                self.count_group.add_partition(Partition(0, arrival.partition))
            self.inputs[arrival.partition].append(arrival.value)

    def _step(self, worker: Worker) -> None:
        if worker.paused_until_ms <= self.now_ms:
            next(worker.steps)
        for writes in (worker.unacknowledged, self._stray):
            held_up = 0.95 if writes is self._stray else self._slowness
            for record in self.random.sample(writes, len(writes)):
                if not self.happens(held_up):
                    writes.remove(record)
                    self.state[record.partition].append(record)
                    if self.fault("duplicate write", 0.03):
                        self._stray.append(record)

    def _disturb(self) -> None:
        worker, groups = self.random.choice(self._workers), (self.count_group, self.merge_group)
        if len(self._workers) < _MAX_WORKERS and self.fault("join", 0.02):
            self._workers.append(Worker(self, next(self._numbers)))
        # A crash matters most while writes are under way, and a snapshot's are rare.
        is_in_snapshot = any(record.value is None for record in worker.unacknowledged)
        risk = 0.5 if is_in_snapshot else 0.04 if worker.unacknowledged else 0.01
        # See the operations page for the one moment that is left out.
        if not worker.owes_marker and self.fault("crash", risk):
            self.faults["crash during a snapshot"] += is_in_snapshot
            self._stray += [record for record in worker.unacknowledged if self.happens(0.5)]
            self._workers[self._workers.index(worker)] = Worker(self, next(self._numbers))
            for group in groups:
                group.expel(worker)
        elif self.fault("pause", 0.01):
            worker.paused_until_ms = self.now_ms + self.random.randrange(8000)
            for group in groups:
                if self.happens(0.8):
                    group.expel(worker)
        if self.fault("rebalance", 0.01):
            self.random.choice(groups).rebalance()
        if self.fault("compaction", 0.05):
            self.random.choice(list(self.state.values())).compact(self.happens(0.5))

    def _settle(self) -> None:
        self.is_calm = True
        for _ in range(_CALM_ROUNDS):
            self._advance(_CALM_ROUND_MS)
            for worker in self._workers:
                rounds = worker.rounds
                while worker.rounds == rounds:
                    self._step(worker)
