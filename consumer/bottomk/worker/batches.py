"""The size of a polled batch, and which partitions its records are from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bottomk.counting.state.progress import Partition
from bottomk.kafka.fetching.fetcher import Polled
from bottomk.records.payloads import Messages

_TARGET_BYTES, _MAX_RECORDS = 4 << 20, 10_000


class Run(NamedTuple):
    """These consecutive rows of a batch are from one partition."""

    partition: Partition
    rows: range


def next_batch_size(messages: Messages, asked: int) -> int:
    """How many records to ask for next, so that a batch stays near its target size in bytes."""
    if not len(messages):
        return asked
    mean_bytes = 1 + int(messages.values().lengths.sum()) // len(messages)
    return max(min(_TARGET_BYTES // mean_bytes, _MAX_RECORDS, 8 * len(messages)), 4)


def runs_of(polled: Polled, topics: Mapping[str, int]) -> list[Run]:
    """`topics` gives each topic's place in the manifest."""
    if not polled.partitions.size:
        return []
    codes = polled.partitions + (next(iter(topics.values())) << 32)
    if len(topics) > 1:
        names, numbers = polled.messages.topics()
        codes = polled.partitions + np.array([topics[name] << 32 for name in names])[numbers]
    starts = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist()]
    return [
        Run(Partition(*divmod(int(codes[start]), 1 << 32)), range(start, end))
        for start, end in zip(starts, [*starts[1:], codes.size], strict=True)
    ]
