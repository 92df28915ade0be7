"""Reading partitions from their start, without joining a group."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from bottomk.errors import BrokerError
from bottomk.kafka.cluster import REQUEST_TIMEOUT_S, Cluster
from bottomk.kafka.errors import raise_if_lasting

_SILENCE_S = 30


def follow(
    cluster: Cluster, topic: str, partitions: Iterable[int], group: str
) -> Iterator[list[Message]]:
    """Batches of records and end-of-partition events, for ever. A batch may be empty.

    The client needs a group name, and looks up its coordinator, but never joins or commits.
    """
    with closing(cluster.consumer(group)) as consumer:
        # A client that does not know the leaders yet waits half a second to ask for offsets.
        with suppress(KafkaException):
            consumer.list_topics(topic, REQUEST_TIMEOUT_S)
        consumer.assign([TopicPartition(topic, at, OFFSET_BEGINNING) for at in partitions])
        while True:
            batch = []
            for message in consumer.consume(64, 0.02):
                error = message.error()
                if error is None or error.code() == KafkaError._PARTITION_EOF:
                    batch.append(message)
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise_if_lasting(error, f"read the topic {topic!r}")
            yield batch


def read_to_end(
    cluster: Cluster, topic: str, partitions: Iterable[int], group: str
) -> Iterator[Message]:
    """Every record up to a moment at which its partition had no more."""
    unfinished, heard_at = set(partitions), time.monotonic()
    for batch in follow(cluster, topic, sorted(unfinished), group):
        for message in batch:
            if message.error():
                unfinished.discard(message.partition())
            elif message.partition() in unfinished:
                yield message
        if not unfinished:
            return
        if batch:
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at > _SILENCE_S:
            raise BrokerError(f"cannot read the topic {topic!r}: no answer for {_SILENCE_S} s")
