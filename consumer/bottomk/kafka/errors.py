"""Kafka's errors, sorted into those that may pass and those that need a person."""

import logging
import time
from typing import Any

from confluent_kafka import KafkaError

from bottomk.errors import BrokerError
from bottomk.kafka.diagnosis import Diagnosis, diagnose

log = logging.getLogger(__name__)

# A consumer reports one of these and then stops fetching from the partition.
OFFSET_GONE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)
# A consumer reports one of these for a damaged batch. The last is the broker's own finding.
UNDECODABLE = (
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.INVALID_MSG,
)
_DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "the topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "the group",
    # A producer that may write to no topic at all is refused an id, in the cluster's name.
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "the topic",
}
_REMEDIES = {
    KafkaError.INVALID_SESSION_TIMEOUT: "set session.timeout.ms within the broker's limits",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "another program uses this group; change --app-id",
    KafkaError.OFFSET_METADATA_TOO_LARGE: "raise the broker's offset.metadata.max.bytes",
    KafkaError.INVALID_COMMIT_OFFSET_SIZE: "raise max.message.bytes of __consumer_offsets",
}
_WARN_EVERY_S = 10


class Unavailable(BrokerError):
    """A request failed, or its answer was incomplete. The same request may work later."""


class Denied(BrokerError):
    """An ACL is missing."""


def raise_if_lasting(error: KafkaError, action: str, operation: str = "Read") -> None:
    """`action` completes "cannot ...", and `operation` is what an ACL must allow for it."""
    if resource := _DENIED.get(error.code()):
        if error.code() == KafkaError.CLUSTER_AUTHORIZATION_FAILED and operation == "Write":
            resource += ", and with Amazon MSK's IAM, WriteDataIdempotently on the cluster"
        raise Denied(
            f"cannot {action}: an ACL is missing. Allow {operation} on {resource} "
            f"({error.name()}); docs/security.md lists all that is needed."
        )
    if remedy := _REMEDIES.get(error.code()):
        raise BrokerError(f"cannot {action}: {error.str()}; {remedy}")
    if _is_fatal(error):
        is_static = "instance" in error.str().lower()
        remedy = "; give each worker its own group.instance.id" if is_static else ""
        raise BrokerError(f"cannot {action}: {error.str()}{remedy}")


def failure(error: KafkaError, action: str, operation: str = "Read") -> Unavailable:
    """The exception to raise for a failed request, unless this raises a lasting one itself."""
    raise_if_lasting(error, action, operation)
    return Unavailable(f"cannot {action}: {error.str()}")


def _is_fatal(error: KafkaError) -> bool:
    # A consumer's fatal error has this code, but not the flag.
    return bool(error.fatal()) or error.code() == KafkaError._FATAL


class ErrorListener:
    """Receives the errors of all a process's clients. A callback must not raise, so it records."""

    def __init__(self, shows_client_log: bool = False) -> None:
        self._shows_client_log = shows_client_log
        self.latest: str | None = None
        self.diagnosis: Diagnosis | None = None
        self.connected = False
        self._interrupted = False
        self._warned_at = -float("inf")

    @property
    def callbacks(self) -> dict[str, Any]:
        """For a client's settings. Without a logger, librdkafka would write to stderr itself."""
        return {"error_cb": self, "logger": self}

    def __call__(self, error: KafkaError) -> None:
        self.note_error(error.code(), error.str())

    def note_error(self, code: int, text: str) -> None:
        if code == KafkaError._ALL_BROKERS_DOWN:
            self._interrupted = True
            return
        self.latest = text
        if self.connected:
            found = diagnose(text)
            self.warn(f"Kafka: {found.cause if found and found.is_certain else text}")
        else:
            self._diagnose(text)

    def log(self, _level: int, _layout: str, facility: str, client: str, line: str) -> None:
        """Takes a line of librdkafka's log, the only place that reports a broker hanging up."""
        if self._shows_client_log:
            log.info("%s %s %s", client, facility, line, extra={"event": "client"})
        if facility == "FAIL" and not self.connected:
            self._diagnose(line.partition("]: ")[2] or line)

    def _diagnose(self, text: str) -> None:
        if not (self.diagnosis and self.diagnosis.is_certain):
            self.diagnosis = diagnose(text) or self.diagnosis

    def warn(self, message: str) -> None:
        if time.monotonic() - self._warned_at > _WARN_EVERY_S:
            self._warned_at = time.monotonic()
            log.warning(message)

    def note_outage(self, cause: object) -> None:
        self._interrupted = True
        self.warn(f"waiting for Kafka: {cause}")

    def take_interruption(self) -> bool:
        """Whether Kafka has been unavailable since this was last asked."""
        interrupted, self._interrupted = self._interrupted, False
        return interrupted
