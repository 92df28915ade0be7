"""Stored cells one by one, each with its sketch: for `query export` and `bottomk.load`."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import Sampled, Work
from bottomk.counting.query.counter_state import CounterState
from bottomk.counting.query.questions import Export
from bottomk.counting.query.saved_codec import read_saved
from bottomk.counting.query.selection import Selection, select
from bottomk.counting.results.records import VERSION, Output, is_partial, iso_time, size_fields
from bottomk.counting.results.rows import Layout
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
    # As in a record: nothing from before this time was read, and data was lost.
    since: datetime | None = None
    incomplete: bool = False


class _Pane(NamedTuple):
    period: dict[str, str] | None
    # `final`, and `since` and `incomplete` where they apply.
    marks: Output


def load(path: str | PathLike[str]) -> list[Cell]:
    """Returns the cells of a file that `--save` wrote, with late events included.

    A counter with a hop, or one that cumulates, has a cell for each step.
    """
    loaded = []
    for state in read_saved(Path(path)).values():
        counter, fingerprint = state.counter, bytes.fromhex(state.seed_fingerprint)
        for group, (period, marks), union in _places(select(state, {}, None, None, 0), Work()):
            start, end = map(datetime.fromisoformat, period.values()) if period else (None, None)
            sketch = sketch_of(counter.shape, counter.delta, fingerprint, union.latest)
            since = datetime.fromisoformat(marks["since"]) if "since" in marks else None
            loaded.append(
                Cell(counter.name, dict(group), start, end, sketch, since, state.incomplete)
            )
    return loaded


def answer_export(question: Export, asking: Asking) -> Answer:
    """Each record's `sketch` has the late events too."""
    selections, last = asking.select_each(question), ["seed_fingerprint", "sketch"]
    layouts = [Layout("cell", each.state.counter.definition.group_by, last) for each in selections]
    return Answer(chain(*[_records(each, asking.work) for each in selections]), layouts)


def _records(selection: Selection, work: Work) -> Iterator[Output]:
    state, counter = selection.state, selection.state.counter
    size_of = partial(count_one, counter.shape, counter.delta)
    return (
        {
            "v": VERSION,
            "type": "cell",
            "counter": counter.name,
            "group": group,
            "window": pane.period,
            **size_fields(size_of(union.on_time), union.revised and size_of(union.revised)),
            **pane.marks,
            "seed_fingerprint": state.seed_fingerprint,
            "sketch": b64encode(theta.encode(union.latest)).decode(),
        }
        for group, pane, union in _places(selection, work)
    )


def _places(
    selection: Selection, work: Work
) -> Iterator[tuple[dict[str, str | None], _Pane, Sampled]]:
    work.add(records=selection.rows.size)
    places = selection.cells.by_place(selection.rows)
    unions = selection.cells.unions([rows for *_, rows in places], False, work)

    panes = _described(selection.state, np.unique(selection.cells.panes[selection.rows]))
    return (
        (group, panes[pane], union) for (pane, group, _), union in zip(places, unions, strict=True)
    )


def _described(state: CounterState, panes: Ints) -> dict[int, _Pane]:
    periods: list[dict[str, str] | None] = [None] * panes.size
    if calendar := state.counter.calendar:
        starts, ends = (map(iso_time, calendar.starts_of(at).tolist()) for at in (panes, panes + 1))
        periods = [{"start": start, "end": end} for start, end in zip(starts, ends, strict=True)]
    finals = (state.counter.last_windows(panes) < state.first_open).tolist()
    described, started_ms = {}, state.started_ms
    for pane, period, is_final in zip(panes.tolist(), periods, finals, strict=True):
        marks = {"final": is_final}
        if since_ms := state.since_ms or (
            started_ms and is_partial(period, started_ms) and started_ms
        ):
            marks["since"] = iso_time(since_ms)
        described[pane] = _Pane(period, marks | {"incomplete": True} if state.incomplete else marks)
    return described
