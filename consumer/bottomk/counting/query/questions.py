"""Every question that can be asked, as a typed value.

The options of `bottomk query`, the parameters of the server and the keywords in Python are all
made from these fields. This module loads nothing heavy, since `--help` needs it.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, Self

from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.counting.query.counter_state import CounterStates, NeedsOf

Moment = str | date
# For each of some group fields, the value or the values that are wanted. None and "" are null.
Groups = Mapping[str, Any]
Form = Literal["text", "time", "flag", "number", "fields", "groups", "sets", "steps"]

MAX_NUMBER = 2**62
# A comma ends a value only if another FIELD= follows it.
_BETWEEN_TERMS = re.compile(r",\s*(?=[^,=]+=)")
_FLAGS = {"": True, "true": True, "1": True, "false": False, "0": False}


class Source(Protocol):
    """Where cells are: an app, saved files or a count in memory."""

    @property
    def name(self) -> str: ...

    def counter_states(self, needs_of: "NeedsOf | None" = None) -> "CounterStates":
        """It may leave out the hashes that are not needed."""


class Parameter(NamedTuple):
    """How a field of a question is written as text."""

    form: Form
    help: str
    metavar: str | None = None
    # That of the field unless it is given. The command line has `-` for `_`.
    name: str = ""
    is_required: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def is_repeatable(self) -> bool:
        return self.form in ("fields", "groups", "sets", "steps")

    def parse(self, texts: Sequence[str]) -> Any:
        if self.is_repeatable:
            return _PARSERS[self.form](texts)
        if len(texts) > 1:
            raise ConfigError(f"{self.flag} can be given only once")
        if self.form == "flag":
            return _FLAGS.get(texts[0].lower(), texts[0])
        is_number = self.form == "number" and re.fullmatch(r"\+?[0-9]{1,20}", texts[0].strip())
        return int(texts[0]) if is_number else texts[0]

    def checked(self, value: Any) -> Any:
        """The value in its one form. Raises ConfigError for one of another type."""
        match self.form, value:
            case "text" | "time" | "number", None if not self.is_required:
                return None
            case ("text" | "time", str()) | ("time", date()) | ("flag", bool()):
                return value
            case "number", int() if 1 <= value <= MAX_NUMBER and value is not True:
                return value
            case "fields", str():
                return (value,)
            case "fields", Sequence() if all(isinstance(each, str) for each in value):
                return tuple(dict.fromkeys(value))
            case "groups", Mapping():
                return _as_lists(value)
            case "sets" | "steps", Mapping() if all(isinstance(v, Mapping) for v in value.values()):
                return {name: _as_lists(terms) for name, terms in value.items()}
        raise ConfigError(f"{self.flag} takes {_EXPECTED[self.form]}, not {value!r}")


def _as_lists(groups: Groups) -> dict[str, list[Any]]:
    return {
        str(name): list(value) if isinstance(value, list | tuple | set | frozenset) else [value]
        for name, value in groups.items()
    }


def _groups(texts: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ConfigError(f"a group is written FIELD=VALUE, not {text!r}")
        groups.setdefault(name, []).append(value)
    return groups


def _sets(texts: Iterable[str]) -> dict[str, dict[str, list[str]]]:
    """A name that comes again adds to its set."""
    terms: dict[str, list[str]] = {}
    for text in texts:
        name, _, own = text.partition(":")
        if not re.fullmatch(r"\w+", name := name.strip()):
            raise ConfigError(
                f"a set or step is written NAME:FIELD=VALUE,FIELD=VALUE, not {text!r}"
            )
        terms.setdefault(name, []).extend(filter(None, _BETWEEN_TERMS.split(own.lstrip())))
    return {name: _groups(own) for name, own in terms.items()}


def _steps(texts: Iterable[str]) -> dict[str, dict[str, list[str]]]:
    steps: dict[str, dict[str, list[str]]] = {}
    for text in texts:
        ((name, terms),) = _sets([text]).items()
        if name in steps:
            raise ConfigError(f"two steps are named {name!r}; give each a name of its own")
        steps[name] = terms
    return steps


_PARSERS: dict[Form, Callable[[Sequence[str]], Any]] = {
    "fields": tuple,
    "groups": _groups,
    "sets": _sets,
    "steps": _steps,
}
_EXPECTED: dict[Form, str] = {
    "text": "text",
    "time": "a date, a time or text",
    "flag": "true or false",
    "number": "a whole number from 1 up",
    "fields": "a list of group fields",
    "groups": "a dict of group fields and their values",
    "sets": "a dict with a dict of terms for each set",
    "steps": "a dict with a dict of terms for each step",
}


@dataclass(frozen=True, kw_only=True)
class Question:
    """What every question has: the cells that it is about. A docstring is the command's help."""

    name: ClassVar[str]
    # The arguments of a command that asks it.
    examples: ClassVar[tuple[str, ...]]

    counter: Annotated[str | None, Parameter("text", "Needed if there are several.", "NAME")] = None
    group: Annotated[
        Groups,
        Parameter(
            "groups",
            "Only these groups; FIELD= is null. Repeat a field to allow several values.",
            "FIELD=VALUE",
        ),
    ] = field(default_factory=dict)
    start: Annotated[
        Moment | None,
        Parameter(
            "time",
            "Only from this time, in the counter's zone: a date, a time, epoch milliseconds, "
            "today, yesterday, or a duration back such as 7d.",
            "TIME",
            "from",
        ),
    ] = None
    end: Annotated[Moment | None, Parameter("time", "Only before this time.", "TIME", "to")] = None
    widen: Annotated[
        bool, Parameter("flag", "Widen times that lie on no boundary to whole cells or steps.")
    ] = False

    def __post_init__(self) -> None:
        for name, parameter in parameters_of(type(self)).items():
            object.__setattr__(self, name, parameter.checked(getattr(self, name)))

    @classmethod
    def from_texts(cls, texts: Mapping[str, Sequence[str]], **others: Any) -> Self:
        """`texts` holds what was written for each parameter, by its name."""
        for name, parameter in parameters_of(cls).items():
            if own := texts.get(parameter.name):
                others[name] = parameter.parse(own)
            elif parameter.is_required:
                raise ConfigError(f"the question needs its {parameter.name}")
        return cls(**others)


