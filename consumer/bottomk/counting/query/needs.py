"""Which cells a question may read, worked out before any is known, so a reader can drop the rest.

To need too much costs only memory. So a question that is wrong, or of a kind not known here,
needs whole counters, and the times of a series are rounded well outwards.
"""

from collections.abc import Sequence
from functools import partial

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.counting.query import questions
from bottomk.counting.query.counter_state import Need, NeedsOf
from bottomk.counting.query.questions import Moment, Question
from bottomk.counting.query.selection import allowed_values
from bottomk.counting.query.terms import (
    Terms,
    cohort_and_return,
    side_b,
    terms_of_set,
    terms_of_steps,
)
from bottomk.counting.query.timeline import Timeline, offset_of, relative_to
from bottomk.errors import ConfigError


def needs_of(question: Question, now_ms: int, of_side_b: bool = False) -> NeedsOf:
    """What it needs of its source, or of the `b_source` of an overlap."""
    return partial(_needs, question, now_ms, of_side_b)


def _needs(
    question: Question, now_ms: int, of_side_b: bool, counters: Sequence[Counter]
) -> list[Need]:
    try:
        if isinstance(question, questions.Funnel):
            return _needs_of_funnel(question, now_ms, counters)
        if (selections := _selections(question, of_side_b, len(counters))) is not None:
            return [
                _need(counter, asked, own, now_ms)
                for asked, own in selections
                for counter in counters
                if counter.name == (own.counter or counter.name)
            ]
    except ConfigError:
        pass
    return [Need(counter.name, {}) for counter in counters]


def _needs_of_funnel(
    question: questions.Funnel, now_ms: int, counters: Sequence[Counter]
) -> list[Need]:
    """A later step reaches past --to. One of another counter has other boundaries too."""
    needs, steps = [], list(terms_of_steps(question).values())
    for at, own in enumerate(steps):
        for counter in (each for each in counters if each.name == (own.counter or each.name)):
            need = _need(counter, question, own, now_ms)
            if own.counter != steps[0].counter:
                need = need._replace(start=BEFORE_ALL, end=AFTER_ALL)
            elif at and question.within and need.end < AFTER_ALL:
                end = Timeline(counter, now_ms).well_beyond(need.end, [question.within], True)
                need = need._replace(end=end)
            elif at:
                need = need._replace(end=AFTER_ALL)
            needs.append(need)
    return needs


def _selections(
    question: Question, of_side_b: bool, counters: int
) -> list[tuple[Question, Terms]] | None:
    asked = [question]
    match question:
        case questions.Sets():
            return [(question, terms_of_set(name, question)) for name in question.sets]
        case questions.Retention():
            return [(question, each) for each in cohort_and_return(question)]
        case questions.Overlap():
            b = side_b(question, counters)
            asked = [b] if of_side_b else [question] if question.b_source else [question, b]
        case questions.List(fill_empty=False):
            pass
        case questions.Union() | questions.Frequency() | questions.Export():
            pass
        case _:
            return None
    return [(each, Terms(each.counter, each.group)) for each in asked]


def _need(counter: Counter, question: Question, own: Terms, now_ms: int) -> Need:
    every = over = None
    if isinstance(question, questions.Series):
        every, over = question.every, question.over
    # These go as far as the counter's events do, in whichever group.
    sees_others = bool(every) or isinstance(question, questions.Retention | questions.Frequency)
    groups = allowed_values(counter, own.groups)
    if counter.calendar is None:
        return Need(counter.name, groups, sees_other_groups=sees_others)
    timeline = Timeline(counter, now_ms, widen=True)

    def outer(moment: Moment | None, is_end: bool) -> int:
        if moment is not None and not relative_to(moment):
            return timeline.pane_at(moment, is_end)
        bounds = [timeline.pane_at(question.start, False), timeline.pane_at(question.end, True)]
        if moment is None and not every:
            return bounds[is_end]
        # A duration as --to goes back to the start of its cell.
        pane = max(bounds) if is_end else min(bounds[0], bounds[1] - 1)
        if pane in (BEFORE_ALL, AFTER_ALL):
            return pane
        return timeline.well_beyond(pane, [every, over, offset_of(moment)], is_end)

    is_open = (every or relative_to(own.end)) and own.start is None and own.end is not None
    start = BEFORE_ALL if is_open else outer(own.start, False)
    return Need(counter.name, groups, start, outer(own.end, True), sees_others)
