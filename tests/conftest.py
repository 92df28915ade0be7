"""The --all option, and fixtures for the tests that need a real Kafka broker."""

import os
from collections.abc import Iterator

import pytest

from scripts.broker import Broker, unavailable_reason
from scripts.checks.requests import ProxiedBroker
from scripts.rig import App, Kafka
from scripts.rig.proxy import FaultProxy
from tests.support.secure_broker import SecureBroker


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--all", action="store_true", help="also run the tests marked as slow")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [each for each in items if not _is_slow(each)]


def _is_slow(item: pytest.Item) -> bool:
    # Every login, refusal and ACL is tried on a broker of its own.
    return "slow" in item.keywords or "secure" in getattr(item, "fixturenames", ())


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "slow: a long scenario or a full compile; see --all")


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
    # The policy concerns only topics with the name of a managed service in theirs.
    policy = {"create.topic.policy.class.name": "ManagedPolicy"}
    with ProxiedBroker(tmp_path_factory.mktemp("broker"), policy) as running:
        yield running


@pytest.fixture
def proxy(broker: ProxiedBroker) -> Iterator[FaultProxy]:
    with broker.proxy() as running:
        yield running


@pytest.fixture(scope="session")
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


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time or a random marker, and xdist needs the same ids everywhere.
    is_binary = isinstance(val, bytes) and not (val.isascii() and val.decode().isprintable())
    return argname if is_binary else None
