"""Making topics, filling them and reading them back."""

import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.scanning import from_beginning, read_to_end
from bottomk.kafka.settings import ClientSettings


class Record(NamedTuple):
    """To produce. A value that is not bytes or None goes as JSON."""

    value: Any
    key: bytes | None = None
    partition: int = -1
    timestamp: int = 0
    headers: list[tuple[str, bytes]] | None = None


class Kafka:
    def __init__(self, bootstrap: str, properties: Mapping[str, str] | None = None) -> None:
        self.bootstrap = bootstrap
        self.cluster = Cluster(ClientSettings(bootstrap, properties or {}))
        self.config = {"bootstrap.servers": bootstrap, "log_level": "0", **(properties or {})}
        self.admin = AdminClient(self.config)

    def new_topic(self, partitions: int = 4, config: Mapping[str, str] | None = None) -> str:
        name = f"topic-{uuid.uuid4().hex[:12]}"
        # Replayed history carries old timestamps, which retention by time would delete.
        self.cluster.ensure(name, partitions, {"retention.ms": "-1", **(config or {})})
        return name

    def configure(self, topic: str, config: Mapping[str, str]) -> None:
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()

    def produce(self, topic: str, records: Iterable[Any]) -> None:
        """Each is a Record or a value. Values take turns on the partitions."""
        partitions, failures = self.cluster.require([topic])[topic].partitions, list[KafkaError]()
        settings = {
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _message: failures.append(error),
        }
        producer = Producer(self.config | settings)
        producer.list_topics(topic, 30)
        for number, given in enumerate(records):
            fields = (given if isinstance(given, Record) else Record(given))._asdict()
            if not isinstance(fields["value"], bytes | None):
                fields["value"] = json.dumps(fields["value"]).encode()
            if fields["partition"] < 0:
                fields["partition"] = number % partitions
            while True:
                try:
                    producer.produce(topic, **fields)
                    break
                except BufferError:
                    producer.poll(0.05)
        if producer.flush(120) or failures:
            raise RuntimeError(f"could not produce to {topic}: {failures[:1] or 'timed out'}")

    def commit(self, group: str, offsets: list[TopicPartition]) -> None:
        """As an operator's tool does, from outside the group."""
        # Until the group's coordinator is known, a commit is refused.
        self.cluster.retrying(lambda: self.cluster.commits(group, [(offsets[0].topic, 0)]))
        with closing(Consumer(self.config | {"group.id": group})) as consumer:
            consumer.commit(offsets=offsets, asynchronous=False)

    def read(self, topic: str) -> Iterator[Message]:
        """What the topic holds now."""
        return iter(self.cluster.retrying(lambda: list(self._read(topic))))

    def _read(self, topic: str) -> Iterator[Message]:
        if found := self.cluster.describe([topic]):
            offsets = from_beginning(range(found[topic].partitions))
            yield from read_to_end(self.cluster, topic, offsets, "rig")
