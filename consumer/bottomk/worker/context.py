"""What the parts of a worker share."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from bottomk.errors import BrokerError
from bottomk.kafka.cluster import Answer, Cluster
from bottomk.kafka.fetching.choice import MakeFetcher
from bottomk.worker.monitoring.stats import WorkerStats
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.prepare import StartupState
from bottomk.worker.validator import AppValidator

_STOP_WITHIN_S = 20


class Stop:
    """A flag that asks the worker to stop. Setting it is all that a signal handler may do."""

    def __init__(self) -> None:
        self._requested_at: float | None = None

    def request(self, *_: object) -> None:
        self._requested_at = self._requested_at or time.monotonic()

    @property
    def requested(self) -> bool:
        return self._requested_at is not None

    def while_waiting(self, stats: WorkerStats) -> None:
        """Waiting for Kafka is healthy, since a restart would not help."""
        stats.heartbeat_at = time.monotonic()
        self.raise_if_overdue()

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
    stop: Stop
    make_fetcher: MakeFetcher

    def while_waiting(self) -> None:
        self.stop.while_waiting(self.stats)

    def retrying(self, request: Callable[[], Answer]) -> Answer:
        """Repeat a request for as long as Kafka is unavailable."""
        return self.cluster.retrying(request, self.while_waiting)
