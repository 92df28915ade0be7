"""--keep-results: deleting the results of old windows from the output topic."""

import logging
import time
from concurrent.futures import Future
from datetime import datetime
from threading import Thread

from bottomk.app.output_records import Origin
from bottomk.app.output_topic import delete_results, find_results
from bottomk.kafka.errors import Unavailable
from bottomk.kafka.publisher import Publisher
from bottomk.worker.context import Context

log = logging.getLogger(__name__)

_LONGEST_PAUSE_S = 3600


class ResultExpiry:
    """Old keys are no longer in the state, so it reads them from the output topic, in a thread."""

    def __init__(self, context: Context, keep_ms: int) -> None:
        self._context, self._keep_ms = context, keep_ms
        self._pause_s = min(keep_ms / 10_000, _LONGEST_PAUSE_S)
        self._began_at = -float("inf")
        self._expired_to_ms: int | None = None
        self._running: Future[None] | None = None

    def step(self, watermark_ms: int) -> None:
        """Begin a pass over the topic if one is due. Raises what the last pass raised."""
        if self._running and not self._running.done():
            return
        self._collect()
        is_due = time.monotonic() - self._began_at >= self._pause_s
        if is_due and watermark_ms != self._expired_to_ms:
            self._began_at, self._running = time.monotonic(), Future()
            Thread(target=self._run, args=(watermark_ms, self._running), daemon=True).start()

    def finish(self, watermark_ms: int) -> None:
        """Make a last pass, and wait for it."""
        self._collect()
        self._context.cluster.retrying(lambda: self._expire(watermark_ms))

    def _collect(self) -> None:
        running, self._running = self._running, None
        try:
            if running:
                running.result()
        except Unavailable as outage:
            self._context.cluster.errors.warn(f"old results are not deleted yet: {outage}")

    def _run(self, watermark_ms: int, outcome: Future[None]) -> None:
        try:
            self._expire(watermark_ms)
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    def _expire(self, watermark_ms: int) -> None:
        cluster, options = self._context.cluster, self._context.options
        oldest_kept_s = (watermark_ms - self._keep_ms) / 1000

        def is_expired(origin: Origin) -> bool:
            end = origin.window_end
            return origin.is_final and bool(end) and _seconds(end or "") <= oldest_kept_s

        apps, found = find_results(cluster, options.output, options.app, is_expired)
        if ours := [each for each in found if apps.owner(each.origin) == options.app.id]:
            publisher = Publisher(cluster, self._context.stop.raise_if_overdue)
            delete_results(publisher, options.output, options.app, ours)
            log.debug("deleted %d old results", len(ours))
        self._expired_to_ms = watermark_ms


def _seconds(iso_time: str) -> float:
    try:
        return datetime.fromisoformat(iso_time).timestamp()
    except ValueError:
        return float("inf")
