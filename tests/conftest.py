"""Fixtures for the tests that need a real Kafka broker."""

import os
from collections.abc import Iterator

import pytest

from scripts.broker import Broker, unavailable_reason
from scripts.rig import App, Kafka
from tests.support.secure_broker import SecureBroker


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


@pytest.fixture(scope="module")
def secure(
    kafka_available: None, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[SecureBroker]:
    with SecureBroker(tmp_path_factory.mktemp("secure")) as running:
        yield running


@pytest.fixture(scope="session")
def kafka(broker: Broker) -> Kafka:
    return Kafka(broker.bootstrap)


@pytest.fixture
def app(kafka: Kafka) -> App:
    return App(kafka)
