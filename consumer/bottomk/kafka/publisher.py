"""A producer whose every write is checked."""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from bottomk.errors import BrokerError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import raise_if_lasting
from bottomk.kafka.settings import make_client

_GONE = (
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.UNKNOWN_TOPIC_ID,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
)


class TopicDeletedError(BrokerError):
    """A write found that its topic no longer exists."""


class Publisher:
    """It waits as long as the broker takes, calling `while_waiting`, which may raise."""

    def __init__(self, cluster: Cluster, while_waiting: Callable[[], None] = lambda: None) -> None:
        self._while_waiting = while_waiting
        # The callback must not hold on to us: a cycle would keep the client's threads alive.
        failures = self._failures = list[tuple[str, KafkaError]]()

        def on_failure(error: KafkaError, message: Message) -> None:
            failures.append((message.topic() or "", error))

        callbacks = cluster.errors.callbacks | {"on_delivery": on_failure}
        self._producer = make_client(Producer, cluster.settings.for_producer() | callbacks)

    def send(self, topic: str, value: bytes | None, key: bytes | None = None, **more: Any) -> None:
        while True:
            try:
                return self._producer.produce(topic, value, key, **more)
            except BufferError:
                self._producer.poll(0.05)
                self._while_waiting()
            except KafkaException as error:
                self._failures.append((topic, error.args[0]))
            self._check()

    def wait(self) -> None:
        """Return once everything sent has been acknowledged."""
        while self._producer.flush(0.2):
            self._check()
            self._while_waiting()
        self._check()

    def _check(self) -> None:
        for topic, error in self._failures:
            raise_if_lasting(error, f"write to the topic {topic!r}", "Write")
            too_large = error.code() == KafkaError.MSG_SIZE_TOO_LARGE
            remedy = "; raise the topic's max.message.bytes" if too_large else ""
            kind = TopicDeletedError if error.code() in _GONE else BrokerError
            raise kind(f"cannot write to the topic {topic!r}: {error.str()}{remedy}")
