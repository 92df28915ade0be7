"""Running a worker from start to stop."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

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
from bottomk.worker.startup.state_access import LiveState
from bottomk.worker.validator import AppValidator, RestartNeeded

log = logging.getLogger(__name__)


class Decoders:
    """Makes a plan's decoder once, so that it keeps its schemas when the worker starts again."""

    def __init__(self, options: RunOptions, plan: Plan) -> None:
        self._formats, self._made = options.formats, dict[object, MessageDecoder]()
        # A format that cannot give these fields is refused before anything is created.
        self.of(plan, False)

    def of(self, plan: Plan, legacy: bool) -> MessageDecoder:
        needs_timestamps = any(clock.field is None for clock in plan.clocks)
        if (key := (legacy, needs_timestamps, *plan.fields)) not in self._made:
            formats = replace(self._formats, legacy=legacy)
            self._made[key] = MessageDecoder(formats, plan.fields, needs_timestamps)
        return self._made[key]


def _compile(plan: Plan) -> None:
    """It comes before joining, so that no group waits for this worker or expels it."""
    warm_up(bool(plan.clocks), any(counter.span > 1 for counter in plan.counters))


def run_worker(
    settings: ClientSettings, options: RunOptions, plan: Plan, stop: Stop, stats: WorkerStats
) -> None:
    decoders, cluster = Decoders(options, plan), Cluster(settings)
    options.selection.resolve(cluster)
    _compile(plan)
    make_fetcher = choose_fetcher(cluster, options.app.count_group, options.fetcher)
    while_waiting = partial(stop.while_waiting, stats)

    def run_once(is_first: bool) -> None:
        publisher = Publisher(cluster, while_waiting)
        start = partial(
            prepare, LiveState(cluster, options.app, publisher), options, plan, not is_first
        )
        # An error at the first start may be in the settings, so only later ones wait without end.
        startup = start() if is_first else cluster.retrying(start, while_waiting)
        if startup.kept_counters:
            _compile(startup.plan)
        log.info("joining the app %s", options.app.id, extra={"event": "joining"})
        validator = AppValidator(cluster, options, startup)
        context = Context(cluster, options, startup, validator, stats, stop, make_fetcher)
        with ExitStack() as exits:
            exits.callback(stats.note_unready, "stopping or starting again")
            decoder = decoders.of(startup.plan, startup.manifest.is_legacy)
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
