"""The one function that answers a question."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bottomk.counting.query import questions
from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.cell_sketches import answer_export
from bottomk.counting.query.cells import Work
from bottomk.counting.query.cohorts import answer_retention
from bottomk.counting.query.counts import answer_list, answer_overlap, answer_union
from bottomk.counting.query.frequency import answer_frequency
from bottomk.counting.query.funnel import answer_funnel
from bottomk.counting.query.questions import Question, Source
from bottomk.counting.query.set_sizes import answer_sets
from bottomk.counting.results.ordering import Order

_ANSWERS: dict[type[Question], Callable[[Any, Asking], Answer]] = {
    questions.List: answer_list,
    questions.Union: answer_union,
    questions.Overlap: answer_overlap,
    questions.Sets: answer_sets,
    questions.Retention: answer_retention,
    questions.Funnel: answer_funnel,
    questions.Frequency: answer_frequency,
    questions.Export: answer_export,
}


def answer(
    question: Question,
    source: Source,
    now_ms: int,
    warn: Callable[[str], None],
    work: Work | None = None,
) -> Answer:
    """Raises ConfigError for a wrong question. Some warnings come only after the last record."""
    asking = Asking(question, source, now_ms, warn, work or Work())
    found = _ANSWERS[type(question)](question, asking)
    if isinstance(question, questions.Uniting):
        found = replace(found, records=asking.with_advice(found.records))
    if isinstance(question, questions.Sortable):
        found = replace(found, order=Order(question.sort or bool(question.top), question.top))
    return found
