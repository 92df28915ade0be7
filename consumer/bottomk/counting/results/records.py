"""The output records. Their fields are a promise: add to them, never change them."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import orjson

from bottomk.counting.cells.store import CellStore, Measured
from bottomk.counting.cells.table import group_values
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Counter
from bottomk.records.times.zones import EPOCH, MILLISECOND
from bottomk.sketch.intervals import Estimate, count_many
from bottomk.sketch.overlap import Overlap
from bottomk_kernels.jit import Ints

Output = dict[str, Any]
VERSION = 1
_KEY_FIELDS = {
    "distinct": ("type", "counter", "group", "window"),
    "overlap": ("type", "overlap", "group", "window"),
    "status": ("type", "app_id"),
}
_LARGEST_COUNT = float(2**63 - 1024)


def iso_time(time_ms: int) -> str:
    precision = "milliseconds" if time_ms % 1000 else "seconds"
    return (EPOCH + time_ms * MILLISECOND).isoformat(timespec=precision).replace("+00:00", "Z")


def record_key(record: Output) -> bytes:
    return orjson.dumps({field: record[field] for field in _KEY_FIELDS[record["type"]]})


def footer(now_ms: int, since_ms: int | None = None, incomplete: bool = False) -> Output:
    """The fields that end a record."""
    fields: Output = {} if since_ms is None else {"since": iso_time(since_ms)}
    if incomplete:
        fields["incomplete"] = True
    emitted_at = (EPOCH + now_ms * MILLISECOND).isoformat(timespec="milliseconds")
    return fields | {"emitted_at": emitted_at.replace("+00:00", "Z")}


def group_field(counter: Counter, group: bytes) -> dict[str, str | None]:
    return dict(zip(counter.definition.group_by, group_values(group), strict=False))


def window_fields(counter: Counter, windows: Ints) -> dict[int, dict[str, str] | None]:
    distinct = np.unique(windows)
    if counter.calendar is None:
        return dict.fromkeys(distinct.tolist())
    starts, ends = counter.calendar.bounds_of(distinct)
    return {
        window: {"start": iso_time(start), "end": iso_time(end)}
        for window, start, end in zip(
            distinct.tolist(), starts.tolist(), ends.tolist(), strict=True
        )
    }


def distinct_records(
    store: CellStore, measured: Measured, first_open: int, last_fields: Output
) -> Iterator[Output]:
    counter = store.counter
    *bounds, exact = count_many(counter.shape, counter.delta, measured.sizes, measured.limits)
    numbers = np.unique(measured.groups)
    names = (group_field(counter, group) for group in store.groups.texts(numbers).tolist())
    groups = dict(zip(numbers.tolist(), names, strict=True))
    windows = window_fields(counter, measured.windows)
    counts = (np.minimum(bound, _LARGEST_COUNT).astype(np.int64) for bound in bounds)
    columns = [column.tolist() for column in (measured.groups, measured.windows, *counts, exact)]
    for group, window, estimate, lower, upper, is_exact in zip(*columns, strict=True):
        yield {
            "v": VERSION,
            "type": "distinct",
            "counter": counter.name,
            "group": groups[group],
            "window": windows[window],
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "confidence": 1 - counter.delta,
            "exact": is_exact,
            "final": window < first_open,
            **last_fields,
        }


def estimate_fields(estimate: Estimate) -> Output:
    value, lower, upper = estimate.value, estimate.lower, estimate.upper
    return {"estimate": value, "lower": lower, "upper": upper, "exact": estimate.exact}


def overlap_record(
    name: str,
    group: dict[str, str | None],
    window: dict[str, str] | None,
    b_window: dict[str, str] | None,
    overlap: Overlap,
    final: bool,
) -> Output:
    measures = {measure: estimate_fields(each) for measure, each in vars(overlap).items()}
    return {
        "v": VERSION,
        "type": "overlap",
        "overlap": name,
        "group": group,
        "window": window,
        "b_window": b_window,
        **measures,
        "confidence": overlap.jaccard.confidence,
        "exact": all(measure["exact"] for measure in measures.values()),
        "final": final,
    }


def status_record(app_id: str, lag: int, watermark_ms: int | None, totals: Totals) -> Output:
    counts = msgspec.structs.asdict(totals)
    del counts["counted"]
    watermark = None if watermark_ms is None else iso_time(watermark_ms)
    head = {"v": VERSION, "type": "status", "app_id": app_id}
    return head | {"lag": lag, "watermark": watermark} | counts
