"""A worker as a generator. It yields wherever a real one could be paused or killed."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bottomk.counting.cells.memory import UNLIMITED
from bottomk.counting.cells.storage import Storage
from bottomk.counting.stages import effects
from bottomk.counting.stages.count_stage import (
    MAX_CACHE_BYTES,
    WAIT_FOR_PRODUCERS_MS,
    CountStage,
    Origins,
)
from bottomk.counting.stages.input_partition import starting_progress
from bottomk.counting.stages.merge_stage import MergeStage
from bottomk.counting.state.codec import StateRecord, Writer
from bottomk.counting.state.progress import Partition
from bottomk.records.formats.json_format import pack_json, scan_json

from .cluster import Cluster, ManifestChanged, RequestFailed, Rule


class Worker:
    """`folder` is its --state-dir."""

    def __init__(self, cluster: Cluster, number: int, folder: Path | None) -> None:
        self.folder = folder
        self._cluster, self._random = cluster, cluster.random
        self._plan, self._manifest = cluster.scenario.plan, cluster.manifest
        writer = Writer(bytes(8) if cluster.broken is Rule.UNIQUE_KEYS else number.to_bytes(8))
        # So little memory that a few cells are enough to fill it.
        cache_bytes = 0 if cluster.happens(0.3) else MAX_CACHE_BYTES
        memory_bytes = self._random.choice([0, 20_000]) if cluster.happens(0.4) else UNLIMITED
        self._count = CountStage(self._plan, self._manifest, writer, cache_bytes)
        storage = Storage(memory_bytes, folder)
        self._merge = MergeStage(self._plan, self._manifest, "app", writer, storage, "output")
        self._waiting: list[Partition] = []
        self.unacknowledged: list[StateRecord] = []
        # It has published as a former owner, and has yet to write the marker that says so.
        self.owes_marker = False
        self.paused_until_ms = 0
        self.rounds = 0
        self.steps = self._live()

    def _live(self) -> Iterator[None]:
        while True:
            yield from self._poll_input()
            if self._cluster.is_calm or self._random.random() < 0.7:
                yield from self._flush()
            yield from self._poll_state()
            if self._cluster.is_calm or self._random.random() < 0.6:
                self._merge.check_cells(self._cluster.now_ms)
                self._validate()
                yield from self._do(self._merge.publish(self._cluster.now_ms, self._has_time))
            self.rounds += 1

    def _validate(self) -> None:
        if self._cluster.manifest != self._manifest:
            raise ManifestChanged

    def _has_time(self) -> bool:
        return not self._cluster.fault("publication cut short", 0.5)

    @property
    def is_behind(self) -> bool:
        return self._merge.is_behind

    def die(self) -> None:
        self._merge.close()

    def _portion(self, available: int) -> int:
        if self._cluster.is_calm or self._random.random() < 0.6:
            return available
        return self._random.randint(0, available)

    def _poll_input(self) -> Iterator[None]:
        cluster, group = self._cluster, self._cluster.count_group
        if self not in group.members:
            self._release(list(self._count.positions) + self._waiting)
            group.join(self)
        if revoked := group.to_revoke(self):
            yield from self._flush()
            self._release(revoked)
            group.give_up(self, revoked)
        self._waiting += group.assign(self)
        with suppress(RequestFailed):
            self._adopt_waiting()
        # What it now reads may have been another's for a long time.
        yield
        values, offsets, sources, partitions, next_offsets = [], [], [], [], []
        leaders = self._count.leaders(None, cluster.now_ms)
        cluster.faults["leading partition paused"] += len(leaders)
        for partition, progress in self._count.positions.items():
            if partition in leaders:
                continue
            unread = cluster.inputs[partition.number][progress.offset :]
            # A backlog takes many polls, and some partitions come far faster than others.
            most = 100 // 5**partition.number if cluster.scenario.is_backlog else len(unread)
            if fetched := unread[: self._portion(len(unread) if cluster.is_calm else most)]:
                values += fetched
                offsets += range(progress.offset, progress.offset + len(fetched))
                sources += [len(partitions)] * len(fetched)
                partitions.append(partition)
                next_offsets.append(progress.offset + len(fetched))
        if values:
            origins = Origins(np.array(sources), partitions, next_offsets, offsets.__getitem__)
            self._count.add(
                scan_json(pack_json(values), self._plan.fields), origins, cluster.now_ms
            )

    def _adopt_waiting(self) -> None:
        cluster = self._cluster
        commits = cluster.read_commits() if self._waiting else {}
        partitions, self._waiting = self._waiting, []
        for partition in partitions:
            progress = starting_progress(self._manifest, partition, commits, cluster.layout, 0)
            if progress is None:
                self._waiting.append(partition)
            else:
                wait_ms = 0 if cluster.scenario.is_backlog else WAIT_FOR_PRODUCERS_MS
                self._count.adopt(partition, progress, cluster.now_ms, wait_ms)

    def _release(self, partitions: list[Partition]) -> None:
        self._count.release(partitions)
        self._waiting = [partition for partition in self._waiting if partition not in partitions]

    def _flush(self) -> Iterator[None]:
        self._validate()
        with suppress(RequestFailed):
            steps = self._count.flush(self._cluster.input_ends(), self._cluster.now_ms)
            yield from self._do(steps, Rule.ACKNOWLEDGE_BEFORE_COMMIT)

    def _poll_state(self) -> Iterator[None]:
        cluster, group = self._cluster, self._cluster.merge_group
        if self not in group.members:
            self._merge.release(list(self._merge.partitions))
            group.join(self)
        self._merge.release(revoked := group.to_revoke(self))
        group.give_up(self, revoked)
        for partition in group.assign(self):
            snapshot_offset = (
                0 if cluster.happens(0.2) else cluster.snapshot_offset.get(partition, 0)
            )
            offsets = range(snapshot_offset, cluster.state[partition].end)
            self._merge.adopt(partition, cluster.now_ms, offsets)
        yield
        for partition, owned in self._merge.partitions.items():
            log = cluster.state[partition]
            unread = log.fetch(owned.state.next_offset)
            portion = self._portion(len(unread))
            for offset, record in unread[:portion]:
                self._merge.read(partition, offset, record.key, record.value)
            if portion == len(unread):
                self._merge.reach_end(partition, log.end)

    def _do(
        self, steps: effects.Steps[Any], waits_by: Rule = Rule.ACKNOWLEDGE_BEFORE_TOMBSTONE
    ) -> Iterator[None]:
        for effect in (execution := effects.Execution(steps)):
            yield
            execution.answer = yield from self._carry_out(effect, waits_by)

    def _carry_out(self, effect: effects.Effect, waits_by: Rule) -> Generator[None, None, Any]:
        cluster = self._cluster
        match effect:
            case effects.Commit(positions):
                return cluster.commit(self, positions)
            case effects.ReadCommits():
                return cluster.read_commits()
            case effects.CommitStateOffsets(places):
                return cluster.commit_state_offsets(self, places)
            case effects.Publish(outputs):
                self.owes_marker = self not in cluster.merge_group.members
                for output in outputs:
                    cluster.publish(output, by_former_owner=self.owes_marker)
                    if cluster.happens(0.03):
                        yield
                        self.owes_marker = self not in cluster.merge_group.members
            case effects.Write(records):
                self.unacknowledged += records
                while self.unacknowledged and (cluster.broken is not waits_by or self.owes_marker):
                    yield
                self.owes_marker = False
        return None
