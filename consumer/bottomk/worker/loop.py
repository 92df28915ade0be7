"""The poll loop: it reads both kinds of partition and carries out what the stages ask for."""

import logging
import secrets
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.cells.storage import Storage
from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages import effects
from bottomk.counting.stages.count_stage import MAX_CACHE_BYTES, CountStage, Origins
from bottomk.counting.stages.merge_stage import MergeStage
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import is_known_id
from bottomk.errors import RegistryUnavailable, SchemaLoss
from bottomk.kafka.errors import Unavailable
from bottomk.kafka.publisher import Outgoing, Publisher, TopicDeletedError
from bottomk.records.batch import Records
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import Messages
from bottomk.wall_clock import now_ms
from bottomk.worker.context import Context
from bottomk.worker.input_reader import InputReader
from bottomk.worker.monitoring.estimates import MAX_GROUPS
from bottomk.worker.output_writer import OutputWriter
from bottomk.worker.rejects import Rejects
from bottomk.worker.state_reader import StateReader
from bottomk.worker.until_end import UntilEnd
from bottomk.worker.validator import RestartNeeded

log = logging.getLogger(__name__)

# If this many records all lack the key field, its name is taken to be misspelt.
_RECORDS_WITHOUT_KEY = 20
_RETRY_S, _CATCH_UP_S = 0.2, 1.0
# Publishing gives way to polling this often. The last time, before a stop, it gets longer.
_SLICE_S, _LAST_SLICE_S = 1.0, 5.0
_BEHIND_WARN_AFTER_S, _BEHIND_WARN_EVERY_S = 20, 600


