"""The output records. Their fields are a promise: add to them, never change them."""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import group_columns
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.batches import Batch, Group
from bottomk.counting.results.batches import Output as Output
from bottomk.counting.results.rows import Layout
from bottomk.counting.results.windows import Measured, window_cells
from bottomk.records.times.zones import EPOCH, MILLISECOND
from bottomk.sketch import theta
from bottomk.sketch.intervals import Estimate, count_many
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.overlap import Overlap
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, Words

VERSION = 1
_FIGURES = ("estimate", "lower", "upper", "exact")
_LARGEST_COUNT = float(2**63 - 1024)


def iso_time(time_ms: int) -> str:
    precision = "milliseconds" if time_ms % 1000 else "seconds"
    return (EPOCH + time_ms * MILLISECOND).isoformat(timespec=precision).replace("+00:00", "Z")


def footer(now_ms: int, since_ms: int | None = None, incomplete: bool = False) -> Output:
    """The fields that end a record."""
    fields: Output = {} if since_ms is None else {"since": iso_time(since_ms)}
    if incomplete:
        fields["incomplete"] = True
    emitted_at = (EPOCH + now_ms * MILLISECOND).isoformat(timespec="milliseconds")
    return fields | {"emitted_at": emitted_at.replace("+00:00", "Z")}


def layouts_of(plan: Plan) -> list[Layout]:
    """Those of the records that a plan's counters and overlaps give."""
    kinds = [("distinct", each) for each in plan.counters if each.published]
    kinds += (("overlap", each.a) for each in plan.comparisons)
    return [Layout(kind, counter.definition.group_by) for kind, counter in kinds]


def group_fields(counter: Counter, groups: Texts) -> list[Group]:
    names, fields = counter.definition.group_by, list[Group]({} for _ in range(groups.size))
    for name, column in zip(names, group_columns(groups, len(names)), strict=True):
        for field, value in zip(fields, column, strict=True):
            field[name] = value
    return fields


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


def is_partial(window: dict[str, str] | None, started_ms: int) -> bool:
    """Whether a window reaches back to before the app began to read."""
    return (
        window is None or datetime.fromisoformat(window["start"]) < EPOCH + started_ms * MILLISECOND
    )


def marked_partial(records: Iterable[Output], started_ms: int | None) -> Iterator[Output]:
    for record in records:
        if started_ms and is_partial(record.get("b_window") or record["window"], started_ms):
            record.setdefault("since", iso_time(started_ms))
        yield record


def _figures(counter: Counter, sizes: Ints, limits: Words) -> list[list[Any]]:
    """Estimates, lower and upper bounds, and whether each is exact."""
    *bounds, exact = count_many(counter.shape, counter.delta, sizes, limits)
    counts = (np.minimum(bound, _LARGEST_COUNT).astype(np.int64) for bound in bounds)
    return [column.tolist() for column in (*counts, exact)]


def distinct_batches(
    store: CellStore, measured: Measured, first_open: int, last_fields: Output
) -> Iterator[Batch]:
    counter = store.counter
    numbers, places = np.unique(measured.groups, return_inverse=True)
    groups = group_fields(counter, store.groups.texts(numbers))
    # All that a form depends on.
    figures = np.stack(measured[1:], axis=1, dtype=np.int64, casting="unsafe")
    kinds = Numbering(store.hasher)
    choices = kinds.add(Texts.of_rows(figures.view(f"V{figures.shape[1] * 8}").ravel()))
    models = np.empty(kinds.size, np.int64)
    models[choices] = np.arange(choices.size)
    forms = _distinct_forms(counter, measured.take(models), first_open, last_fields)
    batch = Batch(list(forms), choices.tolist(), [groups[at] for at in places.tolist()])
    has_sketch = ((measured.windows < first_open) | measured.is_revised) & counter.emits_sketch
    if not has_sketch.any():
        yield batch
        return
    # Sketches are large, so they are made one at a time.
    cells = window_cells(store, measured.groups[has_sketch], measured.windows[has_sketch])
    for record, is_wanted in zip(batch.records(), has_sketch.tolist(), strict=True):
        if is_wanted:
            record["sketch"] = b64encode(theta.encode(store.sample(next(cells)))).decode()
        yield Batch.of(record)


def _distinct_forms(
    counter: Counter, measured: Measured, first_open: int, last_fields: Output
) -> Iterator[Output]:
    revised, windows = measured.is_revised, window_fields(counter, measured.windows)
    later = _figures(counter, measured.revised_sizes[revised], measured.revised_limits[revised])
    revisions = (dict(zip(_FIGURES, each, strict=True)) for each in zip(*later, strict=True))
    figures = _figures(counter, measured.sizes, measured.limits)
    for window, is_revised, estimate, lower, upper, is_exact in zip(
        measured.windows.tolist(), revised.tolist(), *figures, strict=True
    ):
        form = {
            "v": VERSION,
            "type": "distinct",
            "counter": counter.name,
            "group": None,
            "window": windows[window],
            "count": estimate,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "confidence": 1 - counter.delta,
            "exact": is_exact,
            "final": window < first_open,
            **last_fields,
        }
        if is_revised:
            form["revised"] = next(revisions)
            form["count"] = form["revised"]["estimate"]
        yield form


def with_smaller_sketch(record: Output) -> Output | None:
    """Returns the record with half the hashes in its sketch, or None if it has too few."""
    if "sketch" not in record or not (smaller := theta.halved(b64decode(record["sketch"]))):
        return None
    return record | {"sketch": b64encode(smaller).decode(), "sketch_trimmed": True}


def estimate_fields(estimate: Estimate) -> Output:
    value, lower, upper = estimate.value, estimate.lower, estimate.upper
    return {"estimate": value, "lower": lower, "upper": upper, "exact": estimate.exact}


def size_fields(on_time: Estimate, revised: Estimate | None) -> Output:
    """The figures of a set. `revised` is that of all events, if any were late."""
    latest = estimate_fields(revised) if revised else None
    return with_revision(estimate_fields(on_time), latest, on_time.confidence)


def with_revision(on_time: Output, revised: Output | None, confidence: float) -> Output:
    fields = {"count": (revised or on_time)["estimate"], **on_time, "confidence": confidence}
    return fields | {"revised": revised} if revised else fields


def _overlap_fields(overlap: Overlap) -> Output:
    measures = {name: estimate_fields(each) for name, each in vars(overlap).items()}
    is_exact = all(each["exact"] for each in measures.values())
    return {**measures, "confidence": overlap.jaccard.confidence, "exact": is_exact}


def overlap_record(
    name: str,
    group: Group,
    window: dict[str, str] | None,
    b_window: dict[str, str] | None,
    overlap: Overlap,
    revised: Overlap | None,
    final: bool,
) -> Output:
    record = {
        "v": VERSION,
        "type": "overlap",
        "overlap": name,
        "group": group,
        "window": window,
        "b_window": b_window,
        **_overlap_fields(overlap),
        "final": final,
    }
    if revised:
        record["revised"] = _overlap_fields(revised)
        del record["revised"]["confidence"]
    return record


def status_record(app_id: str, lag: int, watermark_ms: int | None, totals: Totals) -> Output:
    counts = msgspec.structs.asdict(totals)
    del counts["counted"]
    watermark = None if watermark_ms is None else iso_time(watermark_ms)
    head = {"v": VERSION, "type": "status", "app_id": app_id}
    return head | {"lag": lag, "watermark": watermark} | counts
