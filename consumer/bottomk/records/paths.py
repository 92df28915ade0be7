"""A field path, such as `items[0].sku`, parsed into steps: names, indexes and marks.

A name in a record may itself hold dots or brackets, so one name can match several steps. `cuts`
lists the ways, and the record decides which one applies.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

WHOLE_VALUE, RECORD_KEY, TOPIC, HEADER = "@value", "@key", "@topic", "@header"
INDEX = r"\[-?[0-9]{1,9}\]"

# After a dot, or before the indexes that end a name.
_STEP_START = re.compile(rf"(?=\.)|(?<=[^.])(?=(?:{INDEX})+(?:\.|\Z))")
_INDEX_STEP = re.compile(rf"\.?{INDEX}")


class Index(NamedTuple):
    """A step to one element of an array. `written` has the dot before it, if there was one."""

    at: int
    written: str


@dataclass(frozen=True)
class Mark:
    """A step that binding adds, and that no user types."""

    written: str


# Into every element of an array, for --each.
EACH = Mark("[]")
# To the value as one text, for whole().
WHOLE = Mark(".{}")


@dataclass(frozen=True)
class Pick(Mark):
    """To the first element of an array in which the path `name` has this text, for pick()."""

    name: "FieldPath"
    text: bytes


@dataclass(frozen=True)
class Parents(Mark):
    """A last step, for --each. If the path meets an array `below` steps before its end, then each
    element of that array is a parent, and gives what the remaining steps find in it.

    If `counts`, a parent gives a null for each element that they find. A path that meets no array
    there gives no elements. So do the kernels, which leave records with parents to the library.
    """

    below: int
    counts: bool = False


Step = str | Index | Mark


@dataclass(frozen=True)
class FieldPath:
    """The path with no steps is ROOT, the value itself. It is the only one that is false."""

    steps: tuple[Step, ...] = ()

    @staticmethod
    def parse(text: str) -> "FieldPath":
        """Every name is taken as it is. `of` also knows `@value`."""
        steps: list[Step] = []
        for part in _STEP_START.split(text):
            name = part.removeprefix(".")
            steps.append(Index(int(name[1:-1]), part) if _INDEX_STEP.fullmatch(part) else name)
        return FieldPath(tuple(steps))

    @staticmethod
    def of(text: str) -> "FieldPath":
        return FieldPath.parse(text).in_value

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __add__(self, other: "FieldPath | Step") -> "FieldPath":
        return FieldPath(self.steps + (other.steps if isinstance(other, FieldPath) else (other,)))

    def __str__(self) -> str:
        """The path as its user wrote it."""
        names = [step for step in self.steps if isinstance(step, str | Index | Pick)]
        return _written(names) if names else WHOLE_VALUE

    @property
    def spelling(self) -> str:
        """The path with its marks, such as `items[].sku`."""
        return _written(self.steps) if self else WHOLE_VALUE

    @cached_property
    def first(self) -> Step | None:
        return self.steps[0] if self else None

    @cached_property
    def rest(self) -> "FieldPath":
        return FieldPath(self.steps[1:])

    @property
    def in_value(self) -> "FieldPath":
        """Without the `@value` of `@value` or `@value[0]`. Before a name, it is a name too."""
        is_root = self.first == WHOLE_VALUE and not isinstance(self.rest.first, str)
        return self.rest if is_root else self

    @property
    def is_metadata(self) -> bool:
        """Whether it is in a Kafka record's key, headers or topic, and not in its value."""
        is_header = self.first == HEADER and bool(self.rest)
        return is_header or self.first == RECORD_KEY or self.steps == (TOPIC,)

    @cached_property
    def around_mark(self) -> tuple["FieldPath", Mark | None, "FieldPath"]:
        """The path before the first mark, that mark, and the path after it."""
        for at, step in enumerate(self.steps):
            if isinstance(step, Mark):
                return FieldPath(self.steps[:at]), step, FieldPath(self.steps[at + 1 :])
        return self, None, ROOT

    @property
    def parents(self) -> Parents | None:
        return last if self and isinstance(last := self.steps[-1], Parents) else None

    @property
    def starts_below_parents(self) -> bool:
        """Whether a reader has passed the place of the parents, and so found no array there."""
        return bool(self.parents and self.parents.below >= len(self.steps))

    def shared_with(self, other: "FieldPath") -> "FieldPath":
        """The steps that both begin with."""
        pairs = takewhile(
            lambda pair: pair[0] == pair[1], zip(self.steps, other.steps, strict=False)
        )
        return FieldPath(tuple(step for step, _ in pairs))

    @property
    def has_marks(self) -> bool:
        return self.around_mark[1] is not None

    @cached_property
    def cuts(self) -> tuple[tuple[str, "FieldPath"], ...]:
        """Each name that the path may begin with, shortest first, and the rest of the path."""
        ends = range(1, len(self.around_mark[0].steps) + 1)
        return tuple((_written(self.steps[:end]), FieldPath(self.steps[end:])) for end in ends)

    @property
    def heads(self) -> list[tuple[str, "FieldPath"]]:
        """For a table: each column that the path may begin in, longest name first, and the rest.

        A path that begins with no name may also begin in WHOLE_VALUE.
        """
        named = [(name, rest) for name, rest in reversed(self.cuts) if rest.steps != ("",)]
        return named if isinstance(self.first, str) else [*named, (WHOLE_VALUE, self)]


ROOT = FieldPath()


def _written(steps: Iterable[Step]) -> str:
    return "".join(
        f".{step}" if isinstance(step, str) else step.written for step in steps
    ).removeprefix(".")


class _EveryName(frozenset[str]):
    def __contains__(self, _name: object) -> bool:
        return True


def names_in(fields: Iterable[FieldPath]) -> frozenset[str]:
    """The names that a reader must convert to give these fields. `whole` needs every name."""
    names: set[str] = set()
    for field in fields:
        if WHOLE in field.steps:
            return _EveryName([WHOLE.written])
        picks = [step for step in field.steps if isinstance(step, Pick)]
        names.update(step for step in field.steps if isinstance(step, str))
        # A field may be called "ips[0]".
        names.update(str(field).split("."), names_in(step.name for step in picks))
    return frozenset(names)