class Worker:
    def __init__(
        self,
        context: Context,
        plan: Plan,
        decoder: MessageDecoder,
        publisher: Publisher,
        exits: ExitStack,
    ) -> None:
        self._context, self._plan = context, plan
        self._decoder, self._publisher = decoder, publisher
        self._options, self._stats = context.options, context.stats
        manifest, writer = context.startup.manifest, Writer(secrets.token_bytes(8))
        cache_bytes = min(self._options.memory_bytes // 5, MAX_CACHE_BYTES)
        self._count = CountStage(plan, manifest, writer, cache_bytes)
        self._merge = self._merge_stage(writer, self._options.memory_bytes - cache_bytes)
        exits.callback(self._merge.close)
        self._earlier_totals = self._stats.totals
        self._rejects = Rejects(publisher, self._options)
        exits.callback(self._rejects.close)
        self._inputs = InputReader(context, self._count, self._flush, exits)
        self._state = StateReader(context, self._merge)
        exits.callback(self._state.member.close)
        self._output = OutputWriter(context, plan, publisher)
        self._until_end = UntilEnd(context, self._inputs, self._state)
        self._ticked_at, self._tick_failed = time.monotonic(), False
        self._had_input = self._awaits_registry = False
        # When to warn, if publishing has not caught up by then.
        self._behind_warn_at: float | None = None
        # The wall clock and the CPU clock at the first record.
        self.began: tuple[float, float] | None = None

    def _merge_stage(self, writer: Writer, memory_bytes: int) -> MergeStage:
        startup, options = self._context.startup, self._options
        # Without an id, a state topic that was made anew cannot be told from the old one.
        state_id, output_id = (
            topic.id if is_known_id(topic.id) else ""
            for topic in (startup.state_topic, startup.output_topic)
        )
        if options.state_dir and not state_id:
            log.warning("--state-dir is not used, since this Kafka gives its topics no ids")
        storage = Storage(memory_bytes, options.state_dir if state_id else None)
        output = f"{options.output}/{output_id}"
        return MergeStage(
            self._plan, startup.manifest, options.app.id, writer, storage, output, state_id
        )

    def run(self) -> None:
        try:
            self._run_until_stopped()
            self._merge.release(list(self._merge.partitions))
        except DamagedCache as damage:
            raise RestartNeeded(str(damage)) from None
        except TopicDeletedError as error:
            self._context.retrying(partial(self._confirm_deleted, error))
            raise RestartNeeded(str(error)) from None

    def _confirm_deleted(self, error: TopicDeletedError) -> None:
        """Raise unless the write failed only because a broker's metadata was out of date."""
        self._context.validator.validate([])
        is_missing = not self._context.cluster.describe([error.topic])
        if self._context.validator.is_confirmed(error.topic, is_missing, str(error)):
            raise error

    def _run_until_stopped(self) -> None:
        while not self._context.stop.requested:
            self._step()
            if self._is_due() and self._tick() and self._is_finished():
                self._output.finish()
                if hold := self._merge.hold:
                    log.warning("%s", hold, extra={"event": "windows_held"})
                return
        while not self._tick():
            # The group may be rebalancing, which only polling lets it finish.
            self._context.while_waiting()
            self._step()

    def _step(self) -> None:
        self._stats.heartbeat_at = time.monotonic()
        state_is_busy = self._poll_state()
        joined = self._inputs.member.has_joined and self._state.member.has_joined
        is_ready = joined and not self._state.restoring
        cause = "waiting for Schema Registry" if self._awaits_registry else None
        self._stats.note_unready(cause if is_ready else "joining or restoring")
        if self._inputs.member.awaits_commit(0 if state_is_busy else _RETRY_S):
            return
        has_work = state_is_busy or (self._merge.is_behind and not self._tick_failed)
        messages, origins = self._inputs.poll(wait=not has_work)
        self._had_input = len(messages) > 0
        if self._had_input:
            self._count_batch(messages, origins)
        self._inputs.note_counted()
        while self._count.is_full and not self._flush():
            # During an outage, stop reading so that memory stays bounded. A commit that a
            # rebalance refused is different: only polling lets the rebalance finish.
            self._context.while_waiting()
            if not self._context.cluster.errors.take_interruption():
                break
            self._count.restart_silence(now_ms())
            # The outage may be a rebalance that waits for a worker who is waiting for us.
            self._poll_state()
            time.sleep(_RETRY_S)

    def _poll_state(self) -> bool:
        if has_read := self._state.poll():
            self._check_cells()
        return has_read

    def _check_cells(self) -> None:
        if warning := self._merge.check_cells(now_ms()):
            log.warning("%s", warning, extra={"event": "windows_held"})

    def _count_batch(self, batch: Messages, origins: Origins) -> None:
        if self.began is None:
            self.began = time.monotonic(), time.process_time()
            log.info("counting", extra={"event": "started"})
        try:
            records, self._awaits_registry = self._decode(batch, origins), False
        except RegistryUnavailable as outage:
            self._awaits_registry = True
            self._context.cluster.errors.warn(f"paused: {outage}")
            self._inputs.put_back(origins)
            return
        left_out = self._count.add(records, origins, now_ms())
        self._rejects.add(batch, origins, left_out)
        self._stats.totals = self._earlier_totals + self._count.totals

    def _decode(self, batch: Messages, origins: Origins) -> Records:
        try:
            return self._decoder.decode(batch)
        except SchemaLoss as loss:
            if not self._options.accept_loss:
                raise
            with loss.accepted():
                records = self._decoder.decode(batch)
            self._context.cluster.errors.warn(f"{loss.cause}; the output is incomplete from now on")
            positions = self._count.positions
            for partition in origins.partitions:
                self._count.pass_to(partition, positions[partition].offset, now_ms(), lost=True)
            return records

    @property
    def _has_read_all(self) -> bool:
        return self._options.until_end and self._inputs.have_stopped(self._count.positions)

    def _is_due(self) -> bool:
        interval_s = self._options.interval_ms / 1000
        is_behind = self._merge.is_behind
        if self._tick_failed or self._has_read_all or self._inputs.leaders or is_behind:
            interval_s = min(interval_s, _RETRY_S)
        if not self._tick_failed and (
            self._count.has_run_ahead or (is_behind and not self._had_input)
        ):
            return True
        return time.monotonic() - self._ticked_at >= interval_s

    def _tick(self) -> bool:
        """Flush and publish. False if either has to be tried again."""
        done = False
        try:
            flushed = self._flush()
            self._inputs.admit_waiting()
            if flushed and self._has_read_all:
                self._until_end.note_state_ends(
                    lambda commits: self._do(self._count.announce(commits))
                )
            done = self._publish() and flushed
        except Unavailable as outage:
            self._context.cluster.errors.note_outage(outage)
        self._ticked_at, self._tick_failed = time.monotonic(), not done
        return done

    def _is_finished(self) -> bool:
        try:
            return self._has_read_all and self._until_end.is_passed()
        except Unavailable:
            return False

    def _flush(self) -> bool:
        began, errors = time.monotonic(), self._context.cluster.errors
        enough = 1 if self._has_read_all else _RECORDS_WITHOUT_KEY
        for warning in self._count.watch.check(enough, self._context.startup.new_counters):
            log.warning(warning)
        try:
            # Taken first, so that a pause cannot make a partition seem silent for longer.
            checked_at_ms = now_ms()
            input_ends = self._context.validator.validate(list(self._count.positions))
            if errors.take_interruption():
                self._count.restart_silence(now_ms())
            flushed = self._do(self._count.flush(input_ends, checked_at_ms))
        except Unavailable as outage:
            errors.note_outage(outage)
            return False
        self._stats.lag = sum(progress.lag for progress in self._count.positions.values())
        if flushed:
            self._stats.flushes += 1
            self._stats.flush_seconds += time.monotonic() - began
            self._stats.flushed_at_ms = now_ms()
        return flushed

    def _publish(self) -> bool:
        self._catch_up()
        self._check_cells()
        self._stats.cells = {each.name: self._merge.cells(each) for each in self._plan.counters}
        # The records just read may be a newer manifest's, which a snapshot of ours would delete.
        self._context.validator.validate([])
        until = time.monotonic() + (_LAST_SLICE_S if self._context.stop.requested else _SLICE_S)
        published = self._do(self._merge.publish(now_ms(), lambda: time.monotonic() < until))
        self._warn_if_behind()
        if on_output := self._stats.on_output:
            # One more than the metrics show, so that they can say that there are more.
            for record in self._merge.unshown_results(MAX_GROUPS + 1, now_ms()):
                on_output(record)
        if on_closed := self._stats.on_closed:
            for counter in self._plan.counters:
                if (end_ms := self._merge.closed_until_ms(counter)) is not None:
                    on_closed(counter.name, end_ms)
        return published

    def _warn_if_behind(self) -> None:
        now = time.monotonic()
        if not self._merge.is_behind:
            self._behind_warn_at = None
        elif self._behind_warn_at is None:
            self._behind_warn_at = now + max(_BEHIND_WARN_AFTER_S, self._options.interval_ms / 1000)
        elif now >= self._behind_warn_at:
            self._behind_warn_at = now + _BEHIND_WARN_EVERY_S
            counters = self._plan.counters
            has_many = any(each.span > 1 and not each.only_next for each in counters)
            log.warning(
                "publishing has fallen behind, so results come late; finals go first. %s",
                "--early-results next publishes only the open window that ends soonest."
                if has_many
                else "More workers would share the work.",
                extra={"event": "publishing_behind"},
            )

    def _catch_up(self) -> None:
        """Read back what was just flushed, so that it is published now, not an interval later."""
        topic, partitions = self._options.app.state_topic, self._merge.partitions
        ends = self._context.cluster.ends((topic, partition) for partition in partitions)
        heard_at = time.monotonic()
        while time.monotonic() - heard_at < _CATCH_UP_S and any(
            owned.restored and owned.state.next_offset < ends.get((topic, at), 0)
            for at, owned in partitions.items()
        ):
            if self._state.poll(0.005):
                heard_at = self._stats.heartbeat_at = time.monotonic()

    def _do(self, steps: effects.Steps[effects.Result]) -> effects.Result:
        for effect in (execution := effects.Execution(steps)):
            execution.answer = self._carry_out(effect)
            self._stats.heartbeat_at = time.monotonic()
        return execution.result

    def _carry_out(self, effect: effects.Effect) -> Any:
        match effect:
            case effects.Commit(positions):
                return self._inputs.commit(positions)
            case effects.ReadCommits():
                return self._inputs.commits()
            case effects.CommitStateOffsets(places):
                return self._state.commit(places)
            case effects.Publish(outputs):
                return self._output.write(outputs)
            case effects.Write(records):
                topic = self._options.app.state_topic
                for partition, key, value in records:
                    self._publisher.send(Outgoing(topic, value, key, partition))
                    self._stats.state_bytes_written += len(key) + len(value or b"")
                return self._publisher.wait()
