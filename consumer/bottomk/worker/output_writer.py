"""Writes a worker's results to the output topic."""

import logging
from datetime import datetime
from functools import partial

from bottomk.app.output_records import OutputHeaders
from bottomk.counting.plan.counters import Plan
from bottomk.counting.results.batches import Batch, Results
from bottomk.counting.results.records import Output, with_smaller_sketch
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.worker.context import Context
from bottomk.worker.result_expiry import ResultExpiry
from bottomk.worker.startup.output_check import SplitOutputCheck

log = logging.getLogger(__name__)


class OutputWriter:
    def __init__(self, context: Context, plan: Plan, publisher: Publisher) -> None:
        options = context.options
        self._topic, self._stats, self._publisher = options.output, context.stats, publisher
        self._headers = OutputHeaders(options.app, context.startup.manifest, plan)
        keep_ms = options.keep_results_ms
        self._expiry = None if keep_ms is None else ResultExpiry(context, keep_ms)
        # Known only to the worker that publishes the status, which makes it the one to expire.
        self._watermark_ms: int | None = None
        self._has_trimmed = False
        partitions = context.startup.manifest.cell_partitions
        self._split_check = SplitOutputCheck(context.cluster, options, partitions)
        # This worker's first commit may replace the last trace of another.
        self._split_check.step()
        for counter in plan.counters:
            if counter.emits_sketch and counter.published and not counter.calendar:
                log.warning(
                    "the counter %r has no windows, so no record is final and none gets a sketch; "
                    "use `bottomk query export`",
                    counter.name,
                    extra={"event": "no_sketch"},
                )

    def write(self, results: Results) -> None:
        """Return once the topic has acknowledged them."""
        self._watermark_ms, on_output = None, self._stats.on_output
        for batch in (each for each in results.batches if each.choices):
            self._send(batch)
            if on_output:
                for record in batch.records():
                    on_output(record)
            if watermark := batch.forms[0].get("watermark"):
                self._watermark_ms = round(1000 * datetime.fromisoformat(watermark).timestamp())
        self._publisher.wait()
        self._split_check.step()
        if self._expiry and self._watermark_ms is not None:
            self._expiry.step(self._watermark_ms)

    def _send(self, batch: Batch) -> None:
        if "sketch" in batch.forms[0]:
            for record in batch.records():
                self._publisher.send(self._with_sketch(record))
        else:
            headers = self._headers.of(batch.forms[0])
            self._publisher.send_many(self._topic, batch.encoded(), headers)

    def _with_sketch(self, record: Output) -> Outgoing:
        [(key, value)], shrink = Batch.of(record).encoded(), partial(self._shrunk, record)
        return Outgoing(self._topic, value, key, -1, self._headers.of(record), shrink)

    def _shrunk(self, record: Output) -> Outgoing | None:
        if not (smaller := with_smaller_sketch(record)):
            return None
        if not self._has_trimmed:
            self._has_trimmed = True
            log.warning(
                "a sketch is too large for a record in %r, so it is trimmed and less exact than "
                "the estimate; raise the topic's max.message.bytes",
                self._topic,
                extra={"event": "sketch_trimmed"},
            )
        return self._with_sketch(smaller)

    def finish(self) -> None:
        if self._expiry and self._watermark_ms is not None:
            self._expiry.finish(self._watermark_ms)
