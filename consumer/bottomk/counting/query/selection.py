"""A selection: one counter's cells, of some groups and between two times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL, Calendar
from bottomk.counting.plan.counters import Counter
from bottomk.counting.query.cells import Cells, Values, oldest_pane
from bottomk.counting.query.counter_state import CounterState
from bottomk.counting.query.questions import Groups, Moment
from bottomk.counting.query.timeline import Timeline
from bottomk.counting.results.records import Output, footer, is_partial, iso_time, marked_partial
from bottomk.errors import ConfigError, did_you_mean
from bottomk.sketch.sets import SetExpression
from bottomk.sketch.shape import Sample
from bottomk.sketch.texts import canonical_text
from bottomk_kernels.core.jit import Ints


@dataclass(frozen=True)
class Selection:
    """The cells of some groups, in the panes from `start` to before `end`."""

    state: CounterState
    # The values that are wanted of some group fields.
    groups: Mapping[str, Sequence[str | None]]
    cells: Cells
    start: int = BEFORE_ALL
    end: int = AFTER_ALL

    @cached_property
    def rows(self) -> Ints:
        return np.arange(*self._bounds)

    @cached_property
    def _bounds(self) -> list[int]:
        bounds: list[int] = np.searchsorted(self.cells.panes, [self.start, self.end]).tolist()
        return bounds

    def among(self, rows: Ints) -> Ints:
        """Those of some ascending rows of `cells` that are selected."""
        first, last = rows.searchsorted(self._bounds).tolist()
        return rows[first:last]

    def between(self, start: int, end: int) -> "Selection":
        return replace(self, start=start, end=end)

    @property
    def has_expired(self) -> bool:
        oldest = oldest_pane(self.state)
        return self.start < oldest and (self.start > BEFORE_ALL or self.end <= oldest)

    def check_retained(self) -> None:
        if (calendar := self.state.counter.calendar) and self.has_expired:
            oldest = iso_time(calendar.start_of(oldest_pane(self.state)))
            raise ConfigError(
                f"cells before {oldest} are no longer kept, so the answer could be short. Begin "
                "there, or run with a longer --retain."
            )

    @cached_property
    def is_final(self) -> bool:
        if self.state.first_open == AFTER_ALL or self.end == AFTER_ALL:
            return self.state.first_open == AFTER_ALL
        last_window = self.state.counter.last_windows(np.array([self.end - 1]))[0]
        return bool(last_window < self.state.first_open)

    @cached_property
    def period(self) -> dict[str, str] | None:
        """The times that were asked for, or else those that the cells cover."""
        calendar, (first, last) = self.state.counter.calendar, self._bounds
        start, end = self.start, self.end
        if first < last:
            start = start if start > BEFORE_ALL else int(self.cells.panes[first])
            end = end if end < AFTER_ALL else int(self.cells.panes[last - 1]) + 1
        if calendar is None or start == BEFORE_ALL or end == AFTER_ALL:
            return None
        times_ms = calendar.starts_of(np.array([start, end])).tolist()
        return dict(zip(("start", "end"), map(iso_time, times_ms), strict=True))

    @property
    def started_within_ms(self) -> int | None:
        """When the app began to read, if the selection reaches back to before that."""
        started_ms = self.state.started_ms
        return started_ms if started_ms and is_partial(self.period, started_ms) else None

    def description(self) -> Output:
        groups = {field: list(values) for field, values in self.groups.items()}
        return {"counter": self.state.counter.name, "groups": groups, "window": self.period}

    def rows_by(self, fields: Sequence[str]) -> dict[Values, Ints]:
        """The rows under each combination of values that these group fields have."""
        return self.cells.by_values(
            self.rows, [_position(self.state.counter, each) for each in fields]
        )

    def set_of(self, sample: Sample, precise: bool) -> SetExpression:
        counter, fingerprint = self.state.counter, bytes.fromhex(self.state.seed_fingerprint)
        return SetExpression.of(counter.shape, counter.delta, fingerprint, sample, precise)

    def united(self, by: Sequence[str]) -> CounterState:
        """One cell for each value of the group fields `by`."""
        total = self.cells.regrouped(
            self.rows, by, [_position(self.state.counter, each) for each in by]
        )
        return replace(total, started_ms=self.started_within_ms)


def select(
    state: CounterState,
    groups: Groups,
    start: Moment | None,
    end: Moment | None,
    now_ms: int,
    widen: bool = False,
) -> Selection:
    """`groups` has a list of values for each of its fields."""
    wanted = {field: list(dict.fromkeys(map(_text, values))) for field, values in groups.items()}
    cells = Cells(state, allowed_values(state.counter, groups))
    if start is None and end is None:
        return Selection(state, wanted, cells)
    timeline = Timeline(state.counter, now_ms, widen)
    first, last = timeline.pane_at(start, False), timeline.pane_at(end, True)
    if first >= last:
        raise ConfigError(f"the time range from {start} to {end} is empty")
    selection = Selection(state, wanted, cells, first, last)
    selection.check_retained()
    return selection


def allowed_values(counter: Counter, groups: Groups) -> dict[int, set[str | None]]:
    """By the places of their fields in a group."""
    return {_position(counter, field): set(map(_text, each)) for field, each in groups.items()}


def _text(value: Any) -> str | None:
    try:
        return (value if isinstance(value, str) else canonical_text(value).decode()) or None
    except (TypeError, UnicodeDecodeError):
        raise ConfigError(f"a group's value is text, a number or None, not {value!r}") from None


def _position(counter: Counter, field: str) -> int:
    fields = counter.definition.group_by
    if field not in fields:
        hint = did_you_mean(field, fields) if fields else "it has no groups"
        raise ConfigError(f"{counter.name!r} is not grouped by {field!r}; {hint}")
    return fields.index(field)


def shared_footer(selections: Sequence[Selection], now_ms: int) -> Output:
    """The last fields of a record that draws on all of these."""
    times_ms = (
        time for each in selections for time in (each.state.since_ms, each.started_within_ms)
    )
    is_incomplete = any(each.state.incomplete for each in selections)
    return footer(now_ms, max(filter(None, times_ms), default=None), is_incomplete)


def separate_windows(counter: Counter, purpose: str) -> Calendar:
    """The calendar of a counter whose cells are its windows. Any other is refused."""
    if counter.calendar is None or counter.definition.hop or counter.definition.cumulate:
        kind = "has no windows" if counter.calendar is None else "has windows that overlap"
        raise ConfigError(
            f"the counter {counter.name!r} {kind}; {purpose} needs a --window with no --hop or "
            "--cumulate"
        )
    return counter.calendar


def can_fill(state: CounterState) -> bool:
    """Whether the counter may have windows that are still open."""
    return state.counter.calendar is not None and state.first_open < AFTER_ALL


def listed(selection: Selection, now_ms: int, counter: Counter | None = None) -> Iterator[Output]:
    """The windows that lie wholly in the selection, as the app or `counter` would publish them."""
    state, calendar = selection.state, selection.state.counter.calendar
    start, soonest_end = max(selection.start, state.first_retained), None
    if calendar and selection.start > BEFORE_ALL:
        # The first window that has none of the pane before the selection.
        start = max(start, int(calendar.last_windows(np.array([selection.start - 1]))[0]) + 1)
    if calendar and can_fill(state):
        panes = selection.cells.panes
        for first in panes[calendar.last_windows(panes) >= state.first_open][:1].tolist():
            soonest_end = iso_time(calendar.start_of(max(state.first_open, first) + 1))
    last_fields = footer(now_ms, state.since_ms, state.incomplete)
    records = selection.cells.windows(
        selection.rows, start, selection.end, counter or state.counter, last_fields
    )
    for record in marked_partial(records, state.started_ms):
        if soonest_end and not record["final"] and record["window"]["end"] != soonest_end:
            record["filling"] = True
        yield record
