"""Restores the assigned partitions of the state topic, and then follows them."""

import logging
import time
from functools import partial

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from bottomk.app.state_commits import StateCommit, decode_state_commit
from bottomk.app.stored_state import unreadable
from bottomk.counting.stages.effects import StateOffsets
from bottomk.counting.stages.merge_stage import MergeStage
from bottomk.counting.state.manifest import is_known_id
from bottomk.errors import DataError, LossError
from bottomk.kafka.commits import Place
from bottomk.kafka.damage import DamageWatch, seek
from bottomk.kafka.errors import OFFSET_GONE
from bottomk.kafka.member import Member
from bottomk.wall_clock import now_ms
from bottomk.worker.context import Context
from bottomk.worker.validator import RestartNeeded

log = logging.getLogger(__name__)

# Each can be half a megabyte.
_RECORDS = 64
_REPORT_EVERY_S = 2


class StateReader:
    def __init__(self, context: Context, stage: MergeStage) -> None:
        self._context, self._stage = context, stage
        self._topic = context.options.app.state_topic
        self._snapshot_mark = f"folded/1/{context.startup.state_topic.id}"
        self._released: set[int] = set()
        self._restore_began: float | None = None
        self._reported_at = 0.0
        # Where each partition ended when it was assigned. A restore must get at least so far.
        self._restore_to: dict[Place, int] = {}
        group = context.options.app.merge_group
        # A partition's owner holds nothing that the log lacks, so revoked and lost are alike.
        callbacks = (self._assign, self._release, self._release)
        self.member = Member(context.cluster, group, [self._topic], *callbacks)
        self._damage = DamageWatch(
            context.cluster, group, lambda to: seek(self.member.consumer, to)
        )

    @property
    def restoring(self) -> list[int]:
        return [at for at, owned in self._stage.partitions.items() if not owned.restored]

    def _assign(self, assigned: list[TopicPartition]) -> None:
        places = [(at.topic, at.partition) for at in assigned]
        offsets = self._context.retrying(lambda: self._live_offsets(places))
        for at in assigned:
            at.offset = OFFSET_BEGINNING
            if at.partition in self._context.startup.manifest.cell_partitions:
                start = self._stage.adopt(at.partition, now_ms(), offsets[at.partition])
                at.offset = start or OFFSET_BEGINNING
        self.member.consumer.incremental_assign(assigned)
        # The manifests are the validator's to read.
        self.member.consumer.pause(
            [at for at in assigned if at.partition not in self._stage.partitions]
        )
        if self.restoring and self._restore_began is None:
            self._restore_began = self._reported_at = time.monotonic()

    def _live_offsets(self, places: list[Place]) -> dict[int, range]:
        """From where a restore can begin to the end. Any doubt means the very beginning."""
        cluster, commits = self._context.cluster, self.member.commits(places)
        starts, ends = cluster.starts(places), cluster.ends(places)
        self._restore_to |= ends
        has_id = is_known_id(self._context.startup.state_topic.id)
        for at, commit in commits.items():
            note = decode_state_commit(commit.metadata)
            if (
                has_id
                and note
                and note.mark == self._snapshot_mark
                and starts[at] <= note.snapshot_offset < ends[at]
            ):
                starts[at] = note.snapshot_offset
        return {at[1]: range(starts[at], ends[at]) for at in places}

    def _release(self, gone: list[TopicPartition]) -> None:
        self._released.update(at.partition for at in gone)
        self._stage.release(self._released.intersection(at.partition for at in gone))
        if gone and (tap := self._context.stats.on_release):
            tap()
            for owned in self._stage.partitions.values():
                owned.is_shown = False

    def commit(self, places: dict[int, StateOffsets]) -> bool:
        mark, output = self._snapshot_mark, self._context.options.output
        return self.member.commit(
            [
                TopicPartition(
                    self._topic,
                    at,
                    published_to,
                    StateCommit(mark, snapshot_offset, output).encode(),
                )
                for at, (published_to, snapshot_offset) in places.items()
            ]
        )

    def poll(self, timeout_s: float = 0) -> bool:
        """Read what has arrived, and return whether anything had."""
        if self.member.awaits_commit(timeout_s):
            return False
        self._released.clear()
        messages = self.member.poll(_RECORDS, timeout_s)
        if self._released.intersection(self._stage.partitions):
            raise RestartNeeded("a state partition left and came back within one poll")
        for message in messages:
            self._read(message)
        self._pass_damage()
        if messages:
            # A partition that many workers write to may never be quiet enough for an end event.
            for partition, owned in self._stage.partitions.items():
                if not owned.at_end and 0 < self._known_end(partition) <= owned.state.next_offset:
                    self._reach_end(partition, owned.state.next_offset)
        self._report_restore()
        return bool(messages)

    def _reach_end(self, partition: int, offset: int) -> None:
        # A newly elected leader can report the end of a partition too early.
        if offset >= self._restore_to[self._topic, partition]:
            self._stage.reach_end(partition, offset)

    def _known_end(self, partition: int) -> int:
        """The partition's end as of the last fetch, which needs no request."""
        place = TopicPartition(self._topic, partition)
        return self.member.consumer.get_watermark_offsets(place, cached=True)[1]

    def _read(self, message: Message) -> None:
        partition, offset, error = message.partition(), message.offset() or 0, message.error()
        if self._damage.hides((self._topic, partition or 0), offset, error):
            return None
        if error and error.code() not in (KafkaError._PARTITION_EOF, *OFFSET_GONE):
            return self.member.note_error(error, self._topic)
        if error and error.code() in OFFSET_GONE and partition is not None:
            self._context.retrying(lambda: self._confirm_deleted(partition))
            raise RestartNeeded(f"{self._topic}[{partition}] could not be read: {error.str()}")
        if partition is None or partition not in self._stage.partitions:
            return None
        if error:
            return self._reach_end(partition, offset)
        try:
            self._stage.read(partition, offset, message.key() or b"", message.value())
        except DataError as cause:
            self._lose(partition, unreadable(message, cause))

    def _pass_damage(self) -> None:
        for place in list(self._damage.suspects):
            if (owned := self._stage.partitions.get(place[1])) is None:
                del self._damage.suspects[place]
                continue
            pass_over = partial(self._damage.pass_over, place, owned.state.next_offset)
            if damage := self._context.retrying(pass_over):
                self._lose(damage.partition, LossError(str(damage)))
                owned.state.pass_to(damage.offsets.stop)

    def _lose(self, partition: int, loss: LossError) -> None:
        if not self._context.options.accept_loss:
            raise loss from None
        log.warning("%s; the output is incomplete", loss.cause, extra={"event": "loss"})
        self._stage.note_damage(partition)

    def _confirm_deleted(self, partition: int) -> None:
        """Raise if records are gone. The client reports a failed request in the same way."""
        cluster, validator = self._context.cluster, self._context.validator
        validator.validate([])
        place, cause = (self._topic, partition), f"records of {self._topic!r} were deleted"
        owned = self._stage.partitions.get(partition)
        if owned and (offset := owned.state.next_offset):
            start, end = cluster.starts([place])[place], cluster.ends([place])[place]
            if offset < start or validator.is_confirmed(place, offset > end, cause):
                raise validator.report_loss(cause, of_state=True)

    def _report_restore(self) -> None:
        if self._restore_began is None:
            return
        now, restoring = time.monotonic(), self.restoring
        if not self._stage.partitions:
            self._restore_began = None
        elif not restoring:
            seconds = self._context.stats.restore_seconds = now - self._restore_began
            self._restore_began = None
            extra = {"event": "restored", "seconds": seconds}
            log.info("restored the state in %.1f s", seconds, extra=extra)
        elif now - self._reported_at > _REPORT_EVERY_S:
            self._reported_at = now
            read = sum(self._stage.partitions[at].state.next_offset for at in restoring)
            total = max(sum(max(self._known_end(at), 0) for at in restoring), read, 1)
            extra = {"event": "restoring", "partitions": len(restoring), "share": read / total}
            log.info(
                "restoring %d partitions: %d%%", len(restoring), 100 * read // total, extra=extra
            )
