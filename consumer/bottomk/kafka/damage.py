"""Record batches that fail their CRC or cannot be unpacked, and how a reader gets past one.

librdkafka reports where such a batch begins, but not where it ends, and fetches it again for ever.
It also loses its place in the response, so all that it says of the partition afterwards is noise,
which can include a jump to an offset that does not exist.
"""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import Place
from bottomk.kafka.errors import OFFSET_GONE, UNDECODABLE, Unavailable

# A broker then sends one batch at a time, and an error does not delay the next fetch.
_ONE_BATCH = {"max.partition.fetch.bytes": 1, "fetch.error.backoff.ms": 0}
_SILENCE_S = 3


class Damage(NamedTuple):
    """The offsets of a partition that cannot be read."""

    topic: str
    partition: int
    offsets: range
    reason: str

    def __str__(self) -> str:
        return (
            f"offsets {self.offsets[0]} to {self.offsets[-1]} of {self.topic}[{self.partition}] "
            f"are in a batch that cannot be read ({self.reason})"
        )


class DamageWatch:
    """Sees all of a reader's events. After each poll, `pass_over` must clear its `suspects`."""

    def __init__(
        self, cluster: Cluster, group: str, seek: Callable[[TopicPartition], None]
    ) -> None:
        self._cluster, self._group, self._seek = cluster, group, seek
        # The offset from which each partition's records are noise.
        self.suspects: dict[Place, int] = {}
        # A seek does not withdraw a complaint about a jump. A real one comes again.
        self._possible_jumps = Counter[Place]()

    def hides(self, place: Place, offset: int, error: KafkaError | None) -> bool:
        """Whether the reader must ignore this record or event."""
        if error and place not in self.suspects:
            if error.code() in UNDECODABLE:
                self.suspects[place] = offset
                self._possible_jumps[place] += 1
            elif error.code() in OFFSET_GONE and self._possible_jumps[place]:
                self._possible_jumps[place] -= 1
                self.suspects[place] = 1 << 62
        return place in self.suspects

    def pass_over(self, place: Place, position: int) -> Damage | None:
        """Move a reader that has come to `position`, or to 0 if it has read nothing, past damage.

        None if there is none after all, as when the bytes were changed on their way here.
        """
        if damage := _damage_at(self._cluster, self._group, place, position):
            position = damage.offsets.stop
        self._seek(TopicPartition(*place, position or OFFSET_BEGINNING))
        del self.suspects[place]
        return damage


def seek(consumer: Consumer, to: TopicPartition) -> None:
    """Unlike the client's own `seek`, this also starts a partition that an error has stopped."""
    consumer.incremental_unassign([to])
    consumer.incremental_assign([to])


def _damage_at(cluster: Cluster, group: str, place: Place, position: int) -> Damage | None:
    start, end = cluster.starts([place])[place], cluster.ends([place])[place]
    if not start <= (first := position or start) < end:
        return None
    with closing(cluster.consumer(group, _ONE_BATCH)) as consumer:

        def first_met() -> Message:
            if (message := _first_from(consumer, place, first)) is None:
                raise Unavailable("cannot look at a damaged batch in {}[{}]".format(*place))
            return message

        found = first_met()
        if not (error := found.error()) or error.code() not in UNDECODABLE:
            return None

        def is_past(offset: int) -> bool:
            if (met := _first_from(consumer, place, offset)) is None:
                # Unless the broker has gone, the client hangs on a damaged header.
                first_met()
                return False
            # The broker's own complaint names the offset that was asked for, not the batch.
            is_same = met.offset() == found.offset() or error.code() == KafkaError.INVALID_MSG
            return not (is_same and met.error() == error)

        reach = 1
        while first + reach < end and not is_past(first + reach):
            reach *= 2
        low, high = first + reach // 2 + 1, min(first + reach, end)
        stop = bisect_left(range(end), True, low, high, key=is_past)
    return Damage(*place, range(first, stop), error.str())


def _first_from(consumer: Consumer, place: Place, offset: int) -> Message | None:
    """The first record, damaged batch or end of the partition that a reader meets from here."""
    consumer.assign([TopicPartition(*place, offset)])
    deadline = time.monotonic() + _SILENCE_S
    while time.monotonic() < deadline:
        if (message := consumer.poll(0.05)) is None:
            continue
        error = message.error()
        if not error or error.code() in (KafkaError._PARTITION_EOF, *UNDECODABLE):
            return message
        if error.code() in OFFSET_GONE:
            # An earlier jump has stopped the partition.
            consumer.assign([TopicPartition(*place, offset)])
    return None
