"""Reading a consumer group's committed offsets."""

from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaException, TopicPartition

from bottomk.kafka.errors import failure

REQUEST_TIMEOUT_S = 5
# A topic and the number of a partition.
Place = tuple[str, int]


class Committed(NamedTuple):
    offset: int
    metadata: str | None


def read_commits(consumer: Consumer, group: str, places: Iterable[Place]) -> dict[Place, Committed]:
    """The commits of those places that have one. A consumer need not have joined to ask.

    The admin client's request for this crashes while the group's coordinator is unknown.
    """
    if not (asked := [TopicPartition(*place) for place in places]):
        return {}
    action = f"read the offsets of the group {group!r}"
    try:
        found = consumer.committed(asked, REQUEST_TIMEOUT_S)
    except KafkaException as exception:
        raise failure(exception.args[0], action, "Describe") from None
    # A partition that failed has the same offset, -1001, as one with no commit.
    for error in filter(None, (at.error for at in found)):
        raise failure(error, action, "Describe")
    return {
        (at.topic, at.partition): Committed(at.offset, at.metadata)
        for at in found
        if at.offset >= 0
    }
