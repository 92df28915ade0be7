"""Retention: of the keys first seen in each window, the share that is seen in later ones."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import Sampled, Values, extent, split_by
from bottomk.counting.query.questions import Retention
from bottomk.counting.query.selection import Selection, separate_windows, shared_footer
from bottomk.counting.query.set_sizes import advice_field, advice_on_share, advice_on_size
from bottomk.counting.query.terms import cohort_and_return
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
from bottomk_kernels.core.jit import Ints

MAX_SHARES = 100_000
_NOBODY = Sample(np.zeros(0, np.uint64), NO_LIMIT)
# The rows of each window, for each value of the --by fields.
_Windows = dict[Values, dict[int, Ints]]


class _Cohort(NamedTuple):
    size: Estimate
    shares: list[Estimate]
    # For each interval that is too wide, the k that would narrow it.
    suggested_ks: list[int | None]

    @property
    def is_exact(self) -> bool:
        return all(each.exact for each in (self.size, *self.shares))


def answer_retention(question: Retention, asking: Asking) -> Answer:
    selection, returns = _selections(question, asking)
    state, counter = selection.state, selection.state.counter
    calendar = separate_windows(counter, "retention")
    layouts, triangles = [Layout("retention", question.by)], _windows(selection, question.by)
    if not selection.rows.size:
        return Answer([], layouts)
    first = selection.start if selection.start > BEFORE_ALL else extent(state).start
    # Stored cells say nothing about the windows after the last that has events.
    end = min(selection.end, max(extent(each.state).stop for each in (selection, returns)))
    if returns.state is not state:
        returns.between(int(selection.cells.panes[selection.rows[0]]) + 1, end).check_retained()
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
    unions = selection.cells.unions(parts, question.precise, asking.work)
    if returns is selection:
        returned_in, (unions, return_unions) = triangles, _twice(unions)
    else:
        returned_in = _windows_of_returns(question, returns, triangles)
        return_parts = [rows for windows in returned_in.values() for rows in windows.values()]
        return_unions = returns.cells.unions(return_parts, question.precise, asking.work)
    asking.work.add(asking.work.hashes * shares // len(parts), len(parts), sets=shares)
    bounds = window_fields(
        counter, np.array([each for window in later for each in (window, *later[window])])
    )
    first_since = iso_time(calendar.start_of(first))
    # Who is new rests on every window since the first, even on those in which no group was seen.
    last_fields = shared_footer(
        [each.between(first, selection.end) for each in (selection, returns)], asking.now_ms
    )
    first_open = min(state.first_open, returns.state.first_open)

    def figures(cohort: _Cohort, window: int) -> Output:
        returned = [
            {
                "after": then - window,
                "window": bounds[then],
                **estimate_fields(share),
                "final": then < first_open,
            }
            for then, share in zip(later[window], cohort.shares, strict=True)
        ]
        return {**estimate_fields(cohort.size), "returned": returned}

    def records_of(values: Values) -> Iterator[Output]:
        own_returns = zip(returned_in[values], return_unions, strict=False)
        triangle = _Triangle(selection, returns, question.precise, own_returns)
        for window, union in zip(triangles[values], unions, strict=False):
            on_time, latest, used = triangle.next_cohort(window, union, later[window])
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
        # The next group's unions come after those that no cohort reached.
        deque(own_returns, maxlen=0)

    return Answer((record for values in triangles for record in records_of(values)), layouts)


def _selections(question: Retention, asking: Asking) -> tuple[Selection, Selection]:
    """That of the cohorts, and that of their returns, which may be the same object."""
    terms = cohort_and_return(question)
    cohort, returning = (replace(question, counter=own.counter, group=own.groups) for own in terms)
    if cohort == returning:
        return (selection := asking.select(cohort)), selection
    selection = asking.select(cohort, purpose=" for the cohorts")
    returns = asking.select(returning, purpose=" for the returns")
    separate_windows(returns.state.counter, "retention")
    selection.state.check_comparable(returns.state, ("window", "window_offset_ms", "timezone"))
    asking.check_comparable([selection, returns])
    return selection, returns


def _twice(unions: Iterator[Sampled]) -> tuple[Iterator[Sampled], Iterator[Sampled]]:
    """As `itertools.tee`, which would keep dozens of unions that both sides have passed."""
    queues = deque[Sampled](), deque[Sampled]()

    def side(own: deque[Sampled]) -> Iterator[Sampled]:
        while True:
            if not own:
                if (union := next(unions, None)) is None:
                    return
                for each in queues:
                    each.append(union)
            yield own.popleft()

    return side(queues[0]), side(queues[1])


def _windows(selection: Selection, by: Sequence[str]) -> _Windows:
    panes = selection.cells.panes
    return {values: split_by(rows, panes[rows]) for values, rows in selection.rows_by(by).items()}


def _windows_of_returns(question: Retention, returns: Selection, cohorts: _Windows) -> _Windows:
    """A key returns in its cohort's group, but for the fields that --return names."""
    named = {field.removeprefix("group.") for field in question.returning} | {*question.returning}
    shared = [at for at, field in enumerate(question.by) if field not in named]
    found = _windows(returns, [question.by[at] for at in shared])
    return {values: found.get(tuple(values[at] for at in shared), {}) for values in cohorts}


