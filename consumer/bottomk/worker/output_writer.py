"""Writes a worker's results to the output topic."""

from collections.abc import Iterable
from datetime import datetime

import orjson

from bottomk.app.output_records import OutputHeaders
from bottomk.counting.plan.counters import Plan
from bottomk.counting.results.records import Output, record_key
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.worker.context import Context
from bottomk.worker.result_expiry import ResultExpiry


class OutputWriter:
    def __init__(self, context: Context, plan: Plan, publisher: Publisher) -> None:
        options = context.options
        self._topic, self._stats, self._publisher = options.output, context.stats, publisher
        self._headers = OutputHeaders(options.app, context.startup.manifest, plan)
        keep_ms = options.keep_results_ms
        self._expiry = None if keep_ms is None else ResultExpiry(context, keep_ms)
        # Known only to the worker that publishes the status, which makes it the one to expire.
        self._watermark_ms: int | None = None

    def write(self, records: Iterable[Output]) -> None:
        """Return once the topic has acknowledged them."""
        self._watermark_ms, on_output = None, self._stats.on_output
        for record in records:
            value, key, headers = orjson.dumps(record), record_key(record), self._headers.of(record)
            self._publisher.send(Outgoing(self._topic, value, key, -1, headers))
            if on_output:
                on_output(record)
            if watermark := record.get("watermark"):
                self._watermark_ms = round(1000 * datetime.fromisoformat(watermark).timestamp())
        self._publisher.wait()
        if self._expiry and self._watermark_ms is not None:
            self._expiry.step(self._watermark_ms)

    def finish(self) -> None:
        if self._expiry and self._watermark_ms is not None:
            self._expiry.finish(self._watermark_ms)
