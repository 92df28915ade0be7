"""Running a worker from start to stop."""

import gc
import logging
import time
from contextlib import ExitStack

from bottomk.counting.plan.counters import Plan
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.publisher import Publisher
from bottomk.kafka.settings import ClientSettings
from bottomk.records.messages import MessageDecoder
from bottomk.sketch.texts import Texts
from bottomk.wall_clock import now_ms
from bottomk.worker.context import Context, Stop
from bottomk.worker.loop import Worker
from bottomk.worker.monitoring.stats import WorkerStats
from bottomk.worker.options import RunOptions
from bottomk.worker.startup import prepare
from bottomk.worker.validator import AppValidator, RestartNeeded

log = logging.getLogger(__name__)

# Every message is an object that the collector tracks. Above a batch, it seldom runs.
_GC_THRESHOLD = 100_000


def run_worker(
    settings: ClientSettings, options: RunOptions, plan: Plan, stop: Stop, stats: WorkerStats
) -> None:
    needs_timestamps = any(clock.field is None for clock in plan.clocks)
    decoder = MessageDecoder(options.formats, plan.fields, needs_timestamps)
    cluster = Cluster(settings)
    gc.set_threshold(_GC_THRESHOLD)
    # The first call of any kernel takes a second, which is better spent before joining.
    Texts.of_values([0]).keys(plan.hasher)

    def while_waiting() -> None:
        stats.heartbeat_at = time.monotonic()
        stop.raise_if_overdue()

    while not stop.requested:
        publisher = Publisher(cluster, while_waiting)
        startup = prepare(cluster, publisher, options, plan, now_ms())
        log.info("joining the app %s", options.app.id, extra={"event": "joining"})
        validator = AppValidator(cluster, options, startup)
        context = Context(cluster, options, startup, validator, stats, while_waiting)
        try:
            with ExitStack() as exits:
                worker = Worker(context, plan, decoder, publisher, exits)
                worker.run(stop)
                _log_finish(worker.began, stats)
                return
        except RestartNeeded as cause:
            stats.ready = False
            if stats.on_release:
                stats.on_release()
            log.warning("starting again: %s", cause)


def _log_finish(began: tuple[float, float] | None, stats: WorkerStats) -> None:
    now = time.monotonic(), time.process_time()
    seconds, cpu_seconds = (end - start for start, end in zip(began or now, now, strict=True))
    totals = stats.totals
    log.info(
        f"read {totals.read:,} records in {seconds:.1f} s: {totals.skipped:,} skipped, "
        f"{totals.rejected:,} rejected, {totals.late:,} late",
        extra={
            "event": "finished",
            "records": totals.read,
            "seconds": seconds,
            "cpu_seconds": cpu_seconds,
            "flushes": stats.flushes,
            "state_bytes": stats.state_bytes_written,
        },
    )
