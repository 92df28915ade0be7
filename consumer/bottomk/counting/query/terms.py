"""What each set of a question, and each side of an overlap, is to select."""

from dataclasses import replace
from typing import NamedTuple

from bottomk.counting.query.questions import (
    Funnel,
    Groups,
    Moment,
    Overlap,
    Question,
    Retention,
    Sets,
)
from bottomk.errors import ConfigError, did_you_mean

_OWN_TERMS = ("counter", "from", "to")


class Terms(NamedTuple):
    """What defines a set. Its times are None unless it has its own."""

    counter: str | None
    groups: Groups
    start: Moment | None = None
    end: Moment | None = None


def side_b(question: Overlap, counters: int) -> Overlap:
    """The question with side b in the place of side a. Its source has so many counters."""
    is_alone = question.b_source and counters == 1
    counter = question.b_counter or (None if is_alone else question.counter)
    b = replace(question, counter=counter, group=question.b_group or question.group)
    has_times = question.b_start or question.b_end
    return replace(b, start=question.b_start, end=question.b_end) if has_times else b


def terms_of_set(name: str, question: Sets) -> Terms:
    if name not in question.sets:
        raise ConfigError(f"no --set defines {name!r}; {did_you_mean(name, question.sets)}")
    return _terms(f"the set {name!r}", question.sets[name], question)


def terms_of_steps(question: Funnel) -> dict[str, Terms]:
    return {
        name: _timeless_terms(f"the step {name!r}", written, question)
        for name, written in question.steps.items()
    }


def cohort_and_return(question: Retention) -> tuple[Terms, Terms]:
    return (
        _timeless_terms("--cohort", question.cohort, question),
        _timeless_terms("--return", question.returning, question),
    )


def _timeless_terms(what: str, written: Groups, question: Question) -> Terms:
    terms = _terms(what, written, question)
    if (terms.start, terms.end) != (None, None):
        raise ConfigError(
            f"{what} has no times of its own; use --from and --to, or group.from= and group.to= "
            "for group fields"
        )
    return terms


def _terms(what: str, written: Groups, question: Question) -> Terms:
    """`group.to=` is a group field named `to`."""
    groups: Groups = question.group
    own = {}
    for field, values in written.items():
        if field not in _OWN_TERMS:
            is_escaped = field.removeprefix("group.") in _OWN_TERMS
            groups = {**groups, field.removeprefix("group.") if is_escaped else field: values}
        elif len(values) > 1:
            raise ConfigError(f"{what}: it has more than one {field}=")
        elif values and values[0] is not None:
            own[field] = str(values[0])
    return Terms(own.get("counter", question.counter), groups, own.get("from"), own.get("to"))
