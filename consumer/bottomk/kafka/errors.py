"""Kafka's errors, sorted into those that pass and those that need a person."""

import logging
import time
from typing import Any

from confluent_kafka import KafkaError

from bottomk.errors import BrokerError
from bottomk.kafka.diagnosis import Diagnosis, diagnose

log = logging.getLogger(__name__)

_DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "the topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "the group",
    # A producer that may write to no topic at all is refused an id, in the cluster's name.
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "the topic",
}
_WARN_EVERY_S = 10


class Unavailable(BrokerError):
    """A request failed in a way that may pass."""


def raise_if_lasting(error: KafkaError, action: str, operation: str = "Read") -> None:
    """`action` completes "cannot ...", and `operation` is what an ACL must allow for it."""
    if resource := _DENIED.get(error.code()):
        raise BrokerError(
            f"cannot {action}: an ACL is missing. Allow {operation} on {resource} "
            f"({error.name()}); docs/security.md lists all that is needed."
        )
    if error.fatal():
        raise BrokerError(f"cannot {action}: {error.str()}")


class ErrorListener:
    """Hears the errors of all a process's clients. A callback must not raise, so it takes notes."""

    def __init__(self, shows_client_log: bool = False) -> None:
        self._shows_client_log = shows_client_log
        self.latest: KafkaError | None = None
        self.diagnosis: Diagnosis | None = None
        self.connected = False
        self._interrupted = False
        self._warned_at = -float("inf")

    @property
    def callbacks(self) -> dict[str, Any]:
        """For a client's settings. Without a logger, librdkafka would write to stderr itself."""
        return {"error_cb": self, "logger": self}

    def __call__(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._interrupted = True
            return
        self.latest = error
        if self.connected:
            found = diagnose(error.str())
            self.warn(f"Kafka: {found.cause if found and found.is_certain else error.str()}")
        else:
            self._diagnose(error.str())

    def log(self, _level: int, _layout: str, facility: str, client: str, line: str) -> None:
        """A line of librdkafka's log, which alone tells of a broker that hangs up."""
        if self._shows_client_log:
            log.info("%s %s %s", client, facility, line, extra={"event": "client"})
        if facility == "FAIL" and not self.connected:
            self._diagnose(line.partition("]: ")[2] or line)

    def _diagnose(self, failure: str) -> None:
        if not (self.diagnosis and self.diagnosis.is_certain):
            self.diagnosis = diagnose(failure) or self.diagnosis

    def warn(self, message: str) -> None:
        if time.monotonic() - self._warned_at > _WARN_EVERY_S:
            self._warned_at = time.monotonic()
            log.warning(message)

    def note_outage(self, cause: object) -> None:
        self._interrupted = True
        self.warn(f"waiting for Kafka: {cause}")

    def take_interruption(self) -> bool:
        interrupted, self._interrupted = self._interrupted, False
        return interrupted
