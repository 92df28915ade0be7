"""What each set of a question, and each side of an overlap, is to select."""

from dataclasses import replace
from typing import NamedTuple

from bottomk.counting.query.questions import Groups, Moment, Overlap, Sets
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
    """`group.to=` is a group field named `to`."""
    if name not in question.sets:
        raise ConfigError(f"no --set defines {name!r}; {did_you_mean(name, question.sets)}")
    groups: Groups = question.group
    own = {}
    for field, values in question.sets[name].items():
        if field not in _OWN_TERMS:
            is_escaped = field.removeprefix("group.") in _OWN_TERMS
            groups = {**groups, field.removeprefix("group.") if is_escaped else field: values}
        elif len(values) > 1:
            raise ConfigError(f"the set {name!r}: it has more than one {field}=")
        elif values and values[0] is not None:
            own[field] = str(values[0])
    return Terms(own.get("counter", question.counter), groups, own.get("from"), own.get("to"))
