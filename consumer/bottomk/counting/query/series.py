"""Lays named sets out over the steps of a series. A question with no --every is one step."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.query.asking import Asking
from bottomk.counting.query.cells import Sampled, Values, extent
from bottomk.counting.query.questions import Moment, Series
from bottomk.counting.query.selection import Selection, can_fill, select, shared_footer
from bottomk.counting.query.terms import Terms
from bottomk.counting.query.timeline import Timeline, relative_to
from bottomk.counting.results.records import Output, iso_time
from bottomk.counting.results.rows import Layout
from bottomk.errors import ConfigError
from bottomk_kernels.core.jit import Ints

MAX_ANSWERS = 100_000
_NO_ROWS = np.zeros(0, np.int64)


class Step(NamedTuple):
    sets: dict[str, Selection]
    window: dict[str, str] | None
    # The fields that end each of its records.
    last_fields: Output


class Point(NamedTuple):
    """One answer of a series: a step, a value of the --by fields, and the union of each set."""

    step: Step
    group: dict[str, str | None]
    unions: dict[str, Sampled]


class Steps:
    """The set with the name "" is the only one of its question."""

    def __init__(
        self, question: Series, terms: Mapping[str, Terms], asking: Asking, noun: str = "set"
    ) -> None:
        if question.over and not question.every:
            raise ConfigError("--over says what each step covers, so it needs --every")
        self._question, self._terms, self._asking = question, terms, asking
        self._noun = noun
        self.whole: dict[str, Selection] = {}
        for name, own in terms.items():
            with naming(self._noun, name):
                state = asking.state_of(own.counter)
                self.whole[name] = select(state, own.groups, None, None, asking.now_ms)
            asking.work.add(self.whole[name].rows.size)
        asking.check_comparable(list(self.whole.values()))
        self.steps = self._series(question.every) if question.every else [self._only_step()]

    def layout(self, kind: str, last_columns: Sequence[str] = ()) -> Layout:
        fills = self._question.every and any(can_fill(each.state) for each in self.whole.values())
        return Layout(kind, self._question.by, [*last_columns, *["filling"] * bool(fills)])

    def split(self) -> tuple[list[Values], dict[str, list[Ints]]]:
        """The values of the --by fields, and each set's rows for each value and then each step."""
        question, asking, rows = self._question, self._asking, {}
        for name, whole in self.whole.items():
            own = [step.sets[name] for step in self.steps] or [whole.between(0, 0)]
            reach = whole.between(min(each.start for each in own), max(each.end for each in own))
            asking.check(reach, f" for the {self._noun} {name!r}" if name else "")
            rows[name] = reach.rows_by(question.by)
        values = list({each: None for own in rows.values() for each in own})
        count = len(values) * len(self.steps)
        if question.every:
            check_answers(count)
        asking.work.add(records=count, sets=count * len(rows))
        return values, {
            name: [
                step.sets[name].among(own.get(each, _NO_ROWS))
                for each in values
                for step in self.steps
            ]
            for name, own in rows.items()
        }

    def points(self) -> Iterator[Point]:
        """Every step has one for each value that any step has."""
        question, (values, rows) = self._question, self.split()
        unions = [
            whole.cells.unions(rows[name], question.precise, self._asking.work)
            for name, whole in self.whole.items()
        ]
        places = ((step, each) for each in values for step in self.steps)
        return (
            Point(
                step, dict(zip(question.by, each, strict=True)), dict(zip(rows, own, strict=True))
            )
            for (step, each), *own in zip(places, *unions, strict=True)
        )

    def _timeline(self, selection: Selection) -> Timeline:
        return Timeline(selection.state.counter, self._asking.now_ms, self._question.widen)

    def _only_step(self) -> Step:
        question, sets = self._question, {}
        for name, whole in self.whole.items():
            own = self._terms[name]
            start = question.start if own.start is None else own.start
            end = question.end if own.end is None else own.end
            start = own.start if relative_to(own.end) else start
            sets[name] = whole
            if (start, end) != (None, None):
                with naming(self._noun, name):
                    timeline = self._timeline(whole)
                    first, last = (
                        self._pane(timeline, start, False),
                        self._pane(timeline, end, True),
                    )
                    if first >= last:
                        raise ConfigError(f"the time range from {start} to {end} is empty")
                    sets[name] = whole.between(first, last)
                    sets[name].check_retained()
        return self._step(sets, _spanning_period(list(sets.values())), False)

    def _pane(self, timeline: Timeline, moment: Moment | None, is_end: bool) -> int:
        if moment is None or not (bound := relative_to(moment)):
            return timeline.pane_at(moment, is_end)
        anchor = self._question.end if bound == "end" else self._question.start
        if anchor is None:
            flag = "--to" if bound == "end" else "--from"
            raise ConfigError(f"{moment} goes by each answer's {bound}, so give --every or {flag}")
        anchor_ms = timeline.calendar.start_of(timeline.pane_at(anchor, bound == "end"))
        times_ms = timeline.relative(moment, np.array([anchor_ms]))
        return int(timeline.panes_at(times_ms, str(moment))[0])

    def _series(self, every: str) -> list[Step]:
        question, wholes = self._question, list(self.whole.values())
        # The first counter that has windows gives the steps their zone.
        leader = next((each for each in wholes if each.state.counter.calendar), wholes[0])
        timeline = self._timeline(leader)
        filled = _filled(timeline, wholes)
        bounds = timeline.steps(every, question.start, question.end, filled)
        starts, ends = bounds[:-1], bounds[1:]
        if not ends.size:
            return []
        self._asking.work.add(sets=ends.size * len(wholes))
        spans = timeline.shifted(ends, question.over, -1) if question.over else starts
        is_filling = np.zeros(ends.size, np.bool_)
        if can_fill(leader.state):
            soonest = max(leader.state.first_open, filled.start)
            is_filling = starts > timeline.calendar.start_of(soonest)
        columns = []
        for name in self.whole:
            with naming(self._noun, name):
                columns.append(self._over_steps(name, spans, ends))
        steps, expired = [], []
        for start_ms, end_ms, fills, *own in zip(
            spans.tolist(), ends.tolist(), is_filling, *columns, strict=True
        ):
            self._asking.work.add()
            if gone := [each for each in own if each.has_expired]:
                expired.append(gone[0])
                continue
            window = {"start": iso_time(start_ms), "end": iso_time(end_ms)}
            steps.append(self._step(dict(zip(self.whole, own, strict=True)), window, fills))
        if expired and (not steps or (question.start is not None and not question.widen)):
            expired[0].check_retained()
        if expired:
            which = "1 step is" if len(expired) == 1 else f"{len(expired):,} steps are"
            self._asking.warn(f"{which} left out, for reaching cells that are no longer kept")
        return steps

    def _over_steps(self, name: str, starts_ms: Ints, ends_ms: Ints) -> list[Selection]:
        """A set ends with each answer. It begins with it too, unless it has only its own end."""
        whole, own = self.whole[name], self._terms[name]
        if whole.state.counter.calendar is None and (own.start, own.end) == (None, None):
            return [whole] * ends_ms.size
        timeline, anchors = self._timeline(whole), {"start": starts_ms, "end": ends_ms}

        def panes(moment: Moment, is_end: bool) -> list[int]:
            if not (bound := relative_to(moment)):
                return [timeline.pane_at(moment, is_end)] * ends_ms.size
            what = f"a step's {moment}" if moment in anchors else str(moment)
            found: list[int] = timeline.panes_at(
                timeline.relative(moment, anchors[bound]), what
            ).tolist()
            return found

        is_open = own.start is None and own.end is not None
        firsts = [BEFORE_ALL] * ends_ms.size if is_open else panes(own.start or "start", False)
        lasts = panes(own.end or "end", True)
        if all(first >= last for first, last in zip(firsts, lasts, strict=True)):
            raise ConfigError(f"the time range from {own.start} to {own.end or 'end'} is empty")
        return list(map(whole.between, map(min, firsts, lasts), lasts))

    def _step(
        self, sets: dict[str, Selection], window: dict[str, str] | None, is_filling: bool
    ) -> Step:
        fields: Output = {"final": all(each.is_final for each in sets.values())}
        fields |= {"filling": True} if is_filling else {}
        return Step(sets, window, fields | shared_footer([*sets.values()], self._asking.now_ms))


