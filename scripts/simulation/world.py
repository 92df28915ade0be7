"""One schedule: the clock, the network and the faults, all from one seed."""

import logging
import shutil
from collections.abc import Generator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.counter_state import reading_plan
from bottomk.counting.results import windows
from bottomk.counting.stages import levelling, owned_partition, publication
from bottomk.counting.stages.effects import Execution
from bottomk.counting.state.codec import StateRecord, decode
from bottomk.counting.state.partition_state import PartitionState, StoredApp
from bottomk.counting.state.progress import Partition

from .cluster import Cluster, ManifestChanged, Rule
from .scenario import START_MS, TRAFFIC_MS, Scenario
from .worker import Worker

_MAX_WORKERS = 3
# Enough for the last rebalances, each of which starts the idle timeout anew.
_CALM_ROUNDS, _CALM_ROUND_MS = 10, 10_000
# So that so little data is enough for snapshots, caches, slices and pauses.
_SMALL_LIMITS = [
    (owned_partition, "MIN_SNAPSHOT_BYTES", 0),
    (owned_partition, "SHARED_PANE_BYTES", 200),
    (owned_partition, "CACHE_EVERY_MS", 1500),
    (publication, "ROUND_FINALS", 4),
    (windows, "PIECE_WINDOWS", 2),
    (levelling, "LEAD_SHARE", 0),
]


class World(Cluster):
    """With no seed, one worker runs undisturbed."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        super().__init__(scenario, seed, broken)
        self._slowness = self.random.choice([0.1, 0.3, 0.7])
        self._arrivals = scenario.arrivals[::-1]
        self._numbers = count(1)
        self._workers: list[Worker] = []
        self._disk: Path | None = None
        # Writes that nobody waits for: a dead worker's, and retries of those that got through.
        self._stray: list[StateRecord] = []

    def run(self) -> None:
        with ExitStack() as exits:
            for module, name, value in () if self.is_calm else _SMALL_LIMITS:
                exits.enter_context(mock.patch.object(module, name, value))
            exits.callback(logging.disable, logging.NOTSET)
            logging.disable()
            if self.happens(0.4):
                self._disk = Path(exits.enter_context(TemporaryDirectory()))
            exits.callback(lambda: [worker.die() for worker in self._workers])
            self._join()
            while self.now_ms < START_MS + TRAFFIC_MS:
                self._advance(self.random.randrange(150))
                self._disturb()
                self._step(self.random.choice(self._workers))
            self._settle()

    def reading(self) -> Generator[None, None, StoredApp]:
        """Read the app as a command does: the manifest, and then one partition after another."""
        manifest = self.manifest
        plan = reading_plan(manifest)
        cells, states = Storage().scratch(plan.counters, plan.hasher), []
        for log in self.state.values():
            yield
            states.append(PartitionState(plan, manifest, cells))
            for offset, record in log.fetch(0):
                states[-1].read(offset, record.key, record.value)
        for state in states:
            state.expire()
        return StoredApp(manifest, states)

    def compacted(self) -> StoredApp:
        for log in self.state.values():
            log.compact(drop_tombstones=True)
        list(execution := Execution(self.reading()))
        return execution.result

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
            try:
                next(worker.steps)
            except (DamagedCache, ManifestChanged):
                self._replace(worker)
                return
        for writes in (worker.unacknowledged, self._stray):
            held_up = 0.95 if writes is self._stray else self._slowness
            for record in self.random.sample(writes, len(writes)):
                if not self.happens(held_up):
                    writes.remove(record)
                    self.append(record)
                    if self.fault("duplicate write", 0.03):
                        self._stray.append(record)

    def append(self, record: StateRecord) -> None:
        if record.partition:
            self.state[record.partition].append(record)
        else:
            self.manifests.append(decode(record.value)[1])

    def _disturb(self) -> None:
        worker, groups = self.random.choice(self._workers), (self.count_group, self.merge_group)
        if len(self._workers) < _MAX_WORKERS and self.fault("join", 0.02):
            self._join()
        # A crash matters most while writes are under way, and a snapshot's are rare.
        is_in_snapshot = any(record.value is None for record in worker.unacknowledged)
        risk = 0.5 if is_in_snapshot else 0.04 if worker.unacknowledged else 0.01
        # See the operations page for the one moment that is left out.
        if not worker.owes_marker and self.fault("crash", risk):
            self.faults["crash during a snapshot"] += is_in_snapshot
            self._replace(worker)
        elif self.fault("pause", 0.01):
            worker.paused_until_ms = self.now_ms + self.random.randrange(8000)
            for group in groups:
                if self.happens(0.8):
                    group.expel(worker)
        if self.fault("rebalance", 0.01):
            self.random.choice(groups).rebalance()
        if self.fault("compaction", 0.05):
            self.random.choice(list(self.state.values())).compact(self.happens(0.5))

    def _join(self) -> None:
        folder = self._disk and self._disk / str(len(self._workers))
        self._workers.append(Worker(self, next(self._numbers), folder))

    def _replace(self, worker: Worker) -> None:
        worker.die()
        self._stray += [record for record in worker.unacknowledged if self.happens(0.5)]
        self.count_group.expel(worker)
        self.merge_group.expel(worker)
        if worker.folder and worker.folder.exists():
            self._disturb_folder(worker.folder)
        self._workers[self._workers.index(worker)] = Worker(
            self, next(self._numbers), worker.folder
        )

    def _disturb_folder(self, folder: Path) -> None:
        copy = folder.with_suffix(".copy")
        if not copy.exists():
            shutil.copytree(folder, copy)
        elif self.fault("old cache", 0.3):
            shutil.rmtree(folder)
            shutil.copytree(copy, folder)
        if self.fault("deleted cache", 0.1):
            shutil.rmtree(folder)
        elif self.fault("damaged cache", 0.3):
            # Its own generator, since a file's size need not be the same in a replay.
            random = Random(self.random.random())
            for path in sorted(folder.rglob("*.cells")):
                data = np.fromfile(path, np.uint8)
                if (used := np.flatnonzero(data)).size:
                    data[random.choice(used)] ^= 0x10
                    data.tofile(path)

    def _settle(self) -> None:
        self.is_calm = True
        for _ in range(_CALM_ROUNDS):
            self._advance(_CALM_ROUND_MS)
            for seat in range(len(self._workers)):
                worker, rounds = self._workers[seat], self._workers[seat].rounds
                while worker in self._workers and (worker.rounds == rounds or worker.is_behind):
                    self._step(worker)
