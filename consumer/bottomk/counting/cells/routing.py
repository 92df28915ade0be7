"""Routing for one counter: selects a batch's events, hashes their keys, and names their cells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.events import Stamps
from bottomk.counting.cells.lateness import Dropped, judge
from bottomk.counting.cells.table import MAX_GROUP_BYTES, cell_names
from bottomk.counting.plan.counters import Counter
from bottomk.records.batch import Arrays, Column
from bottomk.records.fields.evaluation import Scope
from bottomk.records.times.clock import not_scalar
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.values import combined
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, Words
from bottomk_kernels.parsing.times import NO_TIME

_TWO_ARRAYS = "two key fields are arrays; if they are in the same one, add --each for it"


class Timing(NamedTuple):
    """Each event's time (or NO_TIME, and the cause), and its partition's watermark before it."""

    times_ms: Ints
    causes: dict[int, str]
    watermarks_ms: Ints

    def take(self, rows: Ints) -> "Timing":
        untimed = np.flatnonzero(np.isin(rows, list(self.causes))).tolist()
        causes = {event: self.causes[rows[event]] for event in untimed}
        return Timing(self.times_ms[rows], causes, self.watermarks_ms[rows])


class Runs(NamedTuple):
    """keys[ends[i - 1] : ends[i]] belong in the cell names[i]. A run may be empty."""

    names: Texts
    ends: Ints
    keys: Words
    # Under --keep-events, the event of each key.
    stamps: Stamps | None = None


class Routed(NamedTuple):
    runs: list[Runs]
    # The events that passed the conditions, and those of them that hold a key.
    selected: Flags
    keyed: Flags
    late: Flags
    rejected: dict[int, str]
    dropped: dict[int, Dropped]


class _Keys(NamedTuple):
    """rows[i] holds the next sizes[i] keys. The slice of all rows saves copying by index."""

    rows: Ints | slice
    sizes: Ints
    keys: Words

    def of_rows(self, wanted: Flags) -> "_Keys":
        kept = wanted[self.rows]
        if kept.all():
            return self
        rows = np.flatnonzero(kept) if isinstance(self.rows, slice) else self.rows[kept]
        return _Keys(rows, self.sizes[kept], self.keys[np.repeat(kept, self.sizes)])


def route(
    counter: Counter,
    hasher: Hasher,
    events: Scope,
    readable: Flags,
    timing: Timing | None,
    first_kept: Ints,
    ids: Words | None = None,
) -> Routed:
    """`first_kept` is, for each event, the limit that its partition has committed.

    A counter that keeps events needs their `ids`.
    """
    own = counter.definition
    selected = readable.copy()
    for condition in counter.expressions.where:
        selected &= events.truth(condition).true

    causes: dict[int, str] = {}
    parts = list(_keys(counter, hasher, events, causes))
    groups = [
        _group_values(events.column(group), field, causes)
        for field, group in zip(own.group_by, counter.expressions.groups, strict=True)
    ]
    keyed = np.zeros(events.size, np.bool_)
    for part in parts:
        keyed[part.rows] |= part.sizes > 0
    keyed &= selected

    counted = selected.copy()
    if timing:
        # An event with neither a key nor a time is skipped, not rejected.
        causes |= {row: cause for row, cause in timing.causes.items() if keyed[row]}
        counted &= timing.times_ms != NO_TIME
    rejected = {row: cause for row, cause in causes.items() if selected[row]}
    counted[list(rejected)] = False

    panes = np.zeros(events.size, np.int64)
    codes, late, dropped = panes, np.zeros(events.size, np.bool_), dict[int, Dropped]()
    if counter.calendar and timing:
        panes = counter.calendar.panes_of(timing.times_ms)
        codes, late, dropped = judge(counter, counted, panes, timing.watermarks_ms, first_kept)
        counted[list(dropped)] = False
        # An event with no key opens a cell, so that its group counts 0, but revises nothing.
        counted &= keyed | ~late
        late, dropped = late & keyed, {row: why for row, why in dropped.items() if keyed[row]}

    parts = [part.of_rows(counted) for part in parts]
    stamps = Stamps(timing.times_ms, ids) if timing and ids is not None else None
    runs = [_runs(part, panes, codes, groups, stamps) for part in parts if part.sizes.size]
    return Routed(runs, selected, keyed, late, rejected, dropped)


def _runs(
    part: _Keys, panes: Ints, lateness: Ints, groups: list[Texts], stamps: Stamps | None
) -> Runs:
    rows, ends = part.rows, np.cumsum(part.sizes)
    if stamps:
        events = np.repeat(np.arange(panes.size)[rows], part.sizes)
        stamps = Stamps(stamps.times_ms[events], stamps.ids[events])
    panes, lateness = panes[rows], lateness[rows]
    if not groups:
        # Neighbours mostly share a cell, and long runs take the vector path.
        is_last = np.append((panes[1:] != panes[:-1]) | (lateness[1:] != lateness[:-1]), True)
        lasts = np.flatnonzero(is_last)
        panes, lateness, ends = panes[lasts], lateness[lasts], ends[lasts]
    names = cell_names(panes, lateness, [values.take(rows) for values in groups])
    return Runs(names, ends, part.keys, stamps)


def _group_values(column: Column, field: str, causes: dict[int, str]) -> Texts:
    problems = not_scalar(column, field)
    too_long = np.flatnonzero(column.texts.lengths > MAX_GROUP_BYTES).tolist()
    problems |= dict.fromkeys(too_long, f"longer than {MAX_GROUP_BYTES:,} bytes")
    causes |= {row: f"group field {field!r} is {what}" for row, what in problems.items()}
    return column.texts


def _keys(
    counter: Counter, hasher: Hasher, events: Scope, causes: dict[int, str]
) -> Iterator[_Keys]:
    """The keys of the rows without an array, then those of each array field."""
    own = counter.definition
    columns = list(map(events.column, counter.expressions.keys))
    arrays = columns[0].arrays
    if len(columns) == 1 and arrays and arrays.rows.size == events.size and not columns[0].unusable:
        # Key batches: every row is an array.
        yield _item_keys(hasher, arrays)
        return
    texts = [column.texts for column in columns]
    present = np.array([each.present for each in texts])
    codes = [each.keys(hasher) for each in texts]
    complete: Flags = np.logical_and.reduce(present)
    keys = combined(codes, hasher)
    yield _Keys(slice(None), complete.astype(np.int64), keys if complete.all() else keys[complete])

    has_array = np.zeros(events.size, np.bool_)
    for position, (field, column) in enumerate(zip(own.key, columns, strict=True)):
        causes |= {row: f"key field {field!r} is {what}" for row, what in column.unusable.items()}
        if column.arrays is None:
            continue
        rows = column.arrays.rows
        causes |= dict.fromkeys(rows[has_array[rows]].tolist(), _TWO_ARRAYS)
        has_array[rows] = True
        items = _item_keys(hasher, column.arrays)
        if len(columns) > 1:
            items = items.of_rows(np.logical_and.reduce(np.delete(present, position, axis=0)))
            parts = [np.repeat(each[items.rows], items.sizes) for each in codes]
            parts[position] = items.keys
            items = items._replace(keys=combined(parts, hasher))
        yield items


def _item_keys(hasher: Hasher, arrays: Arrays) -> _Keys:
    if isinstance(texts := arrays.items, Texts):
        arrays = arrays._replace(items=texts.keys(hasher)).keeping(texts.present)
    assert not isinstance(arrays.items, Texts)
    return _Keys(arrays.rows, arrays.sizes, arrays.items)
