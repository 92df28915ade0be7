"""The benchmark's broker: fills input topics, and reads back what a contender left."""

import itertools
import os
from datetime import datetime

import orjson
from confluent_kafka import KafkaError, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from scripts.broker import Broker

from .child import BenchmarkError
from .contenders.job import read_to_end
from .traffic import Cell, Traffic


class Cluster:
    def __init__(self, broker: Broker) -> None:
        self.bootstrap = broker.bootstrap
        self._client = {"bootstrap.servers": broker.bootstrap}
        self._data = broker.directory / "data"
        self._inputs: dict[Traffic, str] = {}
        self._serial = itertools.count()

    def new_name(self, prefix: str) -> str:
        return f"{prefix}{next(self._serial)}"

    def new_topic(self, prefix: str, partitions: int) -> str:
        name = self.new_name(prefix)
        admin = AdminClient(self._client)
        admin.create_topics([NewTopic(name, partitions, config={"retention.ms": "-1"})])[
            name
        ].result()
        while name not in admin.list_topics(timeout=30).topics:
            admin.poll(0.02)
        return name

    def topic_with(self, traffic: Traffic) -> str:
        """Filled on first use, and shared by every later run."""
        if traffic not in self._inputs:
            self._inputs[traffic] = topic = self.new_topic("input", traffic.partitions)
            self._fill(topic, traffic)
        return self._inputs[traffic]

    def _fill(self, topic: str, traffic: Traffic) -> None:
        failures: list[KafkaError] = []
        producer = Producer(
            {
                **self._client,
                "enable.idempotence": True,
                "log_level": 3,  # A new broker draws a warning while it loads producer ids.
                "linger.ms": 50,
                "batch.size": 256 << 10,
                "queue.buffering.max.kbytes": 128 << 10,
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: failures.append(error),
            }
        )
        producer.list_topics(topic, timeout=30)
        partitions = itertools.cycle(range(traffic.partitions))
        for (value, timestamp), partition in zip(traffic.records(), partitions, strict=False):
            while True:
                try:
                    producer.produce(topic, value, partition=partition, timestamp=timestamp)
                    break
                except BufferError:
                    producer.poll(0.01)
        producer.flush()
        if failures:
            raise BenchmarkError(f"could not fill {topic}: {failures[0]}")
        # Otherwise the kernel would write these pages out during someone's turn.
        for segment in self._data.glob(f"{topic}-*/*.log"):
            with segment.open("rb") as file:
                os.fsync(file.fileno())

    def estimates(self, output: str) -> dict[Cell, float]:
        """The last estimate of each cell, from an output topic with one partition."""
        latest = {}
        for _, value in read_to_end(self.bootstrap, output):
            result = orjson.loads(value)
            # Pathway also sends the figure that a new one replaces, with a negative `diff`.
            if result.get("type") == "distinct" and result.get("diff", 1) > 0:
                window = result["window"]
                start = datetime.fromisoformat(window["start"]).timestamp() if window else 0
                latest["".join(result["group"].values()), round(start * 1000)] = result["estimate"]
        return latest

    def state_bytes(self, app_id: str) -> int:
        """All that an app wrote to its own topics, before any compaction."""
        return sum(segment.stat().st_size for segment in self._data.glob(f"{app_id}-*/*.log"))
