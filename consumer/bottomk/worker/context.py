"""What the parts of a worker share."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from bottomk.errors import BrokerError
from bottomk.kafka.cluster import Cluster
from bottomk.worker.monitoring.stats import WorkerStats
from bottomk.worker.options import RunOptions
from bottomk.worker.startup import StartupState
from bottomk.worker.validator import AppValidator

_STOP_WITHIN_S = 20


class Stop:
    """A request to stop. A signal handler may make it, and may do nothing more."""

    def __init__(self) -> None:
        self._requested_at: float | None = None

    def request(self, *_: object) -> None:
        self._requested_at = self._requested_at or time.monotonic()

    @property
    def requested(self) -> bool:
        return self._requested_at is not None

    def raise_if_overdue(self) -> None:
        if self._requested_at and time.monotonic() - self._requested_at > _STOP_WITHIN_S:
            raise BrokerError(
                "stopping without Kafka's acknowledgement. Nothing is lost: the records since the "
                "last commit will be read again."
            )


@dataclass(frozen=True)
class Context:
    cluster: Cluster
    options: RunOptions
    startup: StartupState
    validator: AppValidator
    stats: WorkerStats
    while_waiting: Callable[[], None]
