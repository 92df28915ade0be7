"""Compiles field paths and a schema into a table of steps, for the format's kernel to run.

A `Want` follows a path down the schema, as `fields.documents` does down a document. The `Program`
is built from its end, since each step names the one after it.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.records.formats import debezium
from bottomk.records.paths import EACH, ROOT, FieldPath, Index
from bottomk_kernels.core.jit import Bytes, Rows
from bottomk_kernels.parsing import spelling
from bottomk_kernels.parsing.schema_steps import (
    DONE,
    GIVE_UP,
    KEEP,
    KEEP_ZERO,
    MATCH,
    NEW_ITEM,
    STEP,
    WORD,
)

# A few lines of schema can name a type that holds another twice, and so on without bound.
_MAX_WORK = 100_000


class Unsupported(Exception):
    """Steps cannot give what is wanted here, so a record that gets here is left to the library."""


class Want(NamedTuple):
    """What a column wants of the value at some place in a schema."""

    column: int
    # What is left of the path, up to any EACH.
    path: FieldPath
    # Whether EACH follows the path, and what follows that.
    has_each: bool = False
    after_each: FieldPath = ROOT
    # Whether the value belongs to an item of an array, and whether to a key of a map.
    in_item: bool = False
    in_map: bool = False
    # Whether the value is itself an item, and whether it then counts even if it is null.
    is_item: bool = False
    keeps_null: bool = False


Wants = Sequence[Want]


def root_wants(fields: Sequence[FieldPath]) -> list[Want]:
    wants = []
    for column, field in enumerate(fields):
        if field.parents:
            continue
        before, mark, after = field.around_mark
        if mark not in (None, EACH) or after.has_marks:
            raise Unsupported
        wants.append(Want(column, before, bool(mark), after))
    return wants


def of_scalar(wants: Wants) -> Wants:
    """Refuses a path that goes on, since a text may hold JSON."""
    if any(want.path or want.has_each for want in wants):
        raise Unsupported
    return wants


def by_field(wants: Wants, names: Container[str]) -> dict[str, list[Want]]:
    """Returns what is wanted of each field of a record that has these names."""
    inner: dict[str, list[Want]] = {}
    for want in wants:
        ways = [(name, rest) for name, rest in _cuts(want) if name in names]
        if len(ways) > 1:
            raise Unsupported
        for name, rest in ways:
            inner.setdefault(name, []).append(want._replace(path=rest, is_item=False))
    return inner


def by_key(wants: Wants) -> dict[str, list[Want]]:
    """Returns what is wanted under each key of a map.

    Only a key that is the whole path is read. A shorter one gets no wants, and must be refused.
    """
    inner: dict[str, list[Want]] = {}
    shorter: dict[str, list[Want]] = {}
    for want in wants:
        *others, (key, _) = _cuts(want)
        if want.has_each or want.in_map or not key:
            raise Unsupported
        inner.setdefault(key, []).append(want._replace(path=ROOT, in_map=True, is_item=False))
        shorter |= {name: [] for name, _ in others}
    return inner | shorter


def of_items(wants: Wants) -> list[Want]:
    """Returns what is wanted of each item of an array."""
    inner = []
    for want in wants:
        path = want.path
        if want.in_item or want.in_map:
            raise Unsupported
        if path and (want.has_each or isinstance(path.first, Index)):
            raise Unsupported
        inner.append(
            Want(
                want.column,
                want.after_each if want.has_each else path,
                in_item=True,
                is_item=True,
                keeps_null=not path and not want.has_each,
            )
        )
    return inner


def _cuts(want: Want) -> tuple[tuple[str, FieldPath], ...]:
    if not want.path:
        # An object is no key, and the library says so.
        raise Unsupported
    return want.path.cuts


class TooLarge(Exception):
    """The whole schema is left to the library."""


class Spelling(NamedTuple):
    """How a value becomes text. The fields are those of a step."""

    spelling: int
    detail: int = 0
    size: int = 0
    is_typed_time: bool = False


TEXT, ARRAY = Spelling(spelling.TEXT), Spelling(spelling.ARRAY)
# The same text, of a value that its schema calls bytes.
BYTES = Spelling(spelling.TEXT, detail=1)
INTEGER = Spelling(spelling.INTEGER)
TYPED_TIMES = {
    debezium.DATE: Spelling(spelling.DAY, is_typed_time=True),
    **{
        name: Spelling(spelling.INSTANT, per_second, is_typed_time=True)
        for name, per_second in debezium.TICKS_A_SECOND.items()
    },
}


class Tables(NamedTuple):
    steps: Rows
    words: Rows
    letters: Bytes


class Program:
    """Each method that adds steps takes the step to go on with, and returns the first new one."""

    def __init__(self) -> None:
        self._steps: list[dict[str, int]] = [{"op": DONE}, {"op": GIVE_UP}]
        self._words: list[tuple[int, int, int]] = []
        self._letters = bytearray()
        self._work = 0

    def charge(self, work: int = 1) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise TooLarge

    def add(self, op: int, then: int, **arguments: int) -> int:
        self.charge()
        self._steps.append({"op": op, "next": then, **arguments})
        return len(self._steps) - 1

    def set_other(self, step: int, other: int) -> None:
        self._steps[step]["other"] = other

    def keep(self, wants: Wants, how: Spelling, then: int, op: int = KEEP) -> int:
        for want in wants:
            then = self.add(op, then, column=want.column, in_item=want.in_item, **how._asdict())
        return then

    def keep_zero(self, wants: Wants, how: Spelling, then: int) -> int:
        return self.keep(wants, how, then, KEEP_ZERO)

    def begin_array(self, wants: Wants, then: int) -> int:
        return self.keep_zero([want for want in wants if not want.has_each], ARRAY, then)

    def begin_item(self, wants: Wants, then: int, is_null: bool = False) -> int:
        items = [want for want in wants if want.is_item and (want.keeps_null or not is_null)]
        return self.keep(items, TEXT, then, NEW_ITEM)

    def match_keys(
        self, keys: Mapping[str, Wants], value: Callable[[Wants], int], otherwise: int
    ) -> int:
        """Adds steps that compare the span just read with each key, and go on to its `value`."""
        for key, wants in keys.items():
            try:
                # Of two entries with one key, the last counts, even if it is null.
                matched = self.keep_zero(wants, TEXT, value(wants)) if wants else GIVE_UP
            except Unsupported:
                matched = GIVE_UP
            otherwise = self.add(MATCH, otherwise, other=matched, detail=self._add_words({0: key}))
        return otherwise

    def symbols(self, names: Mapping[int, str], is_open: bool = False) -> Spelling:
        kind = spelling.OPEN_SYMBOL if is_open else spelling.SYMBOL
        return Spelling(kind, self._add_words(names), len(names))

    def _add_words(self, words: Mapping[int, str]) -> int:
        self.charge(len(words))
        first = len(self._words)
        for number, word in sorted(words.items()):
            start = len(self._letters)
            self._letters += word.encode(errors="surrogatepass")
            self._words.append((number, start, len(self._letters)))
        return first

    def tables(self) -> Tables:
        names = STEP.names or ()
        steps = [tuple(step.get(name, 0) for name in names) for step in self._steps]
        letters = np.frombuffer(bytes(self._letters), np.uint8)
        return Tables(np.array(steps, STEP), np.array(self._words, WORD), letters)
