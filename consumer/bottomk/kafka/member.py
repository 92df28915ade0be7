"""Membership of a consumer group, with rebalance callbacks that cannot lose a batch."""

import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import REQUEST_TIMEOUT_S, Committed, Place, read_commits
from bottomk.kafka.errors import Unavailable, raise_if_lasting

log = logging.getLogger(__name__)

Callback = Callable[[list[TopicPartition]], None]


def _names(partitions: list[TopicPartition]) -> str:
    numbers: dict[str, list[str]] = {}
    for topic, number in sorted((at.topic, at.partition) for at in partitions):
        numbers.setdefault(topic, []).append(str(number))
    return ", ".join(f"{topic}[{','.join(each)}]" for topic, each in numbers.items())


class Member:
    """`on_assign` must make the assignment. After `on_lost`, nothing may be committed."""

    def __init__(
        self,
        cluster: Cluster,
        group: str,
        topics: Sequence[str],
        on_assign: Callback,
        on_revoke: Callback,
        on_lost: Callback,
    ) -> None:
        self._group, self._errors = group, cluster.errors
        self._failure: Exception | None = None
        self._closing = self._in_callback = False
        self._committer = ThreadPoolExecutor(1, "commit")
        self._last_commit: Future[bool] | None = None
        # True from an assignment, even an empty one, until the group expels this member.
        self.has_joined = False
        self._consumer = cluster.consumer(group)
        self._consumer.subscribe(
            list(topics),
            on_assign=self._guarded("assigned", on_assign),
            on_revoke=self._guarded("revoked", on_revoke),
            on_lost=self._guarded("lost", on_lost),
        )

    @property
    def consumer(self) -> Consumer:
        """The client takes one call at a time, so it is unavailable while it awaits a commit."""
        if self.awaits_commit():
            raise Unavailable(f"the group {self._group!r} has not answered a commit")
        return self._consumer

    def awaits_commit(self, timeout_s: float = 0) -> bool:
        """Whether a commit is still unanswered after this long. If so, do not poll."""
        return bool(self._last_commit and wait([self._last_commit], timeout_s).not_done)

    def _guarded(
        self, event: str, callback: Callback
    ) -> Callable[[Consumer, list[TopicPartition]], None]:
        def guarded(_consumer: Consumer, partitions: list[TopicPartition]) -> None:
            if self._failure or self._closing:
                return
            self.has_joined = event != "lost"
            if partitions:
                log.info("%s %s", event, _names(partitions), extra={"event": event})
            self._in_callback = True
            try:
                callback(partitions)
            except Exception as failure:
                self._failure = failure
            finally:
                self._in_callback = False

        return guarded

    def poll(self, records: int, timeout_s: float) -> list[Message]:
        try:
            messages = self.consumer.consume(records, timeout_s)
        except KafkaException as exception:
            self.note_error(exception.args[0], None)
            raise
        if self._failure:
            raise self._failure
        return messages

    def note_error(self, error: KafkaError, topic: str | None) -> None:
        what = f"the topic {topic!r}" if topic else "a topic"
        raise_if_lasting(error, f"read {what} in the group {self._group!r}")
        self._errors.warn(f"Kafka: {error.str()}")

    def commits(self, places: Iterable[Place]) -> dict[Place, Committed]:
        """Asks the coordinator that this member has joined, which cannot be a former one."""
        return read_commits(self.consumer, self._group, places)

    def commit(self, offsets: list[TopicPartition]) -> bool:
        """True only if the group has taken every offset. After False, it may still take them.

        A commit queues behind this member's request to rejoin, which waits until every member has
        polled. Two workers that waited without limit, each in one of their two groups, would
        deadlock. Inside a callback no such request is under way.
        """
        if self._in_callback:
            return self._commit(offsets)
        if self.awaits_commit():
            return False
        self._last_commit = self._committer.submit(self._commit, offsets)
        return not self.awaits_commit(REQUEST_TIMEOUT_S) and self._last_commit.result()

    def _commit(self, offsets: list[TopicPartition]) -> bool:
        try:
            results = self._consumer.commit(offsets=offsets, asynchronous=False)
            errors = [at.error for at in results if at.error]
        except KafkaException as exception:
            errors = [exception.args[0]]
        for error in errors:
            topics = " and ".join(sorted({f"the topic {at.topic!r}" for at in offsets}))
            raise_if_lasting(error, f"commit the offsets of {topics} in the group {self._group!r}")
            log.debug("the group %s refused a commit: %s", self._group, error.str())
        return not errors

    def close(self) -> None:
        """Leave the group without running the callbacks."""
        self._closing = True
        self._committer.shutdown()
        self._consumer.close()
