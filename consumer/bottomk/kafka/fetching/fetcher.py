"""What every fetcher does."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from confluent_kafka import KafkaError, TopicPartition

from bottomk.records.payloads import Messages
from bottomk_kernels.core.jit import Ints

# Each batch costs a millisecond or more of Python, whatever its size.
MAX_RECORDS = 40_000
# A poll takes records in steps, and ends once their keys and values have this many bytes.
FULL_BYTES = 4 << 20


class Step:
    """How many records a poll takes before it weighs them: fewer, if the last ones were large."""

    def __init__(self, most: int) -> None:
        self.records, self._most = 4, most

    def follow(self, records: int, size_bytes: int) -> None:
        if records:
            self.records = min(1 + FULL_BYTES * records // (1 + size_bytes), self._most)


class Event(NamedTuple):
    """An error, or the end of a partition. It follows the records that were polled with it."""

    error: KafkaError
    topic: str
    partition: int
    offset: int


class Polled(NamedTuple):
    """Valid until the next poll."""

    messages: Messages
    partitions: Ints
    offset_of: Callable[[int], int]
    events: list[Event]


class Fetcher(Protocol):
    """Follows a member's assignment. Nothing fetched before `unassign` is polled after it."""

    def assign(self, partitions: list[TopicPartition]) -> None:
        """Called from the member's `on_assign`, with the offset to read each partition from."""

    def unassign(self, partitions: list[TopicPartition]) -> None: ...
    def pause(self, partitions: list[TopicPartition]) -> None: ...
    def resume(self, partitions: list[TopicPartition]) -> None: ...

    def seek(self, to: TopicPartition) -> None:
        """Fetch an assigned partition from another offset. Not to be called from a callback."""

    def poll(self, records: int, timeout_s: float) -> Polled:
        """Waits until it has so many records or is full. The member's callbacks may run."""

    def close(self) -> None: ...
