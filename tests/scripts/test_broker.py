"""The test broker has the properties that other tests lean on."""

import time
from pathlib import Path

import pytest
from confluent_kafka import Consumer, KafkaError, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from scripts.broker import Broker, BrokerError
from scripts.rig import Kafka


def read_to_end(broker: Broker, topic: str, protocol: str = "classic") -> list[bytes]:
    consumer = Consumer(
        {
            "bootstrap.servers": broker.bootstrap,
            "group.id": topic,
            "group.protocol": protocol,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": True,
        }
    )
    consumer.subscribe([topic])
    values = []
    deadline = time.monotonic() + 60
    try:
        while time.monotonic() < deadline:
            if (message := consumer.poll(0.1)) is None:
                continue
            if message.error() is None:
                values.append(message.value())
            elif message.error().code() == KafkaError._PARTITION_EOF:
                return values
        pytest.fail(f"the end of {topic} was not reached")
    finally:
        consumer.close()


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_group_reads_only_committed_transactions(
    broker: Broker, kafka: Kafka, protocol: str
) -> None:
    topic = kafka.new_topic(partitions=1)
    producer = Producer({"bootstrap.servers": broker.bootstrap, "transactional.id": topic})
    producer.init_transactions(60)
    for value, end in (b"no", producer.abort_transaction), (b"yes", producer.commit_transaction):
        producer.begin_transaction()
        producer.produce(topic, value)
        producer.flush()
        end()
    producer.begin_transaction()  # Its record is accepted only once the last marker is written.
    producer.produce(topic, b"open")
    producer.flush()
    assert read_to_end(broker, topic, protocol) == [b"yes"]


@pytest.mark.usefixtures("kafka_available")
@pytest.mark.slow
def test_records_survive_a_kill(tmp_path: Path) -> None:
    with Broker(tmp_path) as broker:
        client = {"bootstrap.servers": broker.bootstrap}
        admin = AdminClient(client)
        admin.create_topics([NewTopic("kept", 1)])["kept"].result()
        producer = Producer(client)
        producer.produce("kept", b"from 2013", timestamp=1_357_000_000_000)
        producer.flush()
        del admin, producer
        broker.kill()
        broker.start()
        assert read_to_end(broker, "kept") == [b"from 2013"]


def test_a_port_in_use_is_reported(broker: Broker, tmp_path: Path) -> None:
    with pytest.raises(BrokerError, match="Address already in use"):
        Broker(tmp_path, port=broker.port).start()
