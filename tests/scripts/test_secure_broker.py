"""The secure test broker admits and refuses plain clients as the security tests assume."""

import time
from pathlib import Path

import pytest
from confluent_kafka import Consumer, KafkaError, Producer

from tests.support.certificates import Authority
from tests.support.secure_broker import MODES, SecureBroker, principal


def delivery_error(config: dict[str, str], topic: str) -> KafkaError | None:
    reports = []
    producer = Producer(config)
    producer.produce(topic, b"hello", on_delivery=lambda error, _: reports.append(error))
    producer.flush(30)
    (report,) = reports
    return report


def connection_error(config: dict[str, str]) -> KafkaError:
    errors: list[KafkaError] = []
    producer = Producer({**config, "error_cb": errors.append})
    deadline = time.monotonic() + 30
    while not errors and time.monotonic() < deadline:
        producer.poll(0.1)
    return errors[0]


@pytest.mark.parametrize("mode", MODES)
def test_a_client_needs_its_acls(secure: SecureBroker, mode: str) -> None:
    config = secure.client_config(mode)
    topic = f"{mode}-events"
    secure.create_topic(topic, partitions=1)
    assert delivery_error(config, topic).code() == KafkaError.TOPIC_AUTHORIZATION_FAILED

    secure.grant(principal(mode), "topic", topic, ["read", "write"])
    secure.grant(principal(mode), "group", f"{mode}-", ["read"], prefixed=True)
    assert delivery_error(config, topic) is None
    consumer = Consumer({**config, "group.id": f"{mode}-app", "auto.offset.reset": "earliest"})
    consumer.subscribe([topic])
    try:
        assert consumer.poll(30).value() == b"hello"
    finally:
        consumer.close()


@pytest.mark.parametrize("mode", ["plain", "scram-sha-512"])
def test_a_wrong_password_is_refused(secure: SecureBroker, mode: str) -> None:
    config = {**secure.client_config(mode), "sasl.password": "wrong"}
    assert connection_error(config).code() == KafkaError._AUTHENTICATION


def test_another_authority_is_not_trusted(secure: SecureBroker, tmp_path: Path) -> None:
    other = Authority(tmp_path, "other")
    config = {**secure.client_config("tls"), "ssl.ca.location": str(other.certificate)}
    assert "certificate verify failed" in connection_error(config).str()


def test_mutual_tls_needs_a_client_certificate(secure: SecureBroker) -> None:
    config = secure.client_config("mtls")
    del config["ssl.certificate.location"], config["ssl.key.location"]
    assert "certificate" in connection_error(config).str()
