"""Fetches through a second librdkafka handle, which joins no group and commits nothing.

The member keeps the group membership. Its own consumer is given the same partitions, paused.
"""

import ctypes
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, TopicPartition

from bottomk.errors import BrokerError, ConfigError
from bottomk.kafka.commits import Place
from bottomk.kafka.errors import OFFSET_GONE, UNDECODABLE, ErrorListener
from bottomk.kafka.fetching.fetcher import FULL_BYTES, Fetcher, Polled, Step
from bottomk.kafka.fetching.librdkafka import CONSUMER, NO_CONSUMER_CLOSE, ErrorCallback, library
from bottomk.kafka.fetching.native_batch import NativeBatch
from bottomk.kafka.fetching.python_client import events_among
from bottomk.kafka.member import Member
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.kafka_messages import consume

# These tell how far a fetch has come, so only the handle that fetches may report them.
_ABOUT_FETCHING = (KafkaError._PARTITION_EOF, *OFFSET_GONE, *UNDECODABLE)
_MEMBER_EVENTS = 100
STEP_RECORDS = 32


def obstacle(config: Mapping[str, Any]) -> str | None:
    """Why a consumer with these settings cannot fetch natively, if it cannot."""
    if any(map(callable, config.values())):
        return "the login needs a Python callback"
    if "debug" in config:
        return "the client's debug log needs a Python callback"
    # librdkafka accepts this one, and then waits for a token that only the Python client can get.
    if config.get("sasl.oauthbearer.metadata.authentication.type", "").lower() == "aws_iam":
        return "the login with aws_iam needs a Python callback"
    try:
        conf = library().conf_new()
    except OSError as error:
        return f"librdkafka cannot be called directly: {error}"
    refused = _configure(conf, config)
    library().conf_destroy(conf)
    return refused and f"librdkafka itself does not take the setting {refused}"


def _configure(conf: int, config: Mapping[str, Any]) -> str | None:
    """The first setting that is refused."""
    cause = ctypes.create_string_buffer(512)
    for name, value in config.items():
        if library().conf_set(conf, name.encode(), str(value).encode(), cause, len(cause)):
            return name
    return None


def compile_kernels() -> None:
    consume(0, 0, 0, np.empty(0, np.int64), 0, 0)
    batch = NativeBatch(np.empty(0, np.int64))
    messages = batch.polled.messages
    messages.values().joined(), messages.timestamps_ms(), messages.header("")
    batch.free()


class NativeFetcher(Fetcher):
    def __init__(self, member: Member, config: Mapping[str, Any], errors: ErrorListener) -> None:
        self._member, self._library = member, library()
        self._batch = NativeBatch(np.empty(0, np.int64))
        self._step = Step(STEP_RECORDS)
        self._assigned: set[Place] = set()
        # It runs inside `poll`, and must live as long as the handle.
        self._on_error = ErrorCallback(
            lambda _handle, code, text, _: errors.note_error(code, text.decode(errors="replace"))
        )
        self._handle = self._new_handle(config)
        self._library.poll_set_consumer(self._handle)
        self._queue = self._library.queue_get_consumer(self._handle)

    def _new_handle(self, config: Mapping[str, Any]) -> int:
        conf, cause = self._library.conf_new(), ctypes.create_string_buffer(512)
        self._library.conf_set_error_cb(conf, self._on_error)
        self._library.conf_set_log_cb(conf, None)
        refused = _configure(conf, config)
        if refused or not (handle := self._library.new(CONSUMER, conf, cause, len(cause))):
            self._library.conf_destroy(conf)
            raise ConfigError(
                f"a client setting is wrong: {refused or cause.value.decode(errors='replace')}"
            )
        return int(handle)

    @contextmanager
    def _listed(self, partitions: list[TopicPartition]) -> Iterator[int]:
        listed = self._library.topic_partition_list_new(len(partitions))
        try:
            for at in partitions:
                place = at.topic.encode(), at.partition
                self._library.topic_partition_list_add(listed, *place)
                self._library.topic_partition_list_set_offset(listed, *place, at.offset)
            yield listed
        finally:
            self._library.topic_partition_list_destroy(listed)

    def _reassign(self, function: Any, partitions: list[TopicPartition]) -> None:
        with self._listed(partitions) as listed:
            if error := function(self._handle, listed):
                cause = self._library.error_string(error).decode(errors="replace")
                self._library.error_destroy(error)
                raise BrokerError(f"cannot change which partitions are fetched: {cause}")

    def _toggle(self, function: Any, partitions: list[TopicPartition]) -> None:
        with self._listed(partitions) as listed:
            if code := function(self._handle, listed):
                cause = self._library.err2str(code).decode()
                raise BrokerError(f"cannot pause or resume a partition: {cause}")

    def assign(self, partitions: list[TopicPartition]) -> None:
        self._member.consumer.incremental_assign(partitions)
        self._member.consumer.pause(partitions)
        self._reassign(self._library.incremental_assign, partitions)
        self._assigned |= {(at.topic, at.partition) for at in partitions}
        # The handle remembers a pause from an earlier assignment.
        self.resume(partitions)

    def unassign(self, partitions: list[TopicPartition]) -> None:
        # librdkafka refuses the whole list if one of its partitions is not assigned.
        ours = [at for at in partitions if (at.topic, at.partition) in self._assigned]
        self._assigned -= {(at.topic, at.partition) for at in ours}
        self._reassign(self._library.incremental_unassign, ours)

    def pause(self, partitions: list[TopicPartition]) -> None:
        self._toggle(self._library.pause_partitions, partitions)

    def resume(self, partitions: list[TopicPartition]) -> None:
        self._toggle(self._library.resume_partitions, partitions)

    def seek(self, to: TopicPartition) -> None:
        self._reassign(self._library.incremental_unassign, [to])
        self._reassign(self._library.incremental_assign, [to])

    def poll(self, records: int, timeout_s: float) -> Polled:
        self._batch.free()
        events = events_among(self._member.poll(_MEMBER_EVENTS, 0))
        self._batch = NativeBatch(self._consume(records, timeout_s))
        polled = self._batch.polled
        polled.events.extend(each for each in events if each.error.code() not in _ABOUT_FETCHING)
        return polled

    def _consume(self, records: int, timeout_s: float) -> Ints:
        addresses, function = (
            np.empty(records, np.int64),
            self._library.addresses["consume_batch_queue"],
        )
        count, room, deadline = 0, FULL_BYTES, time.monotonic() + timeout_s
        while True:
            wait_ms = max(round(1000 * (deadline - time.monotonic())), 0)
            taken, room = consume(
                function, self._queue, wait_ms, addresses[count:], self._step.records, room
            )
            if taken < 0 and not count:
                raise BrokerError("cannot fetch: librdkafka refused to poll its queue")
            count += max(taken, 0)
            if taken < self._step.records or count == records or room <= 0 or not wait_ms:
                self._step.follow(count, FULL_BYTES - room)
                return addresses[:count]

    def close(self) -> None:
        # The handle waits for every message and queue that refers to it.
        self._batch.free()
        self._library.queue_destroy(self._queue)
        self._library.destroy_flags(self._handle, NO_CONSUMER_CLOSE)