class _Triangle:
    """Goes through one group's windows, and holds only those that the next cohort needs."""

    def __init__(
        self,
        selection: Selection,
        returns: Selection,
        precise: bool,
        unread: Iterator[tuple[int, Sampled]],
    ) -> None:
        self._selection, self._returns, self._precise = selection, returns, precise
        self._unread, self._last_read = unread, BEFORE_ALL
        self._held: dict[int, Sampled] = {}
        self._on_time: dict[int, SetExpression] = {}
        self._latest: dict[int, SetExpression] = {}
        self._nobody = selection.set_of(_NOBODY, precise)
        # A union of two sketches would be cut to k. That of an expression keeps every hash it can.
        self._seen_on_time = self._seen = self._nobody & self._nobody
        self._has_late_cells = False
        # The earlier windows that bound a cohort's sample, with and without --precise.
        self._narrowest: list[Sampled] = []

    def next_cohort(
        self, window: int, union: Sampled, later: range
    ) -> tuple[_Cohort, _Cohort, list[Sampled]]:
        """The cohort by the events on time, that by all events, and what they rest on."""
        self._hold(later)
        self._has_late_cells |= union.revised is not None
        earlier = [*self._narrowest, union]
        used = [*earlier, *(each for then, each in self._held.items() if then in later)]
        self._narrowest = [
            min(earlier, key=lambda each: each.latest.limit),
            min(earlier, key=lambda each: each.best_limit()),
        ]
        on_time, self._seen_on_time = self._cohort(
            union.on_time, self._seen_on_time, self._on_time, later
        )
        if self._has_late_cells:
            latest, self._seen = self._cohort(union.latest, self._seen, self._latest, later)
        else:
            latest, self._seen = on_time, self._seen_on_time
        return on_time, latest, used

    def _hold(self, later: range) -> None:
        for window in [each for each in self._held if each < later.start]:
            del self._held[window], self._on_time[window], self._latest[window]
        while self._last_read < later.stop - 1 and (read := next(self._unread, None)):
            window, union = read
            self._last_read = window
            if window >= later.start:
                self._held[window] = union
                self._on_time[window] = self._returns.set_of(union.on_time, self._precise)
                self._latest[window] = self._returns.set_of(union.latest, self._precise)
                self._has_late_cells |= union.revised is not None

    def _cohort(
        self, sample: Sample, seen: SetExpression, sets: Mapping[int, SetExpression], later: range
    ) -> tuple[_Cohort, SetExpression]:
        own = self._selection.set_of(sample, self._precise)
        cohort, shares, suggested_ks = own - seen, [], []
        for other in (sets.get(then, self._nobody) for then in later):
            shares.append(cohort.share_in(other))
            suggested_ks += advice_on_share(shares[-1], cohort, other)
        found = _Cohort(cohort.estimate(), shares, suggested_ks + advice_on_size(cohort))
        return found, (seen | own).settled()
