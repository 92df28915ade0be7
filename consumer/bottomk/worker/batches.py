"""Which partitions the records of a polled batch are from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bottomk.counting.state.progress import Partition
from bottomk.kafka.fetching.fetcher import Polled


class Run(NamedTuple):
    """These consecutive rows of a batch are from one partition."""

    partition: Partition
    rows: range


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