def check_answers(count: int) -> None:
    if count > MAX_ANSWERS:
        raise ConfigError(
            f"the series would have {count:,} answers, and the limit is {MAX_ANSWERS:,}; "
            "narrow it with --from, --to or --group"
        )


def _filled(timeline: Timeline, selections: Sequence[Selection]) -> range:
    """The panes of a timeline in which any of the counters has events."""
    times_ms = [
        time_ms
        for each in selections
        if (calendar := each.state.counter.calendar) and (panes := extent(each.state))
        for time_ms in (calendar.start_of(panes.start), calendar.start_of(panes.stop) - 1)
    ]
    if not times_ms:
        return range(0)
    pane_of = timeline.calendar.pane_of
    return range(pane_of(min(times_ms)), pane_of(max(times_ms)) + 1)


def _spanning_period(selections: Sequence[Selection]) -> dict[str, str] | None:
    """Returns None if a set has no windows, and so no bounds."""
    periods = list(filter(None, (each.period for each in selections)))
    if not periods or not all(each.state.counter.calendar for each in selections):
        return None
    starts, ends = ([each[bound] for each in periods] for bound in ("start", "end"))
    return {"start": min(starts), "end": max(ends)}


@contextmanager
def naming(noun: str, name: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        if not name:
            raise
        raise type(error)(f"the {noun} {name!r}: {error}") from None
