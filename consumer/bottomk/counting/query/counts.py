"""The answers to `list`, `union` and `overlap`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bottomk.counting.plan.durations import parse_duration
from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cells import Sampled
from bottomk.counting.query.needs import needs_of
from bottomk.counting.query.questions import List, Overlap, Union
from bottomk.counting.query.selection import Selection, can_fill, listed, shared_footer
from bottomk.counting.query.series import Point, Steps
from bottomk.counting.query.terms import Terms, side_b
from bottomk.counting.results.records import VERSION, Output, overlap_record, size_fields
from bottomk.counting.results.rows import Layout
from bottomk.errors import ConfigError
from bottomk.sketch.intervals import count_one
from bottomk.sketch.overlap import overlap_of
from bottomk.sketch.shape import Shape


def answer_list(question: List, asking: Asking) -> Answer:
    changes: dict[str, Any] = {}
    if question.fill_empty:
        retain_ms = None if question.retain is None else parse_duration(question.retain)
        changes = {"fills_empty": True, "retain_ms": retain_ms}
    selections, layouts = asking.select_each(question), []
    for each in selections:
        counter, cells = each.state.counter, each.cells
        layouts.append(
            Layout("distinct", counter.definition.group_by, ["filling"] * can_fill(each.state))
        )
        groups = np.unique(cells.groups[each.rows]).size
        hashes = cells.hashes_in(each.rows) if counter.span > 1 else each.rows.size
        asking.work.add(hashes, records=each.rows.size + groups * (counter.span - 1))
    records = (
        record
        for each in selections
        for record in listed(each, asking.now_ms, replace(each.state.counter, **changes))
    )
    return Answer(records, layouts, leads_with_open=True)


def answer_union(question: Union, asking: Asking) -> Answer:
    steps = Steps(question, {"": Terms(question.counter, question.group)}, asking)
    counter = asking.state_of(question.counter).counter
    size_of = partial(count_one, counter.shape, counter.delta)

    def record_of(point: Point) -> Output:
        (union,) = point.unions.values()
        on_time, revised = size_of(union.on_time), union.revised and size_of(union.revised)
        if not (revised or on_time).exact:
            asking.note_inexact([union])
        return {
            "v": VERSION,
            "type": "distinct",
            "counter": counter.name,
            "group": point.group,
            "window": point.step.window,
            **size_fields(on_time, revised),
            **point.step.last_fields,
        }

    united = None if question.every else partial(steps.steps[0].sets[""].united, question.by)
    return Answer(map(record_of, steps.points()), [steps.layout("distinct")], counter_state=united)


def answer_overlap(question: Overlap, asking: Asking) -> Answer:
    a, b = _sides(question, asking)
    unions = [each.cells.unions([each.rows], question.precise, asking.work) for each in (a, b)]
    counters = a.state.counter, b.state.counter
    shape = Shape(counters[0].shape.kind, min(each.shape.k for each in counters))
    compare = partial(overlap_of, shape, min(each.delta for each in counters))
    sides = {"a": a.description(), "b": b.description()}
    if question.b_source:
        sides["a"]["source"], sides["b"]["source"] = asking.source.name, question.b_source.name

    def record_of(ours: Sampled, theirs: Sampled) -> Output:
        on_time, revised = compare(ours.on_time, theirs.on_time, question.precise), None
        if ours.revised or theirs.revised:
            revised = compare(ours.latest, theirs.latest, question.precise)
        if not (revised or on_time).union.exact:
            asking.note_inexact([ours, theirs])
        is_final = a.is_final and b.is_final
        record = overlap_record("query", {}, a.period, b.period, on_time, revised, is_final)
        return record | sides | shared_footer([a, b], asking.now_ms)

    records: Iterator[Output] = map(record_of, *unions)
    return Answer(records, [Layout("overlap", (), list(sides))])


def _sides(question: Overlap, asking: Asking) -> tuple[Selection, Selection]:
    changes = question.b_counter, question.b_group, question.b_start, question.b_end
    if not (question.b_source or any(changes)):
        raise ConfigError(
            "say what to compare with: --b-file, --b-app-id, --b-counter, --b-group or --b-from"
        )
    states = asking.states
    if question.b_source:
        states = question.b_source.counter_states(needs_of(question, asking.now_ms, True))
    other = side_b(question, len(states))
    a = asking.select(question)
    b = asking.select(other, state := asking.state_of(other.counter, states), " for side b")
    asking.check_comparable([a, b])
    for field, values in a.groups.items():
        if field not in b.groups and field in state.counter.definition.group_by:
            flags = " ".join(f"--b-group {field}={value or ''}" for value in values)
            asking.warn(
                f"side a is narrowed by {field}, but side b is not, since --b-group takes the "
                f"place of every --group; add {flags} if both should be"
            )
    return a, b
