"""Fixtures for the tests that need a real Kafka broker."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping

import pytest
from confluent_kafka import KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from scripts.broker import Broker, unavailable_reason


@pytest.fixture(scope="session")
def kafka_available() -> None:
    """Skip where Kafka cannot run, except in CI, where a skip would hide half the suite."""
    if reason := unavailable_reason():
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)


@pytest.fixture(scope="session")
def broker(kafka_available: None, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Broker]:
    """Shared by all tests: one that stops or kills a broker starts its own."""
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def new_topic(broker: Broker) -> Callable[..., str]:
    """Creates a topic with a fresh name, and returns the name once every partition is served."""
    admin = AdminClient({"bootstrap.servers": broker.bootstrap})

    def create(partitions: int = 4, config: Mapping[str, str] | None = None) -> str:
        name = f"topic-{uuid.uuid4().hex[:12]}"
        admin.create_topics([NewTopic(name, partitions, config=dict(config or {}))])[name].result()
        ends = {TopicPartition(name, index): OffsetSpec.latest() for index in range(partitions)}
        deadline = time.monotonic() + 30
        while True:
            try:
                for answer in admin.list_offsets(ends).values():
                    answer.result()
                return name
            except KafkaException:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    return create
