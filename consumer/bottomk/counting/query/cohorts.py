"""Retention: of the keys first seen in each window, the share that is seen in later ones."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import Sampled, Values, extent, split_by
from bottomk.counting.query.questions import Retention
from bottomk.counting.query.selection import Selection, shared_footer
from bottomk.counting.query.set_sizes import advice_field, advice_on_share, advice_on_size
from bottomk.counting.results.records import (
    VERSION,
    Output,
    estimate_fields,
    iso_time,
    window_fields,
)
from bottomk.counting.results.rows import Layout
from bottomk.errors import ConfigError
from bottomk.sketch.intervals import Estimate
from bottomk.sketch.sets import SetExpression
from bottomk.sketch.shape import NO_LIMIT, Sample

MAX_SHARES = 100_000
_NOBODY = Sample(np.zeros(0, np.uint64), NO_LIMIT)


class _Cohort(NamedTuple):
    size: Estimate
    shares: list[Estimate]
    # For each interval that is too wide, the k that would narrow it.
    suggested_ks: list[int | None]

    @property
    def is_exact(self) -> bool:
        return all(each.exact for each in (self.size, *self.shares))


def answer_retention(question: Retention, asking: Asking) -> Answer:
    selection = asking.select(question)
    state, cells, counter = selection.state, selection.cells, selection.state.counter
    if counter.calendar is None or counter.definition.hop or counter.definition.cumulate:
        kind = "has no windows" if counter.calendar is None else "has windows that overlap"
        raise ConfigError(
            f"the counter {counter.name!r} {kind}; retention needs a --window with no --hop or "
            "--cumulate"
        )
    layouts, by_values = [Layout("retention", question.by)], selection.rows_by(question.by)
    if not selection.rows.size:
        return Answer([], layouts)
    kept = extent(state)
    first = selection.start if selection.start > BEFORE_ALL else kept.start
    # Stored cells say nothing about the windows after the last that has events.
    end = min(selection.end, kept.stop)
    triangles = {values: split_by(rows, cells.panes[rows]) for values, rows in by_values.items()}
    later = {
        window: range(window + 1, min(end, window + 1 + (question.periods or end - window)))
        for windows in triangles.values()
        for window in windows
    }
    shares = sum(len(later[window]) for windows in triangles.values() for window in windows)
    if shares > MAX_SHARES:
        raise ConfigError(
            f"the answer would have {shares:,} shares, and the limit is {MAX_SHARES:,}; narrow it "
            "with --periods, --from or --group"
        )
    parts = [rows for windows in triangles.values() for rows in windows.values()]
    unions = cells.unions(parts, question.precise, asking.work)
    asking.work.add(asking.work.hashes * shares // len(parts), len(parts), sets=shares)
    bounds = window_fields(
        counter, np.array([each for window in later for each in (window, *later[window])])
    )
    first_since = iso_time(counter.calendar.start_of(first))
    # Who is new rests on every window since the first, even on those in which no group was seen.
    last_fields = shared_footer([selection.between(first, selection.end)], asking.now_ms)

    def figures(cohort: _Cohort, window: int) -> Output:
        returned = [
            {
                "after": then - window,
                "window": bounds[then],
                **estimate_fields(share),
                "final": then < state.first_open,
            }
            for then, share in zip(later[window], cohort.shares, strict=True)
        ]
        return {**estimate_fields(cohort.size), "returned": returned}

    def records_of(values: Values) -> Iterator[Output]:
        triangle = _Triangle(selection, question.precise, list(triangles[values]), unions)
        for window in triangles[values]:
            on_time, latest, used = triangle.next_cohort(window, later[window])
            record = {
                "v": VERSION,
                "type": "retention",
                "counter": counter.name,
                "group": dict(zip(question.by, values, strict=True)),
                "window": bounds[window],
                "first_since": first_since,
                "count": latest.size.value,
                **figures(on_time, window),
                "confidence": on_time.size.confidence,
                "final": window < state.first_open,
            }
            if latest != on_time:
                record["revised"] = figures(latest, window)
            if not latest.is_exact:
                asking.note_inexact(used)
            yield record | advice_field(latest.suggested_ks) | last_fields

    return Answer((record for values in triangles for record in records_of(values)), layouts)


class _Triangle:
    """Goes through one group's windows, and holds only those that the next cohort needs."""

    def __init__(
        self, selection: Selection, precise: bool, windows: list[int], unions: Iterator[Sampled]
    ) -> None:
        self._selection, self._precise = selection, precise
        self._unread, self._unions = deque(windows), unions
        self._held: dict[int, Sampled] = {}
        self._on_time: dict[int, SetExpression] = {}
        self._latest: dict[int, SetExpression] = {}
        self._nobody = selection.set_of(_NOBODY, precise)
        # A union of two sketches would be cut to k. That of an expression keeps every hash it can.
        self._seen_on_time = self._seen = self._nobody & self._nobody
        self._has_late_cells = False
        # The earlier windows that bound a cohort's sample, with and without --precise.
        self._narrowest: list[Sampled] = []

    def next_cohort(self, window: int, later: range) -> tuple[_Cohort, _Cohort, list[Sampled]]:
        """The cohort by the events on time, that by all events, and what they rest on."""
        while self._unread and self._unread[0] < max(later.stop, window + 1):
            self._read(self._unread.popleft())
        used = [*self._narrowest, *self._held.values()]
        earlier = [*self._narrowest, self._held.pop(window)]
        self._narrowest = [
            min(earlier, key=lambda each: each.latest.limit),
            min(earlier, key=lambda each: each.best_limit()),
        ]
        on_time, self._seen_on_time = self._cohort(self._on_time, self._seen_on_time, window, later)
        if self._has_late_cells:
            latest, self._seen = self._cohort(self._latest, self._seen, window, later)
        else:
            latest, self._seen = on_time, self._seen_on_time
        del self._on_time[window], self._latest[window]
        return on_time, latest, used

    def _read(self, window: int) -> None:
        union = self._held[window] = next(self._unions)
        self._on_time[window] = self._selection.set_of(union.on_time, self._precise)
        self._latest[window] = self._selection.set_of(union.latest, self._precise)
        self._has_late_cells |= union.revised is not None

    def _cohort(
        self, sets: Mapping[int, SetExpression], seen: SetExpression, window: int, later: range
    ) -> tuple[_Cohort, SetExpression]:
        cohort, shares, suggested_ks = sets[window] - seen, [], []
        for other in (sets.get(then, self._nobody) for then in later):
            shares.append(cohort.share_in(other))
            suggested_ks += advice_on_share(shares[-1], cohort, other)
        found = _Cohort(cohort.estimate(), shares, suggested_ks + advice_on_size(cohort))
        return found, (seen | sets[window]).settled()
