"""Reading partitions without joining a group."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from bottomk.errors import LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import REQUEST_TIMEOUT_S
from bottomk.kafka.damage import Damage, DamageWatch, seek
from bottomk.kafka.errors import OFFSET_GONE, Unavailable, raise_if_lasting

log = logging.getLogger(__name__)

_SILENCE_S = 15
# Is told of a damaged batch, which is then skipped unless it raises.
OnDamage = Callable[[Damage], object]


def refuse(damage: Damage) -> None:
    raise LossError(str(damage))


def skip(damage: Damage) -> None:
    """For a reader whose answer is no count."""
    log.debug("%s", damage)


def follow(
    cluster: Cluster,
    topic: str,
    offsets: Mapping[int, int],
    group: str,
    on_damage: OnDamage = refuse,
) -> Iterator[list[Message]]:
    """Batches of records and end-of-partition events, for ever. A batch may be empty.

    `offsets` says where each partition begins. The client needs a group name, and looks up its
    coordinator, but never joins or commits.
    """
    with closing(cluster.consumer(group)) as consumer:
        # A client that does not know the leaders yet waits half a second to ask for offsets.
        with suppress(KafkaException):
            consumer.list_topics(topic, REQUEST_TIMEOUT_S)
        consumer.assign([TopicPartition(topic, at, offset) for at, offset in offsets.items()])
        action = f"read the topic {topic!r}"
        watch = DamageWatch(cluster, group, partial(seek, consumer))
        positions = {at: max(offset, 0) for at, offset in offsets.items()}
        while True:
            batch = []
            for message in consumer.consume(256, 0.01):
                error, at, offset = message.error(), message.partition() or 0, message.offset() or 0
                if (error or watch.suspects) and watch.hides((topic, at), offset, error):
                    continue
                if error is None or error.code() == KafkaError._PARTITION_EOF:
                    batch.append(message)
                    positions[at] = offset + (error is None)
                elif error.code() in OFFSET_GONE:
                    raise Unavailable(f"cannot {action}: {error.str()}")
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise_if_lasting(error, action)
            yield batch
            for _, at in list(watch.suspects):
                if damage := watch.pass_over((topic, at), positions[at]):
                    on_damage(damage)
                    positions[at] = damage.offsets.stop


def from_beginning(partitions: Iterable[int]) -> dict[int, int]:
    return dict.fromkeys(partitions, OFFSET_BEGINNING)


def read_to_end(
    cluster: Cluster,
    topic: str,
    offsets: Mapping[int, int],
    group: str,
    on_damage: OnDamage = refuse,
) -> Iterator[Message]:
    """Every record up to a moment, after this call, at which its partition had no more."""
    # A newly elected leader can report the end of a partition too early in a fetch, but not here.
    ends = cluster.ends(((topic, partition) for partition in offsets), stable=True)
    unfinished, heard_at = set(offsets), time.monotonic()

    def note_damage(damage: Damage) -> None:
        nonlocal heard_at
        heard_at = time.monotonic()
        on_damage(damage)

    for batch in follow(cluster, topic, offsets, group, note_damage):
        for message in batch:
            if (partition := message.partition()) not in unfinished or partition is None:
                continue
            if not message.error():
                yield message
            elif (message.offset() or 0) >= ends[topic, partition]:
                unfinished.remove(partition)
        if not unfinished:
            return
        if batch:
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at > _SILENCE_S:
            raise Unavailable(f"cannot read the topic {topic!r}: no answer for {_SILENCE_S} s")


def headers_of(message: Any) -> list[tuple[str, bytes | None]] | None:
    try:
        headers: list[tuple[str, bytes | None]] | None = message.headers()
    except (UnicodeDecodeError, SystemError):
        return None  # The client cannot give us a header whose name is not UTF-8.
    return headers
