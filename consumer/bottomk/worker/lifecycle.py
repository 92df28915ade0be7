"""Running a worker from start to stop."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages.warm_up import warm_up
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.fetching.choice import choose_fetcher
from bottomk.kafka.publisher import Publisher
from bottomk.kafka.settings import ClientSettings
from bottomk.records.messages import MessageDecoder
from bottomk.worker.context import Context, Stop
from bottomk.worker.loop import Worker
from bottomk.worker.monitoring.stats import WorkerStats
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.prepare import prepare
from bottomk.worker.validator import AppValidator, RestartNeeded

log = logging.getLogger(__name__)


def run_worker(
    settings: ClientSettings, options: RunOptions, plan: Plan, stop: Stop, stats: WorkerStats
) -> None:
    needs_timestamps = any(clock.field is None for clock in plan.clocks)

    @cache
    def decoder_for(legacy: bool, *fields: Any) -> MessageDecoder:
        return MessageDecoder(replace(options.formats, legacy=legacy), fields, needs_timestamps)

    # A format that cannot give these fields is refused before anything is created.
    decoder_for(False, *plan.fields)
    cluster = Cluster(settings)
    options.selection.resolve(cluster)
    # Compiling comes before joining, so that no group waits for this worker or expels it.
    warm_up(bool(plan.clocks), any(counter.span > 1 for counter in plan.counters))
    make_fetcher = choose_fetcher(cluster, options.app.count_group, options.fetcher)
    while_waiting = partial(stop.while_waiting, stats)

    def run_once(is_first: bool) -> None:
        publisher = Publisher(cluster, while_waiting)
        start = partial(prepare, cluster, publisher, options, plan, not is_first)
        # An error at the first start may be in the settings, so only later ones wait without end.
        startup = start() if is_first else cluster.retrying(start, while_waiting)
        log.info("joining the app %s", options.app.id, extra={"event": "joining"})
        validator = AppValidator(cluster, options, startup)
        context = Context(cluster, options, startup, validator, stats, stop, make_fetcher)
        with ExitStack() as exits:
            exits.callback(stats.note_unready, "stopping or starting again")
            decoder = decoder_for(startup.manifest.is_legacy, *startup.plan.fields)
            worker = Worker(context, startup.plan, decoder, publisher, exits)
            worker.run()
            _log_finish(worker.began, stats)

    is_first = True
    while not stop.requested:
        try:
            run_once(is_first)
            break
        except RestartNeeded as cause:
            is_first = False
            if stats.on_release:
                stats.on_release()
            log.warning("starting again: %s", cause)


def _log_finish(began: tuple[float, float] | None, stats: WorkerStats) -> None:
    now = time.monotonic(), time.process_time()
    seconds, cpu_seconds = (end - start for start, end in zip(began or now, now, strict=True))
    totals = stats.totals
    log.info(
        f"read {totals.read:,} records in {seconds:.1f} s: {totals.skipped:,} skipped, "
        f"{totals.rejected:,} rejected, {totals.late:,} late, {totals.dropped:,} dropped",
        extra={
            "event": "finished",
            "records": totals.read,
            "seconds": seconds,
            "cpu_seconds": cpu_seconds,
            "flushes": stats.flushes,
            "state_bytes": stats.state_bytes_written,
        },
    )
