"""One test of one value, such as `price >= 10`: its canonical spelling, and its result on a column.

As in SQL, a test is true, false or unknown, and it is unknown for a null. An array passes if one
of its items does.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import orjson

from bottomk.records.batch import Column
from bottomk.records.fields.functions import each_distinct, without_nulls
from bottomk.records.fields.instants import TimeReading, compare_instants, is_instant
from bottomk.records.fields.patterns import like_steps, regex
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts, canonical_text
from bottomk_kernels.core.jit import Flags
from bottomk_kernels.parsing import comparing

ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
PATTERN_TESTS = ("like", "matches")
WORD = r"""[^\s=!<>(),\[\]"']+"""

_NUMBER = re.compile(rb"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?")
_FLAGS = {b"true": (b"True", b"TRUE"), b"false": (b"False", b"FALSE")}
# Up to this many values, one pass for each is quicker than a look-up of the distinct texts.
_FEW_VALUES = 8


class Truth(NamedTuple):
    """A row that is neither true nor false is unknown."""

    true: Flags
    false: Flags

    def negated(self) -> "Truth":
        return Truth(self.false, self.true)


def number_in(text: bytes) -> Decimal | None:
    return Decimal(text.decode()) if _NUMBER.fullmatch(text) else None


def quoted(text: str) -> str:
    return orjson.dumps(text).decode()


@dataclass(frozen=True)
class Condition:
    """`test` is "in", "exists", an order or a pattern test. `field` names what is tested."""

    field: str
    test: str
    negated: bool = False
    values: frozenset[bytes | Decimal] = frozenset()

    @property
    def wording(self) -> str:
        """All that follows the field. Stored definitions hold it, so it cannot change."""
        spelled = sorted(
            canonical_text(value).decode() if isinstance(value, Decimal) else quoted(value.decode())
            for value in self.values
        )
        negation = "not " * self.negated
        if self.test == "exists":
            return "missing" if self.negated else "exists"
        if self.test != "in":
            return f"{negation}{self.test} {spelled[0]}"
        if len(spelled) > 1:
            return f"{negation}in ({', '.join(spelled)})"
        return f"{'!=' if self.negated else '=='} {spelled[0]}"

    @cached_property
    def instants(self) -> list[bytes]:
        """The values that are ISO 8601 dates or times, and so compare as instants."""
        texts = [value for value in self.values if isinstance(value, bytes)]
        return [] if self.test in PATTERN_TESTS else list(filter(is_instant, texts))

    @cached_property
    def _texts(self) -> frozenset[bytes]:
        texts = {value for value in self.values if isinstance(value, bytes)}
        return frozenset(texts.union(*(_FLAGS.get(text, ()) for text in texts)))

    @cached_property
    def _floats(self) -> list[float]:
        return [float(value) for value in self.values if isinstance(value, Decimal)]

    def select(self, column: Column, null_values: tuple[str, ...], hasher: Hasher) -> Flags:
        """The rows that pass, outside any counter."""
        column = without_nulls(column, [text.encode() for text in null_values], hasher)
        return self.truth(column, hasher, TimeReading()).true

    def truth(self, column: Column, hasher: Hasher, reading: TimeReading) -> Truth:
        if self.test == "exists":
            known, hits = np.ones(column.texts.size, np.bool_), column.present
        else:
            known, hits = self._hits(column.texts, column.times, hasher, reading)
            # An object differs from every value, but has no order and no text to match.
            known[list(column.unusable)] = self.test == "in"
            if arrays := column.arrays:
                rows = np.repeat(arrays.rows, arrays.sizes)
                items = self._hits(arrays.item_texts, None, hasher, reading.of_rows(rows))
                known[rows[items[0]]] = hits[rows[items[1]]] = True
        truth = Truth(hits, known & ~hits)
        return truth.negated() if self.negated else truth

    def _hits(
        self, texts: Texts, times: Texts | None, hasher: Hasher, reading: TimeReading
    ) -> tuple[Flags, Flags]:
        """The rows for which the test has an answer, and those of them that pass it."""
        present = texts.present
        if self.test == "in":
            hits = self._among_values(texts, hasher)
            for signs in compare_instants(times or texts, self.instants, self.field, reading):
                hits |= signs == 0
            return present, hits
        (value,) = self.values
        if isinstance(value, Decimal):
            signs = _compare_numbers(texts, value, hasher)
        elif self.instants:
            (signs,) = compare_instants(times or texts, self.instants, self.field, reading)
        else:
            return present, present & self._text_passes(texts, value, hasher)
        return ~np.isnan(signs), ORDERS[self.test](signs, 0)

    def _text_passes(self, texts: Texts, value: bytes, hasher: Hasher) -> Flags:
        if self.test == "like":
            hits = np.empty(texts.size, np.bool_)
            comparing.like(*texts, like_steps(value), hits)
            return hits
        if self.test == "matches":
            search = regex(value).search
            return _verdicts(texts, lambda text: search(text) is not None, hasher)
        return _verdicts(texts, lambda text: ORDERS[self.test](text, value), hasher)

    def _among_values(self, texts: Texts, hasher: Hasher) -> Flags:
        def is_among(text: bytes) -> bool:
            return text in self._texts or number_in(text) in self.values

        if len(self.values) > _FEW_VALUES:
            return _verdicts(texts, is_among, hasher)
        hits = np.zeros(texts.size, np.bool_)
        for text in self._texts:
            hits |= texts.equal_to(text)
        if self._floats:
            numbers = _short_decimals(texts)
            rows = np.flatnonzero(np.isnan(numbers) | np.isin(numbers, self._floats))
            hits[rows] = _verdicts(texts.take(rows), is_among, hasher)
        return hits


def _verdicts(texts: Texts, holds: Callable[[bytes], Any], hasher: Hasher) -> Flags:
    results, numbers = each_distinct(texts, holds, hasher)
    return np.array(results, np.bool_)[numbers]


def _short_decimals(texts: Texts) -> Any:
    numbers = np.empty(texts.size, np.float64)
    comparing.short_decimals(*texts, numbers)
    return numbers


def _compare_numbers(texts: Texts, bound: Decimal, hasher: Hasher) -> Any:
    """For each text a float with the sign of its number minus the bound, or NaN if it is none."""

    def exact_sign(text: bytes) -> float:
        number = number_in(text)
        return np.nan if number is None else float(number.compare(bound))

    # Rounding keeps the order of numbers, so only those that round alike need a closer look.
    signs = _short_decimals(texts) - float(bound)
    if (rows := np.flatnonzero((np.isnan(signs) | (signs == 0)) & texts.present)).size:
        results, numbers = each_distinct(texts.take(rows), exact_sign, hasher)
        signs[rows] = np.array(results)[numbers]
    return signs
