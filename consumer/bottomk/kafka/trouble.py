"""Kafka's errors, sorted into those that pass and those that need a person."""

import logging
import time

from confluent_kafka import KafkaError

from ..errors import BrokerError

log = logging.getLogger(__name__)

_DENIED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
}
_WARN_EVERY_S = 10


class Unavailable(BrokerError):
    """A request failed in a way that may pass."""


def raise_if_lasting(error: KafkaError, action: str) -> None:
    """`action` completes "cannot ..."."""
    if error.code() in _DENIED:
        raise BrokerError(f"cannot {action}: an ACL is missing ({error.name()})")
    if error.fatal():
        raise BrokerError(f"cannot {action}: {error.str()}")


def refusal(error: KafkaError) -> str | None:
    """Why a connection failed, if trying again cannot help."""
    if error.code() == KafkaError._AUTHENTICATION:
        return f"the broker refused the credentials; check the sasl.* settings ({error.str()})"
    if error.code() == KafkaError._SSL:
        return f"the TLS handshake failed; check the ssl.* settings ({error.str()})"
    return None


class Trouble:
    """Hears the errors of all a process's clients. A callback must not raise, so it takes notes."""

    def __init__(self) -> None:
        self.latest: KafkaError | None = None
        self.refusal: str | None = None
        self.connected = False
        self._interrupted = False
        self._warned_at = -float("inf")

    def __call__(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._interrupted = True
            return
        self.latest, self.refusal = error, self.refusal or refusal(error)
        if self.connected:
            self.warn(f"Kafka: {error.str()}")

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
