"""Stored cells one by one, each with its sketch: for `query export` and `bottomk.load`."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bottomk.counting.query.saved_codec import read_saved
from bottomk.counting.query.selection import Selection, select, split_by
from bottomk.counting.results.records import (
    VERSION,
    Output,
    estimate_fields,
    group_field,
    is_partial,
    iso_time,
)
from bottomk.sketch import theta
from bottomk.sketch.intervals import count_one
from bottomk.sketch.sketch import Sketch, sketch_of
from bottomk_kernels.core.jit import Ints


@dataclass(frozen=True)
class Cell:
    """The keys of one group from `start` to before `end`, which are None without windows."""

    counter: str
    group: dict[str, str | None]
    start: datetime | None
    end: datetime | None
    sketch: Sketch


class _Place(NamedTuple):
    group: dict[str, str | None]
    pane: int
    period: dict[str, str] | None
    # One for the events that were on time, and others for those that were late.
    cells: Ints


def load(path: str | PathLike[str]) -> list[Cell]:
    """Returns the cells of a file that `--save` wrote, with late events included.

    A counter with a hop, or one that cumulates, has a cell for each step.
    """
    loaded = []
    for state in read_saved(Path(path)).values():
        counter, fingerprint = state.counter, bytes.fromhex(state.seed_fingerprint)
        for group, _, period, cells in _places(select(state, {}, None, None, 0)):
            start, end = map(datetime.fromisoformat, period.values()) if period else (None, None)
            sketch = sketch_of(counter.shape, counter.delta, fingerprint, state.store.sample(cells))
            loaded.append(Cell(counter.name, group, start, end, sketch))
    return loaded


def export_records(selection: Selection) -> Iterator[Output]:
    """Each record's `sketch` is bytes, and has the late events too."""
    state, store, counter = selection.state, selection.state.store, selection.state.counter
    for group, pane, period, cells in _places(selection):
        sample, on_time = store.sample(cells), store.on_time(cells)
        size = count_one(counter.shape, counter.delta, sample)
        record = {
            "v": VERSION,
            "type": "cell",
            "counter": counter.name,
            "group": group,
            "window": period,
            **estimate_fields(size),
            "confidence": size.confidence,
            "final": Selection(state, selection.groups, pane, pane + 1).is_final,
        }
        if on_time.size < cells.size:
            record["revised"] = estimate_fields(size)
            record |= estimate_fields(
                count_one(counter.shape, counter.delta, store.sample(on_time))
            )
        started_ms = state.started_ms
        if since_ms := state.since_ms or (
            started_ms and is_partial(period, started_ms) and started_ms
        ):
            record["since"] = iso_time(since_ms)
        if state.incomplete:
            record["incomplete"] = True
        yield record | {"seed_fingerprint": state.seed_fingerprint, "sketch": theta.encode(sample)}


def _places(selection: Selection) -> Iterator[_Place]:
    store, counter, cells = selection.state.store, selection.state.counter, selection.cells
    for pane, in_pane in split_by(cells, store.panes_of(cells)).items():
        period = None
        if counter.calendar:
            start, end = counter.calendar.starts_of(np.array([pane, pane + 1])).tolist()
            period = {"start": iso_time(start), "end": iso_time(end)}
        by_group = split_by(in_pane, store.placed(in_pane).groups)
        names = store.groups.texts(np.array(list(by_group))).tolist()
        for name, own in sorted(zip(names, by_group.values(), strict=True)):
            yield _Place(group_field(counter, name), pane, period, own)
