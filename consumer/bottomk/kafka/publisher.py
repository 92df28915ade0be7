"""A producer whose every write is checked, and whose batches shrink to fit a topic's limit."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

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
_DEFAULT_BATCH_BYTES, _SHRINK_FACTOR = 1_000_000, 8
_POLL_EVERY = 256

Headers = Sequence[tuple[str, Any]] | None


class TopicDeletedError(BrokerError):
    """A write failed because the broker does not know its topic."""

    def __init__(self, topic: str, cause: str) -> None:
        super().__init__(f"cannot write to the topic {topic!r}: {cause}")
        self.topic = topic


class Outgoing(NamedTuple):
    topic: str
    value: bytes | None
    key: bytes | None = None
    # -1 leaves it to the partitioner.
    partition: int = -1
    headers: Headers = None
    # Gives a smaller record to send if the topic refuses this one, or None if there is none.
    shrink: Callable[[], "Outgoing | None"] | None = None

    @property
    def size(self) -> int:
        return len(self.value or b"") + len(self.key or b"")


class _Failure(NamedTuple):
    record: Outgoing
    error: KafkaError
    batch_bytes: int


class Publisher:
    """It waits as long as the broker takes, calling `while_waiting`, which may raise.

    librdkafka does not split a batch that is too large for its topic, and a writer may have no
    right to ask for the limit. So refused records are sent again in smaller batches. That can
    reorder the records between two calls of `wait`, unless `keeps_order` makes it an error.
    """

    def __init__(
        self,
        cluster: Cluster,
        while_waiting: Callable[[], None] = lambda: None,
        keeps_order: bool = False,
    ) -> None:
        self._while_waiting, self._keeps_order = while_waiting, keeps_order
        self._config = cluster.settings.for_producer() | cluster.errors.callbacks
        self._first_batch_bytes = int(self._config.get("batch.size", _DEFAULT_BATCH_BYTES))
        self._producers = {self._first_batch_bytes: make_client(Producer, self._config)}
        self._batch_bytes: dict[str, int] = {}
        self._failures: list[_Failure] = []
        self._sent, self._last = 0, Outgoing("", None)

    def send(self, record: Outgoing) -> None:
        self._produce(record, [(record.key, record.value)])

    def send_many(
        self, topic: str, contents: Iterable[tuple[bytes, bytes]], headers: Headers
    ) -> None:
        """Send records, each given as a key and a value that are not empty."""
        self._produce(Outgoing(topic, None, None, -1, headers), contents, is_model=True)

    def _produce(
        self,
        record: Outgoing,
        contents: Iterable[tuple[bytes | None, bytes | None]],
        is_model: bool = False,
    ) -> None:
        topic, _, _, partition, headers, _ = self._last = record
        batch_bytes = self._batch_bytes.get(topic, self._first_batch_bytes)
        producer = self._producers[batch_bytes]
        produce: Callable[..., None] = producer.produce
        # The callback must not refer to self: a cycle would keep the client's threads alive.
        on_failure = partial(_note_failure, self._failures, record, is_model, batch_bytes)
        for key, value in contents:
            self._sent += 1
            if self._sent % _POLL_EVERY == 0:
                # The client keeps an acknowledged record until it is polled.
                self._serve(producer.poll, 0)
            while True:
                try:
                    # Keywords would make the call take half as long again.
                    produce(topic, value, key, partition, on_failure, None, 0, headers)
                    break
                except BufferError:
                    self._serve(producer.poll, 0.05)
                    self._handle_failures()
                    self._while_waiting()
                except KafkaException as exception:
                    refused = record._replace(key=key, value=value)
                    self._failures.append(_Failure(refused, exception.args[0], batch_bytes))
                    self._handle_failures()
                    break

    def wait(self) -> None:
        """Return once everything sent has been acknowledged."""
        while True:
            producers = list(self._producers.values())
            unacknowledged = sum(self._serve(each.flush, 0.2) for each in producers)
            if not (unacknowledged or self._failures):
                return
            self._handle_failures()
            self._while_waiting()

    def _serve(self, call: Callable[[float], int], timeout_s: float) -> int:
        """A fatal error, such as a refused producer id, is raised here and names no record."""
        try:
            return call(timeout_s)
        except KafkaException as exception:
            self._failures.insert(0, _Failure(self._last, exception.args[0], 0))
            self._handle_failures()
            raise

    def _handle_failures(self) -> None:
        failures = self._failures[:]
        self._failures.clear()
        for record, error, batch_bytes in failures:
            action = f"write to the topic {record.topic!r}"
            raise_if_lasting(error, action, "Write")
            if error.code() in _GONE:
                raise TopicDeletedError(record.topic, error.str())
            if error.code() != KafkaError.MSG_SIZE_TOO_LARGE:
                raise BrokerError(f"cannot {action}: {error.str()}")
            if self._keeps_order or not (again := self._made_to_fit(record, batch_bytes)):
                raise BrokerError(
                    f"cannot {action}: {error.str()}; raise the topic's max.message.bytes"
                )
            self.send(again)

    def _made_to_fit(self, record: Outgoing, batch_bytes: int) -> Outgoing | None:
        if record.size >= batch_bytes or batch_bytes == 1:
            # It was alone in its batch.
            return record.shrink() if record.shrink else None
        smaller = max(batch_bytes // _SHRINK_FACTOR, 1)
        if smaller not in self._producers:
            self._producers[smaller] = make_client(Producer, self._config | {"batch.size": smaller})
        self._batch_bytes[record.topic] = min(smaller, self._batch_bytes.get(record.topic, smaller))
        return record


def _note_failure(
    failures: list[_Failure],
    record: Outgoing,
    is_model: bool,
    batch_bytes: int,
    error: KafkaError,
    message: Message,
) -> None:
    if is_model:
        record = record._replace(key=message.key(), value=message.value())
    failures.append(_Failure(record, error, batch_bytes))
