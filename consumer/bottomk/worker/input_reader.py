"""Reads batches from the input topics, follows their assignment, and commits their offsets."""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import chain

import numpy as np
from confluent_kafka import KafkaError, TopicPartition

from bottomk.app.stored_state import own_progress
from bottomk.counting.stages.count_stage import WAIT_FOR_PRODUCERS_MS, CountStage, Origins
from bottomk.counting.state.commit_metadata import encode_progress
from bottomk.counting.state.progress import Partition, Positions, Progress, partitions_of
from bottomk.errors import LossError
from bottomk.kafka.damage import DamageWatch
from bottomk.kafka.errors import OFFSET_GONE
from bottomk.kafka.fetching.fetcher import MAX_RECORDS, Event, Polled
from bottomk.kafka.member import Member
from bottomk.records.payloads import Messages, reuse_freed_memory
from bottomk.wall_clock import now_ms
from bottomk.worker.batches import runs_of
from bottomk.worker.context import Context
from bottomk.worker.validator import RestartNeeded

log = logging.getLogger(__name__)

_WAIT_S, _PUT_BACK_S = 0.05, 1.0


class InputReader:
    def __init__(
        self, context: Context, stage: CountStage, flush: Callable[[], object], exits: ExitStack
    ) -> None:
        self._context, self._stage, self._flush = context, stage, flush
        self._cluster, self._validator = context.cluster, context.validator
        # With --until-end, the offset at which each partition stops.
        self.stops = context.retrying(self._stable_ends) if context.options.until_end else None
        # Assigned, but not yet counted: see `starting_progress`.
        self._waiting: set[Partition] = set()
        self._stopped: set[Partition] = set()
        self._paused: set[Partition] = set()
        # Ahead of the others in event time.
        self.leaders: frozenset[Partition] = frozenset()
        # For partitions whose records could not be decoded yet, when to fetch them again.
        self._put_back_until: dict[Partition, float] = {}
        self._released: set[Partition] = set()
        self._passed: list[tuple[Partition, int]] = []
        # Every record may open a cell before the partitions that lead can be paused.
        self._most_records = min(max(context.startup.plan.max_cells // 25, 10_000), MAX_RECORDS)
        reuse_freed_memory()
        self._topics = context.startup.manifest.inputs
        group, topics = context.options.app.count_group, list(self._topics)
        self.member = Member(
            self._cluster, group, topics, self._assign, self._revoke, self._release
        )
        exits.callback(self.member.close)
        self._fetcher = context.make_fetcher(self.member)
        exits.callback(self._fetcher.close)
        self._damage = DamageWatch(self._cluster, group, self._fetcher.seek)

    def _stable_ends(self) -> dict[Partition, int]:
        places = map(self._validator.place, partitions_of(self._validator.layout))
        ends = self._cluster.ends(places, stable=True)
        return {self._validator.partition(*place): end for place, end in ends.items()}

    @property
    def _wait_for_producers_ms(self) -> int:
        return WAIT_FOR_PRODUCERS_MS if self.stops is None else 0

    def _stop_of(self, partition: Partition) -> int:
        return 1 << 62 if self.stops is None else self.stops.get(partition, 0)

    def have_stopped(self, positions: Positions) -> bool:
        return all(each.offset >= self._stop_of(at) for at, each in positions.items())

    def _assign(self, assigned: list[TopicPartition]) -> None:
        partitions = [self._validator.partition(at.topic, at.partition) for at in assigned]
        offsets = self._context.retrying(lambda: self._adopt(partitions)) if partitions else {}
        for at, partition in zip(assigned, partitions, strict=True):
            at.offset = offsets[partition]
        self._fetcher.assign(assigned)
        self._paused -= set(partitions)
        self._update_pauses()

    def commits(self) -> dict[Partition, Progress]:
        """The committed progress of all the app's input partitions."""
        startup = self._context.startup
        places = map(self._validator.place, partitions_of(self._validator.layout))
        return startup.recovered | own_progress(startup.manifest, self.member.commits(places))

    def _adopt(self, partitions: list[Partition]) -> dict[Partition, int]:
        """Give the stage the partitions that can start, and return the offset to read each from."""
        input_ends, commits = self._validator.validate(partitions), self.commits()
        starts = self._cluster.starts(map(self._validator.place, partitions))
        offsets = {}
        for partition in partitions:
            start, end = starts[self._validator.place(partition)], input_ends.ends[partition]
            offset, progress, loss = self._validator.resumption(partition, commits, start, end)
            offsets[partition] = offset
            if progress is None:
                self._waiting.add(partition)
                continue
            self._waiting.discard(partition)
            self._stage.adopt(partition, progress, now_ms(), self._wait_for_producers_ms)
            if loss:
                self._lose(partition, loss, offset)
        return offsets

    def _lose(self, partition: Partition, cause: str, resume_at: int) -> None:
        if not self._context.options.accept_loss:
            raise LossError(cause)
        log.warning("%s; the output is incomplete from now on", cause, extra={"event": "loss"})
        self._stage.pass_to(partition, resume_at, now_ms(), lost=True)

    def admit_waiting(self) -> None:
        if waiting := sorted(self._waiting):
            try:
                self._adopt(waiting)
            finally:
                self._update_pauses()

    def _revoke(self, revoked: list[TopicPartition]) -> None:
        # If this fails, the next owner reads the records again.
        self._flush()
        self._release(revoked)

    def _release(self, gone: list[TopicPartition]) -> None:
        partitions = {self._validator.partition(at.topic, at.partition) for at in gone}
        self._fetcher.unassign(gone)
        self._stage.release(partitions)
        self._waiting -= partitions
        self._stopped -= partitions
        self._paused -= partitions
        self._released |= partitions

    def _kafka_partitions(self, partitions: set[Partition]) -> list[TopicPartition]:
        return [TopicPartition(*self._validator.place(partition)) for partition in partitions]

    def commit(self, positions: Positions) -> bool:
        return self.member.commit(
            [
                TopicPartition(*self._validator.place(at), each.offset, encode_progress(each))
                for at, each in positions.items()
            ]
        )

    def poll(self, wait: bool) -> tuple[Messages, Origins]:
        """The next records to count. Call `note_counted` once they have been."""
        self._released.clear()
        polled = self._fetcher.poll(self._wanted_records(), _WAIT_S if wait else 0)
        if self._released.intersection(self._stage.positions):
            # Its records in this batch could belong to either assignment.
            raise RestartNeeded("a partition left and came back within one poll")
        for event in polled.events:
            self._note_event(event)
        return self._ours(polled)

    def _wanted_records(self) -> int:
        """A poll waits for all that it asks for, so it asks for no more than the stops leave."""
        if self.stops is None:
            return self._most_records
        positions = self._stage.positions.items()
        left = sum(max(self._stop_of(at) - each.offset, 0) for at, each in positions)
        return min(left, self._most_records) or self._most_records

    def note_counted(self) -> None:
        for partition, offset in self._passed:
            self._stage.pass_to(partition, min(offset, self._stop_of(partition)), now_ms())
        self._passed.clear()
        self._pass_damage()
        self.leaders = self._stage.leaders(self.stops, now_ms())
        self._update_pauses()

    def put_back(self, origins: Origins) -> None:
        """In place of counting the last poll's records: fetch them again in a moment."""
        positions, again_at = self._stage.positions, time.monotonic() + _PUT_BACK_S
        for partition in origins.partitions:
            self._put_back_until[partition] = again_at
            self._stopped.discard(partition)
        self._passed = [each for each in self._passed if each[0] not in origins.partitions]
        self._update_pauses()
        for partition in origins.partitions:
            place = self._validator.place(partition)
            # Damage is found again after the records before it.
            self._damage.suspects.pop(place, None)
            self._fetcher.seek(TopicPartition(*place, positions[partition].offset))

    def _update_pauses(self) -> None:
        now, held = time.monotonic(), self._put_back_until
        self._put_back_until = {at: until for at, until in held.items() if until > now}
        resting = self._stage.positions.keys() & {*self.leaders, *self._put_back_until}
        wanted = self._waiting | self._stopped | resting
        if to_pause := wanted - self._paused:
            self._fetcher.pause(self._kafka_partitions(to_pause))
        if to_resume := self._paused - wanted:
            self._fetcher.resume(self._kafka_partitions(to_resume))
        self._paused = wanted

    def _pass_damage(self) -> None:
        for place in list(self._damage.suspects):
            progress = self._stage.positions.get(partition := self._validator.partition(*place))
            if progress is None or progress.offset >= self._stop_of(partition):
                del self._damage.suspects[place]
                continue
            pass_over = partial(self._damage.pass_over, place, progress.offset)
            if damage := self._context.retrying(pass_over):
                self._lose(partition, str(damage), damage.offsets.stop)

    def _note_event(self, event: Event) -> None:
        error, topic, number, offset = event
        if self._damage.hides((topic, number), offset, error):
            return
        if error.code() not in (KafkaError._PARTITION_EOF, *OFFSET_GONE):
            self.member.note_error(error, topic)
            return
        partition = self._validator.partition(topic, number)
        if (progress := self._stage.positions.get(partition)) is None:
            return
        if error.code() == KafkaError._PARTITION_EOF:
            self._passed.append((partition, offset))
        else:
            raise RestartNeeded(f"{topic}[{number}] no longer has offset {progress.offset}")

    def _ours(self, polled: Polled) -> tuple[Messages, Origins]:
        """Leave out records of partitions that are not ours, and those past damage or a stop."""
        messages, _, offset_of, _ = polled
        positions, kept = self._stage.positions, list[range]()
        numbers: dict[Partition, int] = {}
        next_offsets, sources = {}, []
        for partition, rows in runs_of(polled, self._topics):
            if partition not in positions:
                continue
            if (damaged := self._damage.suspects.get(self._validator.place(partition))) is not None:
                rows = rows[: bisect_left(rows, damaged, key=offset_of)]
            if rows and offset_of(rows[-1]) >= (stop := self._stop_of(partition)):
                rows = rows[: bisect_left(rows, stop, key=offset_of)]
                self._passed.append((partition, stop))
                self._stopped.add(partition)
            if rows:
                kept.append(rows)
                sources.append(numbers.setdefault(partition, len(numbers)))
                next_offsets[partition] = offset_of(rows[-1]) + 1
        each_source = np.repeat(np.array(sources, np.int64), list(map(len, kept)))
        origins = Origins(each_source, list(numbers), list(next_offsets.values()), offset_of)
        if each_source.size == len(messages):
            return messages, origins
        picked = np.fromiter(chain.from_iterable(kept), np.int64, each_source.size)
        renumbered = origins._replace(offset_of=lambda row: offset_of(picked.item(row)))
        return messages.take(picked), renumbered