def parameters_of(kind: type[Question]) -> dict[str, Parameter]:
    """By the names of their fields."""
    return {
        each.name: parameter._replace(
            name=parameter.name or each.name,
            is_required=each.default is MISSING and each.default_factory is MISSING,
        )
        for each in fields(kind)
        for parameter in getattr(each.type, "__metadata__", ())
    }


@dataclass(frozen=True, kw_only=True)
class Sortable(Question):
    sort: Annotated[bool, Parameter("flag", "Put the largest counts first.")] = False
    top: Annotated[
        int | None, Parameter("number", "Give only the N largest counts of each counter.", "N")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Uniting(Sortable):
    """A question about unions of cells."""

    precise: Annotated[
        bool,
        Parameter(
            "flag",
            "Use every hash that the cells hold, not only k. It reads more, and is exact if "
            "every cell is.",
        ),
    ] = False


@dataclass(frozen=True, kw_only=True)
class Splittable(Uniting):
    by: Annotated[
        Sequence[str], Parameter("fields", "An answer for each value of this group field.", "FIELD")
    ] = ()


@dataclass(frozen=True, kw_only=True)
class Series(Splittable):
    every: Annotated[
        str | None, Parameter("text", "An answer for each step, such as 1d, 1w or 1mo.", "LENGTH")
    ] = None
    over: Annotated[
        str | None,
        Parameter(
            "text", "What each answer covers, up to its step's end.  [default: the step]", "LENGTH"
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class List(Sortable):
    """Show each group's count in each window."""

    name = "list"
    examples = ("january.bk --group country=DK",)

    fill_empty: Annotated[
        bool,
        Parameter("flag", "Give a 0 for each empty window, up to --retain after one with events."),
    ] = False
    retain: Annotated[
        str | None,
        Parameter("text", "How far --fill-empty reaches.  [default: 35 hops]", "DURATION"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Union(Series):
    """Count the distinct keys of many cells together."""

    name = "union"
    examples = (
        "january.bk --from 2026-01-05 --to 2026-01-12 --by country",
        "january.bk --every 1d --over 7d",
    )


@dataclass(frozen=True, kw_only=True)
class Overlap(Uniting):
    """Compare two unions. Side b is like side a, but for the --b- options.

    --b-group takes the place of every --group, and --b-from or --b-to that of both times.
    """

    name = "overlap"
    examples = (
        "ours.bk --b-file theirs.bk",
        "january.bk --group country=DK --b-group country=SE",
    )

    b_source: Source | None = None
    b_counter: Annotated[str | None, Parameter("text", "Side b's counter.", "NAME")] = None
    b_group: Annotated[Groups, Parameter("groups", "Side b's groups.", "FIELD=VALUE")] = field(
        default_factory=dict
    )
    b_start: Annotated[Moment | None, Parameter("time", "Side b's start.", "TIME", "b_from")] = None
    b_end: Annotated[Moment | None, Parameter("time", "Side b's end.", "TIME", "b_to")] = None


@dataclass(frozen=True, kw_only=True)
class Sets(Series):
    """Count the keys in an expression of sets, with & (both), - (without) and | (either).

    --counter, --group, --from and --to hold for every set that does not name its own. A set's own
    times may go by the start or the end of each answer, as in from=end-28d or to=start.
    """

    name = "sets"
    examples = (
        'users.bk "(v & c) - b" --set v:step=view --set c:step=cart --set b:step=buy',
        'users.bk "now - before" --set now --set before:to=start --every 1d',
        "users.bk day --share-of month --set day --set month:from=end-28d --every 1d",
    )

    expression: Annotated[str, Parameter("text", "The expression of sets.", "EXPRESSION")]
    sets: Annotated[
        Mapping[str, Groups],
        Parameter(
            "sets",
            "Define a set by its groups, and by its own counter=, from= and to= if need be.",
            "NAME:FIELD=VALUE,...",
            "set",
        ),
    ] = field(default_factory=dict)
    share_of: Annotated[
        str | None,
        Parameter("text", "Give the share of this one's keys that are in the other.", "EXPRESSION"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Retention(Splittable):
    """Of the keys first seen in each window, show the share seen again 1, 2, ... windows later.

    "First" means since --from, or else since the oldest window that is kept. --counter, --group
    and --by hold for both --cohort and --return, but for the fields that these name.
    """

    name = "retention"
    examples = (
        "january.bk --from 2026-01-05 --periods 7",
        "users.bk --cohort type=signup --return type=buy",
    )

    cohort: Annotated[
        Groups, Parameter("groups", "Take cohorts from these groups, or counter=.", "FIELD=VALUE")
    ] = field(default_factory=dict)
    returning: Annotated[
        Groups,
        Parameter(
            "groups", "Take returns from these groups, or counter=.", "FIELD=VALUE", "return"
        ),
    ] = field(default_factory=dict)
    periods: Annotated[
        int | None,
        Parameter(
            "number", "Follow each cohort for at most so many windows.  [default: to the last]", "N"
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Funnel(Series):
    """Count the keys that went through some steps in order. It needs --keep-events.

    --counter and --group hold for every step that does not name its own. --from, --to, --by and
    --every go by the first step.
    """

    name = "funnel"
    examples = ("users.bk --step view:type=view --step buy:type=buy --within 1h",)

    steps: Annotated[
        Mapping[str, Groups],
        Parameter(
            "steps",
            "The next step, by its groups, and by its own counter= if need be.",
            "NAME:FIELD=VALUE,...",
            "step",
        ),
    ] = field(default_factory=dict)
    within: Annotated[
        str | None,
        Parameter("text", "The most time since the first step.  [default: any]", "DURATION"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Frequency(Series):
    """Count the keys that had at least 1, 2, ... events, up to the counter's --keep-events."""

    name = "frequency"
    examples = ("users.bk --group type=buy", "january.bk --windows --from 7d")

    windows: Annotated[
        bool,
        Parameter("flag", "Count the windows in which a key was active. It needs no kept events."),
    ] = False


@dataclass(frozen=True, kw_only=True)
class Export(Question):
    """Give one row for each cell, with its sketch as a theta sketch of Apache DataSketches.

    These combine only with other exports of the same seed, never with sketches that another
    system has hashed.
    """

    name = "export"
    examples = ("january.bk --save january.parquet",)


QUESTIONS: tuple[type[Question], ...] = (
    List,
    Union,
    Overlap,
    Sets,
    Retention,
    Funnel,
    Frequency,
    Export,
)
