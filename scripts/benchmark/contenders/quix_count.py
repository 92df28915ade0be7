"""Quix Streams with DataSketches.

Quix's own state store would serialise a sketch for every record. A sink keeps them in memory
instead, and at each checkpoint, before offsets are committed, writes the changed ones to a
compacted topic that it reads back on start. That survives a crash, though only for one worker.
"""

import gc
from collections import defaultdict, deque
from datetime import UTC, datetime
from typing import Any

import orjson
from confluent_kafka import KafkaError, KafkaException
from datasketches import compact_theta_sketch, theta_union, update_theta_sketch
from quixstreams import Application
from quixstreams.models import TopicConfig
from quixstreams.sinks import BaseSink

from .job import FAST_FETCH, Job, Stopwatch, read_to_end

_LG_K = 16

Cell = tuple[str, int]


class SketchSink(BaseSink):
    def __init__(self, app: Application, job: Job) -> None:
        super().__init__()
        self._app, self._job = app, job
        self._producer = app.get_producer()
        compacted = TopicConfig(1, 1, extra_config={"cleanup.policy": "compact"})
        self._state_topic = app.topic(f"{job.app_id}-state", config=compacted).name
        self._stored: dict[Cell, Any] = {}
        self._fresh: dict[Cell, Any] = defaultdict(lambda: update_theta_sketch(_LG_K))
        self._packed, self._group_by = job.format == "u64", job.group_by
        self._window_ms, self._left = job.window_ms, job.records
        self._watch: Stopwatch | None = None

    def setup(self) -> None:
        self._producer.poll(0)  # It connects on first use, which is start-up and not to be timed.
        for key, value in read_to_end(self._job.bootstrap, self._state_topic):
            group, start = orjson.loads(key)
            self._stored[group, start] = compact_theta_sketch.deserialize(value)

    def add(
        self,
        value: Any,
        key: Any,
        timestamp: int,
        headers: Any,
        topic: str,
        partition: int,
        offset: int,
    ) -> None:
        if self._watch is None:
            self._watch = Stopwatch()
        if self._packed:
            deque(map(self._fresh["", 0].update, memoryview(value).cast("q")), maxlen=0)
        else:
            group = value[self._group_by] if self._group_by else ""
            start = timestamp - timestamp % self._window_ms if self._window_ms else 0
            self._fresh[group, start].update(value["user"])
        self._left -= 1
        if not self._left:
            self._app.stop()

    def flush(self) -> None:
        errors: list[KafkaError | None] = []

        def send(topic: str, cell: Cell, value: bytes) -> None:
            self._producer.produce(
                topic, value, orjson.dumps(cell), on_delivery=lambda error, _: errors.append(error)
            )

        for cell, fresh in self._fresh.items():
            union = theta_union(_LG_K)
            union.update(fresh)
            if cell in self._stored:
                union.update(self._stored[cell])
            self._stored[cell] = sketch = union.get_result()
            send(self._state_topic, cell, sketch.serialize())
            send(self._job.output, cell, self._result(cell, sketch.get_estimate()))
        self._fresh.clear()
        self._producer.flush()
        if failure := next(filter(None, errors), None):
            raise KafkaException(failure)
        if self._watch and not self._left:
            self._watch.report(self._job.records)

    def _result(self, cell: Cell, estimate: float) -> bytes:
        group, start = cell
        window = {"start": datetime.fromtimestamp(start / 1000, UTC)}
        return orjson.dumps(
            {
                "type": "distinct",
                "group": {self._group_by: group} if self._group_by else {},
                "window": window if self._window_ms else None,
                "estimate": round(estimate),
            }
        )


def main(job: Job) -> None:
    app = Application(
        job.bootstrap,
        consumer_group=job.app_id,
        auto_offset_reset="earliest",
        consumer_extra_config=FAST_FETCH,
        loglevel="WARNING",
    )
    topic = app.topic(job.topic, value_deserializer="bytes" if job.format == "u64" else "json")
    app.dataframe(topic).sink(SketchSink(app, job))
    gc.disable()
    app.run()


if __name__ == "__main__":
    main(Job.from_command_line())
