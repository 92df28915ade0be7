"""A counter's keys, groups, conditions and time, as bound expressions."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

from bottomk.errors import ConfigError
from bottomk.records.fields.binding import Binder
from bottomk.records.fields.parser import parse_condition, parse_value
from bottomk.records.fields.tree import (
    ELEMENT,
    Call,
    Expression,
    Field,
    Pair,
    Predicate,
    elements_in,
    fields_in,
    time_name,
    walk,
)
from bottomk.records.paths import FieldPath

_DERIVED_NAME = re.compile(r"[^\W\d][\w-]*")


def derived_sources(flags: Iterable[str], table: Mapping[str, str]) -> dict[str, str]:
    """Each derived field's expression. As with other options, a flag wins over the table."""
    given: dict[str, str] = {}
    for text in flags:
        name, equals, expression = map(str.strip, text.partition("="))
        if not equals:
            raise ConfigError(f"field: write NAME=EXPRESSION, not {text[:60]!r}")
        if given.setdefault(name, expression) != expression:
            raise ConfigError(f"the field {name!r} is defined twice")
    for name in (derived := {**table, **given}):
        if not _DERIVED_NAME.fullmatch(name):
            raise ConfigError(
                f"a derived field cannot be called {name[:60]!r}; write NAME=EXPRESSION, with a "
                "name of letters, digits, _ and - that begins with a letter"
            )
    return derived


class Options(Protocol):
    """What the expressions need of a counter's definition."""

    @property
    def key(self) -> tuple[str, ...]: ...
    @property
    def group_by(self) -> tuple[str, ...]: ...
    @property
    def where(self) -> tuple[str, ...]: ...
    @property
    def normalize(self) -> tuple[str, ...]: ...
    @property
    def null_value(self) -> tuple[str, ...]: ...
    @property
    def fields(self) -> tuple[str, ...]: ...
    @property
    def each(self) -> str | None: ...
    @property
    def time_field(self) -> str | None: ...
    @property
    def time_format(self) -> str | None: ...
    @property
    def timezone(self) -> str: ...
    @property
    def legacy(self) -> bool: ...


@dataclass(frozen=True)
class Expressions:
    keys: tuple[Expression, ...]
    groups: tuple[Expression, ...]
    where: tuple[Expression, ...]
    time: Expression | None
    # Under --each, one value of the elements. Its column tells how many each record has.
    element: Call | None
    # The names of the derived fields that these refer to.
    derived: frozenset[str]
    # In an app from an earlier release: a path that has elements if a record has parents, and the
    # field that a new app would read from them.
    unseen_parents: tuple[tuple[FieldPath, FieldPath], ...]

    @classmethod
    def of(cls, own: Options) -> Self:
        pairs = (text.partition("=") for text in own.fields)
        derived = {name: parse_value(text, name, stored=True) for name, _, text in pairs}
        binder = Binder(
            derived,
            own.each,
            own.null_value,
            own.time_field,
            own.time_format,
            own.timezone,
            own.legacy,
        )
        keys = tuple(binder.value(name, own.normalize) for name in own.key)
        groups = tuple(map(binder.value, own.group_by))
        where = tuple(binder.bind(parse_condition(text, stored=True)) for text in own.where)
        time = binder.bind(Field(own.time_field)) if own.time_field else None
        element = None
        if own.each is not None:
            parts = [*keys, *groups, *where, *filter(None, [time])]
            found = [each for part in parts for each in elements_in(part) if each.name == ELEMENT]
            element = (found or elements_in(binder.bind(Field(own.each))))[0]
        return cls(
            keys,
            groups,
            where,
            time,
            element,
            frozenset(binder.used),
            tuple(binder.unseen_parents.items()),
        )

    @property
    def time_name(self) -> str | None:
        return time_name(self.time) if self.time else None

    @property
    def all(self) -> list[Expression]:
        return [*self.keys, *self.groups, *self.where, *filter(None, [self.time, self.element])]

    @cached_property
    def fields(self) -> list[FieldPath]:
        """What a reader must supply."""
        paths = [path for each in self.all for path in fields_in(each)]
        return list(dict.fromkeys([*paths, *dict(self.unseen_parents)]))

    @property
    def reads_times(self) -> bool:
        """Whether --timezone and --time-format matter even without a window."""
        nodes = (node for each in self.all for node in walk(each))
        return any(isinstance(node, Call | Predicate | Pair) and node.clock for node in nodes)

    @property
    def predicates(self) -> list[Predicate]:
        return [node for each in self.all for node in walk(each) if isinstance(node, Predicate)]
