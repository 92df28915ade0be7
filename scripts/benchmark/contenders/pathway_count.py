"""Pathway with its HyperLogLog reducer, on `PATHWAY_THREADS` threads.

It reads in static mode, which ends with the topic, and is spared persistence, so it would not
survive a crash. Its sketches have 2^14 buckets: the default of 2^12 is too coarse for the check.
"""

from datetime import UTC, datetime

import numpy as np
import pathway as pw

from .job import FAST_FETCH, Job, Stopwatch

_PRECISION = 14


def _events(job: Job) -> pw.Table:
    settings = {
        "bootstrap.servers": job.bootstrap,
        "group.id": job.app_id,
        "auto.offset.reset": "earliest",
        **{name: str(value) for name, value in FAST_FETCH.items()},
    }
    if job.format == "u64":
        records = pw.io.kafka.read(settings, job.topic, mode="static", autogenerate_key=True)
        return records.select(user=_unpacked(pw.this.data)).flatten(pw.this.user)
    fields: dict[str, type] = {"user": str}
    if job.group_by:
        fields[job.group_by] = str
    if job.window_ms:
        fields["ts"] = int
    schema = pw.schema_from_types(**fields)
    return pw.io.kafka.read(settings, job.topic, mode="static", format="json", schema=schema)


@pw.udf(deterministic=True)
def _unpacked(value: bytes) -> list[int]:
    return np.frombuffer(value, np.int64).tolist()


def _results(job: Job, events: pw.Table) -> pw.Table:
    @pw.udf(deterministic=True)
    def group(value: str) -> pw.Json:
        return pw.Json({job.group_by: value} if job.group_by else {})

    @pw.udf(deterministic=True)
    def window(start_ms: int) -> pw.Json:
        start = datetime.fromtimestamp(start_ms / 1000, UTC).isoformat()
        return pw.Json({"start": start} if job.window_ms else None)

    cell = {}
    if job.group_by:
        cell["group"] = pw.this[job.group_by]
    if job.window_ms:
        # Grouping by a window's start spares it the operators of `windowby`.
        events = events.with_columns(start=pw.this.ts // job.window_ms * job.window_ms)
        cell["start"] = pw.this.start
    users = pw.reducers.count_distinct_approximate(pw.this.user, precision=_PRECISION)
    counts = events.groupby(*cell.values()).reduce(**cell, estimate=users)
    return counts.select(
        pw.this.estimate,
        type="distinct",
        group=group(pw.this.group if job.group_by else ""),
        window=window(pw.this.start if job.window_ms else 0),
    )


def main(job: Job) -> None:
    # With no licence key and no monitoring server, it sends no telemetry.
    pw.set_license_key(None)
    pw.set_monitoring_config(server_endpoint=None)
    results = _results(job, _events(job))
    pw.io.kafka.write(results, {"bootstrap.servers": job.bootstrap}, job.output)
    watch = Stopwatch()
    pw.run(monitoring_level=pw.MonitoringLevel.NONE)
    watch.report(job.records)


if __name__ == "__main__":
    main(Job.from_command_line())
