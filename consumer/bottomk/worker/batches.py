"""Polled messages as a batch. Every pass over them is a `map`, never a Python loop."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Message

from bottomk.counting.state.progress import Partition
from bottomk.kafka.scanning import headers_of
from bottomk.records.payloads import Headers, Messages, Payloads, Topics
from bottomk_kernels.jit import Ints

_TARGET_BYTES, _MAX_RECORDS = 4 << 20, 10_000


class Run(NamedTuple):
    """messages[start:end] are from one partition."""

    partition: Partition
    start: int
    end: int


def next_batch_size(messages: Sequence[Message], asked: int) -> int:
    """How many records to ask for next, so that a batch stays near its target size in bytes."""
    sample = messages[:: max(len(messages) // 8, 1)]
    if not sample:
        return asked
    mean_bytes = 1 + sum(map(len, sample)) // len(sample)
    return max(min(_TARGET_BYTES // mean_bytes, _MAX_RECORDS, 8 * len(messages)), 4)


def runs_of(messages: Sequence[Message], topics: Mapping[str, int]) -> list[Run]:
    """`topics` gives each topic's place in the manifest."""
    size = len(messages)
    codes = np.fromiter(map(Message.partition, messages), np.int64, size)
    bases: dict[Any, int] = {name: index << 32 for name, index in topics.items()}
    if len(bases) > 1:
        codes += np.fromiter(map(bases.get, map(Message.topic, messages)), np.int64, size)
    else:
        codes += next(iter(bases.values()))
    starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
    return [
        Run(Partition(*divmod(int(codes[start]), 1 << 32)), start, end)
        for start, end in zip(starts, [*starts[1:], size], strict=False)
    ]


class Batch(Messages):
    def __init__(self, messages: Sequence[Message]) -> None:
        self.messages = messages

    def __len__(self) -> int:
        return len(self.messages)

    def values(self) -> Payloads:
        return Payloads.of(map(Message.value, self.messages))

    def keys(self) -> Payloads:
        return Payloads.of(map(Message.key, self.messages))

    def headers(self) -> list[Headers]:
        return list(map(headers_of, self.messages))

    def topics(self) -> Topics:
        topics: list[Any] = list(map(Message.topic, self.messages))
        numbers = {name: number for number, name in enumerate(set(topics))}
        return Topics(list(numbers), np.fromiter(map(numbers.get, topics), np.int64, len(topics)))

    def timestamps_ms(self) -> Ints:
        times = map(itemgetter(1), map(Message.timestamp, self.messages))
        return np.fromiter(times, np.int64, len(self.messages))
