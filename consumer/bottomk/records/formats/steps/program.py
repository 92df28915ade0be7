"""Builds a table of steps. It is built from the end, since each step names the one after it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bottomk.records.formats import debezium
from bottomk.records.formats.steps.wants import Unsupported, Wants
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
