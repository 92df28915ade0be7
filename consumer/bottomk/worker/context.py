"""What the parts of a worker share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from bottomk.app.names import RunOptions
from bottomk.counting.stages.effects import Output
from bottomk.counting.state.progress import Totals
from bottomk.errors import BrokerError
from bottomk.kafka.cluster import Cluster
from bottomk.worker.startup import Footing
from bottomk.worker.validator import Surveyor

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


@dataclass
class Vitals:
    """Written by the loop, and safe to read from another thread."""

    # When the loop last moved, or last checked on something that it is waiting for.
    beat_at: float = field(default_factory=time.monotonic)
    # In both groups, with every state partition of ours read to its end.
    ready: bool = False
    # Since the process began, committed or not.
    totals: Totals = field(default_factory=Totals)
    lag: int = 0
    cells: dict[str, int] = field(default_factory=dict)
    flushes: int = 0
    flush_seconds: float = 0.0
    flushed_at_ms: int = 0
    state_bytes_written: int = 0
    restore_seconds: float = 0.0
    # Called with each record as it is published.
    on_output: Callable[[Output], None] | None = None
    # Called when earlier records may be another worker's to update. Ours are then published again.
    on_release: Callable[[], None] | None = None


@dataclass(frozen=True)
class Context:
    cluster: Cluster
    options: RunOptions
    footing: Footing
    surveyor: Surveyor
    vitals: Vitals
    while_waiting: Callable[[], None]
