"""A worker's stats as Prometheus metrics. Their names are a promise, listed in the docs."""

import time
from collections.abc import Iterator
from datetime import datetime

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from bottomk.counting.results.records import Output
from bottomk.worker.monitoring.estimates import Estimates, plain_label
from bottomk.worker.monitoring.stats import WorkerStats

# Long enough to compile the kernels at a first start, and for a request to time out.
STALLED_AFTER_S = 120


class Metrics(Collector):
    """Reads only what the loop has written down, since a Kafka client's calls would block it."""

    def __init__(self, stats: WorkerStats) -> None:
        self._stats, self._estimates = stats, Estimates()
        self._incomplete = False
        self._watermark: str | None = None
        stats.on_output, stats.on_release = self._note, self._forget
        stats.on_closed = self._estimates.expire

    @property
    def is_healthy(self) -> bool:
        return time.monotonic() - self._stats.heartbeat_at < STALLED_AFTER_S

    @property
    def unready_because(self) -> str | None:
        return self._stats.unready_because

    def _note(self, record: Output) -> None:
        self._incomplete |= "incomplete" in record
        if record["type"] == "distinct":
            self._estimates.add(record)
        elif record["type"] == "status":
            self._watermark = record["watermark"]

    def _forget(self) -> None:
        self._estimates.clear()
        self._watermark = None

    def collect(self) -> Iterator[Metric]:
        yield from self._records()
        yield from self._work()
        yield from self._results()

    def _records(self) -> Iterator[Metric]:
        totals = self._stats.totals
        for name, meaning, count in (
            ("read", "Input records read.", totals.read),
            ("skipped", "Records with no key.", totals.skipped),
            ("rejected", "Records that could not be counted.", totals.rejected),
            ("late", "Records that revised a closed window.", totals.late),
            ("dropped", "Records that came too late even for that.", totals.dropped),
        ):
            yield CounterMetricFamily(f"bottomk_records_{name}", meaning, count)
        yield GaugeMetricFamily("bottomk_lag_records", "Records yet to read.", self._stats.lag)

    def _work(self) -> Iterator[Metric]:
        stats = self._stats
        yield GaugeMetricFamily("bottomk_ready", "1 when /readyz passes.", not self.unready_because)
        yield GaugeMetricFamily("bottomk_healthy", "1 when /healthz passes.", self.is_healthy)
        yield SummaryMetricFamily(
            "bottomk_flush_seconds",
            "Time to store state and commit offsets.",
            stats.flushes,
            stats.flush_seconds,
        )
        yield GaugeMetricFamily(
            "bottomk_last_flush_timestamp_seconds",
            "When a flush last succeeded.",
            stats.flushed_at_ms / 1000,
        )
        yield GaugeMetricFamily(
            "bottomk_restore_seconds", "Time that the last restore took.", stats.restore_seconds
        )
        yield CounterMetricFamily(
            "bottomk_state_written_bytes", "Written to the state topic.", stats.state_bytes_written
        )
        cells = GaugeMetricFamily("bottomk_cells", "Sketches held.", labels=["counter"])
        for name, count in stats.cells.items():
            cells.add_metric([plain_label(name)], count)
        yield cells

    def _results(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "bottomk_incomplete", "1 when output is marked incomplete.", self._incomplete
        )
        watermark = GaugeMetricFamily(
            "bottomk_watermark_timestamp_seconds", "The event time that all partitions have passed."
        )
        if passed := self._watermark:
            watermark.add_metric([], datetime.fromisoformat(passed).timestamp())
        estimates = GaugeMetricFamily(
            "bottomk_distinct_keys", "The current estimate.", labels=["counter", "window", "group"]
        )
        capped = GaugeMetricFamily(
            "bottomk_groups_capped",
            "1 when bottomk_distinct_keys leaves groups out.",
            labels=["counter", "window"],
        )
        for series, newest in self._estimates.copy().items():
            labels = [plain_label(series.counter), series.window]
            capped.add_metric(labels, newest.is_capped)
            for group, estimate in newest.by_group.items():
                estimates.add_metric([*labels, group], estimate)
        yield from (watermark, estimates, capped)
