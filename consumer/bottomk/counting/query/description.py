"""What can be asked of a source: its counters, their groups and the time that they cover."""

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.query.cells import extent
from bottomk.counting.query.counter_state import CounterState
from bottomk.counting.query.questions import Source
from bottomk.counting.query.selection import select
from bottomk.counting.results.records import VERSION, Output, iso_time
from bottomk.counting.results.rows import group_place

MAX_VALUES = 1000


def describe(source: Source) -> list[Output]:
    return list(map(_description, source.counter_states().values()))


def _description(state: CounterState) -> Output:
    counter, own, calendar = state.counter, state.counter.definition, state.counter.calendar
    groups = select(state, {}, None, None, 0).cells.group_values()
    values = {
        field: sorted({each[at] for each in groups}, key=lambda value: group_place([value]))
        for at, field in enumerate(own.group_by)
    }
    stored = final_until = None
    if calendar and (panes := extent(state)):
        start, end = (iso_time(calendar.start_of(each)) for each in (panes.start, panes.stop))
        stored = {"start": start, "end": end}
    if calendar and BEFORE_ALL < state.first_open < AFTER_ALL:
        final_until = iso_time(calendar.start_of(state.first_open))
    since_ms = max(filter(None, (state.since_ms, state.started_ms)), default=None)
    return {
        "v": VERSION,
        "type": "counter",
        "counter": counter.name,
        "key": list(own.key),
        "where": list(own.where),
        "group_by": list(own.group_by),
        "values": {field: each[:MAX_VALUES] for field, each in values.items()},
        "has_more_values": any(len(each) > MAX_VALUES for each in values.values()),
        "window": own.window,
        "cell": own.cumulate or own.hop or own.window,
        "timezone": own.timezone,
        "stored": stored,
        "final_until": final_until if state.first_open < AFTER_ALL else stored and stored["end"],
        "since": since_ms and iso_time(since_ms),
        "incomplete": state.incomplete,
        "sketch": own.sketch,
        "k": own.k,
        "confidence": 1 - counter.delta,
    }
