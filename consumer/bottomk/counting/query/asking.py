"""What the answers to all questions share: finding the cells, warnings, and the answer itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import orjson

from bottomk.counting.query.cells import Sampled, Work
from bottomk.counting.query.counter_state import CounterState, CounterStates
from bottomk.counting.query.needs import needs_of
from bottomk.counting.query.questions import Question, Source, Uniting
from bottomk.counting.query.selection import Selection, select
from bottomk.counting.results.ordering import Order, ordered_lines
from bottomk.counting.results.records import Output
from bottomk.counting.results.rows import Layout
from bottomk.errors import ConfigError, did_you_mean
from bottomk.sketch.shape import NO_LIMIT

# --precise is suggested where it would sample at least so many times the keys.
_WORTHWHILE_GAIN = 2


class UnknownCounter(ConfigError):
    """A question names a counter that its source does not have."""


@dataclass(frozen=True)
class Answer:
    """Its records are worked out as they are read, which can be done once."""

    records: Iterable[Output]
    layouts: Sequence[Layout]
    # None for records that come in their order.
    order: Order | None = None
    # In a table, the open window that ends soonest should come first.
    leads_with_open: bool = False
    # The answer's own sketches, where they can be saved.
    counter_state: Callable[[], CounterState] | None = None

    def lines(self) -> Iterator[bytes]:
        """Each record as a line of JSON, in order."""
        if self.order:
            return ordered_lines(self.records, self.order)
        return (orjson.dumps(each, option=orjson.OPT_APPEND_NEWLINE) for each in self.records)


class Asking:
    """One question's way to its answer. It reads its source, and the clock, only once."""

    def __init__(
        self,
        question: Question,
        source: Source,
        now_ms: int,
        warn: Callable[[str], None],
        work: Work,
    ) -> None:
        self.source, self.now_ms, self._warn = source, now_ms, warn
        self._question, self.work = question, work
        self._warned: set[str] = set()
        # For each answer that --precise would help: by what factor, or 0 if it is then exact.
        self._gains: list[float] = []

    @cached_property
    def states(self) -> CounterStates:
        return self.source.counter_states(needs_of(self._question, self.now_ms))

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._warn(text)

    def state_of(self, name: str | None, states: CounterStates | None = None) -> CounterState:
        states = self.states if states is None else states
        if name is None and len(states) == 1:
            return next(iter(states.values()))
        if name is None:
            raise ConfigError(f"choose a counter with --counter: {', '.join(states)}")
        if name not in states:
            raise UnknownCounter(f"no counter {name!r}; {did_you_mean(name, states)}")
        return states[name]

    def select(
        self, question: Question, state: CounterState | None = None, purpose: str = ""
    ) -> Selection:
        state, times = state or self.state_of(question.counter), (question.start, question.end)
        selection = select(state, question.group, *times, self.now_ms, question.widen)
        self.check(selection, purpose)
        return selection

    def select_each(self, question: Question) -> list[Selection]:
        """Selects from the counter that is named, or else from every one."""
        states = [self.state_of(question.counter)] if question.counter else self.states.values()
        return [self.select(question, state) for state in states]

    def check(self, selection: Selection, purpose: str = "") -> None:
        name = selection.state.counter.name
        if not selection.rows.size:
            self.warn(f"no cell of the counter {name!r} is selected{purpose}")
        for group_field, wanted in selection.groups.items():
            if selection.rows.size and len(wanted) > 1:
                found = selection.rows_by([group_field])
                for value in (each for each in wanted if (each,) not in found):
                    self.warn(f"no cell that is selected{purpose} has {group_field}={value or ''}")
        if selection.state.incomplete:
            self.warn("data was lost while these cells were counted, so they may be short")

    def check_comparable(self, selections: Sequence[Selection]) -> None:
        for other in selections[1:]:
            selections[0].state.check_comparable(other.state)
        if len({each.state.counter.definition.normalize for each in selections}) > 1:
            self.warn("the sides were normalised differently, so equal keys may not match")

    def note_inexact(self, unions: Sequence[Sampled], limit: int = NO_LIMIT) -> None:
        """Takes note of an inexact answer that rests on these unions, up to a limit."""
        if isinstance(self._question, Uniting) and self._question.precise:
            return
        used = min(each.latest.limit for each in unions)
        best = min(limit, *(each.best_limit() for each in unions))
        if best == NO_LIMIT or best >= _WORTHWHILE_GAIN * used:
            self._gains.append(0 if best == NO_LIMIT else best / max(used, 1))

    def with_advice(self, records: Iterable[Output]) -> Iterator[Output]:
        """Passes the records on, and then says once how intervals could be narrowed."""
        advised = []
        for record in records:
            if "suggested_k" in record:
                advised.append(record["suggested_k"])
            yield record
        if self._gains:
            self.warn(_advice_on_precise(self._gains))
        if advised:
            self.warn(_advice_on_k(advised))


def _advice_on_precise(gains: Sequence[float]) -> str:
    which = "an answer" if len(gains) == 1 else f"{len(gains):,} answers"
    if not any(gains):
        return f"--precise would make {which} exact"
    return f"--precise would base {which} on up to {max(gains):.0f} times as many keys"


def _advice_on_k(advised: Sequence[int | None]) -> str:
    which = "an interval is" if len(advised) == 1 else f"{len(advised):,} intervals are"
    if not any(advised):
        remedy = "no allowed k would do"
    else:
        remedy = f"count again with --k {max(filter(None, advised))}"
        remedy += "" if all(advised) else ", which narrows some of them"
    return f"{which} too wide to be useful, since the part is small beside its sets; {remedy}"
