"""Fetches with the member's own consumer. Every pass over a batch is a `map`, never a loop."""

import time
from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Message, TopicPartition

from bottomk.kafka.damage import seek
from bottomk.kafka.fetching.fetcher import FULL_BYTES, Event, Fetcher, Polled, Step
from bottomk.kafka.member import Member
from bottomk.kafka.scanning import headers_of
from bottomk.records.payloads import Headers, Messages, Payloads, Topics
from bottomk_kernels.core.jit import Ints

# Each step is a call from Python, so they are longer than the native fetcher's.
STEP_RECORDS = 256


class PythonFetcher(Fetcher):
    def __init__(self, member: Member) -> None:
        self._member, self._step = member, Step(STEP_RECORDS)
        self._topics: dict[Any, int] = {}

    def assign(self, partitions: list[TopicPartition]) -> None:
        for at in partitions:
            self._topics.setdefault(at.topic, len(self._topics))
        self._member.consumer.incremental_assign(partitions)
        # The client remembers a pause from an earlier assignment.
        self.resume(partitions)

    def unassign(self, partitions: list[TopicPartition]) -> None:
        """The client does this itself, once the member's callback has returned."""

    def pause(self, partitions: list[TopicPartition]) -> None:
        self._member.consumer.pause(partitions)

    def resume(self, partitions: list[TopicPartition]) -> None:
        self._member.consumer.resume(partitions)

    def seek(self, to: TopicPartition) -> None:
        seek(self._member.consumer, to)

    def poll(self, records: int, timeout_s: float) -> Polled:
        messages, events = self._consume(records, timeout_s), []
        if any(map(Message.error, messages)):
            events = events_among(messages)
            messages = [message for message in messages if not message.error()]
        partitions = np.fromiter(map(Message.partition, messages), np.int64, len(messages))
        batch = ClientMessages(messages, self._topics)
        return Polled(batch, partitions, lambda row: messages[row].offset() or 0, events)

    def _consume(self, records: int, timeout_s: float) -> list[Message]:
        messages, room, deadline = list[Message](), FULL_BYTES, time.monotonic() + timeout_s
        while (wanted := min(self._step.records, records - len(messages))) and room > 0:
            taken = self._member.poll(wanted, max(deadline - time.monotonic(), 0))
            messages += taken
            room -= sum(map(len, taken)) + sum(map(len, filter(None, map(Message.key, taken))))
            if len(taken) < wanted:
                break
        self._step.follow(len(messages), FULL_BYTES - room)
        return messages

    def close(self) -> None:
        """The consumer is the member's to close."""


def events_among(messages: Sequence[Message]) -> list[Event]:
    return [
        Event(error, message.topic() or "", message.partition() or 0, message.offset() or 0)
        for message in messages
        if (error := message.error())
    ]


class ClientMessages(Messages):
    def __init__(self, messages: Sequence[Message], topics: dict[Any, int]) -> None:
        self._messages, self._topics = messages, topics

    def __len__(self) -> int:
        return len(self._messages)

    @cached_property
    def _values(self) -> Payloads:
        return Payloads.of(map(Message.value, self._messages))

    def values(self) -> Payloads:
        return self._values

    def keys(self) -> Payloads:
        return Payloads.of(map(Message.key, self._messages))

    def headers(self) -> list[Headers]:
        return list(map(headers_of, self._messages))

    def topics(self) -> Topics:
        if len(self._topics) == 1:
            return Topics(list(self._topics), np.zeros(len(self), np.int64))
        numbers = map(self._topics.__getitem__, map(Message.topic, self._messages))
        return Topics(list(self._topics), np.fromiter(numbers, np.int64, len(self)))

    def timestamps_ms(self) -> Ints:
        times = map(itemgetter(1), map(Message.timestamp, self._messages))
        return np.fromiter(times, np.int64, len(self))

    def take(self, rows: Ints) -> Messages:
        return ClientMessages(list(map(self._messages.__getitem__, rows.tolist())), self._topics)
