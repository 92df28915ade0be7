"""Conditions on columns: a value against literals, such as `price >= 10`, or against another value.

As in SQL, a test is true, false or unknown, and it is unknown for a null. An array passes if one
of its items does.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from bottomk.records.batch import Column
from bottomk.records.fields.functions import (
    address_in,
    distinct_texts,
    each_distinct,
    network_in,
    plain_address,
    without_nulls,
)
from bottomk.records.fields.patterns import matches
from bottomk.records.times.clock import Clock
from bottomk.records.times.spellings import Unreadable
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts, canonical_text
from bottomk_kernels.core.jit import Flags, Ints
from bottomk_kernels.parsing import comparing
from bottomk_kernels.parsing.times import NO_TIME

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
_WILDCARDS = {b"%": comparing.ANY_TEXT, b"_": comparing.ANY_CHARACTER}
_ISO = re.compile(
    rb"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:[.,]\d{1,9})?)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?"
)
_BELOW_MILLISECOND = re.compile(
    rb":\d\d[.,]\d{3}(\d+)|^\d{10}\.\d{3}(\d+)$|^\d{13}\.?(\d{3}|\d{6})$"
)
_SHORTEST_WITH_MICROSECONDS = len("1767605400.0001")
_BEGINS_LIKE_A_DATE = re.compile(rb"\d{4}-\d\d")
_DATED = b"____-__-__%"
_NO_ORDER = "is not before, at or after any date"
_LIKE_A_VERSION = re.compile(rb"[vV]?[0-9]+(\.[0-9]+){2,5}|[vV][0-9]+\.[0-9]+")
_LIKE_A_WRITTEN_DATE = re.compile(
    rb"\d\d?([-/.])\d\d?\1\d{4}\b|\d\d?/\d\d?/\d\d\b|(\w{3}, )?\d\d?[-/ ][A-Z][a-z]+[-/ ]\d{4}\b"
    rb"|[A-Z][a-z]+ \d\d?, \d{4}\b"
)

# Takes a subject, about which it warns only once, and the warning.
Warn = Callable[[str, str], None]
_Signs = NDArray[np.float64]


class Truth(NamedTuple):
    """A row that is neither true nor false is unknown."""

    true: Flags
    false: Flags

    def negated(self) -> "Truth":
        return Truth(self.false, self.true)


class Context(NamedTuple):
    """What a condition or a function needs besides its columns."""

    hasher: Hasher
    # For each row, the moment from which a time without a year takes its year.
    references_ms: Callable[[], Ints]
    warn: Warn
    clock: Clock = Clock("", None, "UTC")

    def of_rows(self, rows: Ints) -> "Context":
        return self._replace(references_ms=lambda: self.references_ms()[rows])

    def times(self, texts: Texts) -> tuple[Ints, dict[int, Unreadable]]:
        """Each text's instant or NO_TIME, and the problem with those that are not empty."""
        rows, times_ms = np.flatnonzero(texts.present), np.full(texts.size, NO_TIME)
        times_ms[rows], problems = self.clock.parse(
            texts.take(rows), self.of_rows(rows).references_ms
        )
        if doubt := self.clock.doubt_about(texts, times_ms):
            self.warn(f"unit {self.clock.field}", doubt)
        return times_ms, {int(rows[at]): problem for at, problem in problems.items()}

    def warn_of_times(self, problems: dict[int, Unreadable], outcome: str) -> None:
        if problems:
            cause = problems[min(problems)].cause(str(self.clock.field))
            self.warn(f"time {self.clock.field}", f"{cause}. Such a value {outcome}.")


def number_in(text: bytes) -> Decimal | None:
    return Decimal(text.decode()) if _NUMBER.fullmatch(text) else None


def quoted(text: str) -> str:
    return orjson.dumps(text).decode()


@dataclass(frozen=True)
class Condition:
    """A test of `field` against literals: "in", "within", "exists", an order or a pattern test."""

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
        if len(spelled) > 1:
            return f"{negation}{self.test} ({', '.join(spelled)})"
        if self.test != "in":
            return f"{negation}{self.test} {spelled[0]}"
        return f"{'!=' if self.negated else '=='} {spelled[0]}"

    @cached_property
    def instants(self) -> list[bytes]:
        """The values that are ISO 8601 dates or times, and so compare as instants."""
        texts = [value for value in self.values if isinstance(value, bytes)]
        return [] if self.test in PATTERN_TESTS else list(filter(_is_instant, texts))

    @cached_property
    def _texts(self) -> frozenset[bytes]:
        texts = {value for value in self.values if isinstance(value, bytes)}
        return frozenset(texts.union(*(_FLAGS.get(text, ()) for text in texts)))

    @cached_property
    def _floats(self) -> list[float]:
        return [float(value) for value in self.values if isinstance(value, Decimal)]

    @cached_property
    def _ranges(self) -> dict[tuple[int, int], set[int]]:
        """By IP version and mask, the first addresses."""
        ranges: dict[tuple[int, int], set[int]] = {}
        for each in filter(None, map(network_in, self._texts)):
            ranges.setdefault((each.version, int(each.netmask)), set()).add(int(each[0]))
        return ranges

    def select(self, column: Column, null_values: tuple[str, ...], hasher: Hasher) -> Flags:
        """The rows that pass, outside any counter."""
        column = without_nulls(column, [text.encode() for text in null_values], hasher)
        context = Context(hasher, lambda: np.zeros(column.texts.size, np.int64), lambda *_: None)
        return self.truth(column, context).true

    def truth(self, column: Column, context: Context) -> Truth:
        if self.test == "exists":
            known, hits = np.ones(column.texts.size, np.bool_), column.present
        else:
            known, hits = self._hits(column, context)
            # An object differs from every value, but has no order and no text to match.
            known[list(column.unusable)] = self.test == "in"
            if arrays := column.arrays:
                rows = arrays.item_rows
                items = Column(arrays.item_texts, is_binary=column.is_binary)
                known_items, hit_items = self._hits(items, context.of_rows(rows))
                known[rows[known_items]] = hits[rows[hit_items]] = True
        truth = Truth(hits, known & ~hits)
        return truth.negated() if self.negated else truth

    def _hits(self, column: Column, context: Context) -> tuple[Flags, Flags]:
        """The rows for which the test has an answer, and those of them that pass it."""
        texts, present, hasher = column.texts, column.texts.present, context.hasher
        instants = _against_instants(column.times or texts, self.instants, context)
        if self.test == "in":
            hits = self._among_values(texts, hasher)
            for signs in instants:
                hits |= signs == 0
            return present, hits
        if self.test == "within":
            found, numbers = each_distinct(texts, lambda text: self._holds(text, column), hasher)
            verdicts = np.array(found, np.int8)[numbers]
            for text in texts.take(np.flatnonzero(present & (verdicts < 0))[:1]).tolist():
                context.warn(
                    f"range {self.field}",
                    f"{self.field!r} holds {text[:60].decode(errors='replace')!r}, which is no "
                    "address, so it is neither within a range nor outside one",
                )
            return verdicts >= 0, verdicts > 0
        (value,) = self.values
        if isinstance(value, Decimal):
            signs = _against_number(texts, value, hasher)
            _doubt_order(self.field, texts, present & np.isnan(signs), context)
        elif instants:
            (signs,) = instants
        elif self.test == "like":
            return present, present & _like(texts, value)
        elif self.test == "matches":
            distinct, numbers = distinct_texts(texts, hasher)
            return present, matches(distinct, value)[numbers]
        else:
            signs = _against_texts(texts, Texts.repeated(value, texts.size))
        return ~np.isnan(signs), ORDERS[self.test](signs, 0)

    def _holds(self, text: bytes, column: Column) -> int:
        """1 if a range holds the address, 0 if none does, and -1 if it is no address."""
        if not (address := address_in(text, column.is_binary)):
            return -1
        ranges, number = self._ranges.items(), int(address)
        return any(kind == address.version and number & mask in at for (kind, mask), at in ranges)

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


def compare_columns(left: Column, operator: str, right: Column, context: Context) -> Truth:
    """Row by row. An array passes if one of its items does, but two arrays have no answer."""
    ours, theirs, size = left.times or left.texts, right.times or right.texts, left.texts.size
    parts, nested = [(np.arange(size), ours, theirs)], np.zeros(size, np.int64)
    for column in left, right:
        nested[list(column.unusable)] += 2
        if arrays := column.arrays:
            nested[arrays.rows] += 1
            rows, items = arrays.item_rows, arrays.item_texts
            parts.append(
                (rows, items, theirs.take(rows))
                if column is left
                else (rows, ours.take(rows), items)
            )
    if (nested > 1).any():
        context.warn(
            f"pair {context.clock.field}",
            f"comparing {context.clock.field!r} with another field meets an object or two arrays, "
            "and such a record never passes; add --each, or compare them with whole()",
        )
    known, hits = np.zeros((2, size), np.bool_)
    for rows, first, second in parts:
        signs = _against_values(first, second, operator in ORDERS, context.of_rows(rows))
        is_known = ~np.isnan(signs) if operator in ORDERS else first.present & second.present
        known[rows[is_known]] = True
        hits[rows[ORDERS[operator](signs, 0) if operator in ORDERS else signs == 0]] = True
    truth = Truth(hits, known & ~hits)
    return truth.negated() if operator == "!=" else truth


def misleading_order(text: bytes) -> str | None:
    """If the text is of a kind that does not sort as text does: what it is, and the remedy."""
    if plain_address(text):
        return "an address; test a range with `within`"
    if _LIKE_A_WRITTEN_DATE.match(text):
        return "a date; write a date as 2026-01-05, and for two fields give --time-format"
    if _LIKE_A_VERSION.fullmatch(text):
        return "a version; put the field in version()"
    return None


def _doubt_order(field: str, texts: Texts, doubtful: Flags, context: Context) -> None:
    for text in texts.take(np.flatnonzero(doubtful)[:1]).tolist():
        if what := misleading_order(text):
            shown = text[:60].decode(errors="replace")
            context.warn(
                f"order {field}", f"{field!r} holds {shown!r}, which is not compared as {what}"
            )


def _is_instant(text: bytes) -> bool:
    try:
        return bool(_ISO.fullmatch(text) and datetime.fromisoformat(text.decode()))
    except ValueError:
        return False


@lru_cache(maxsize=256)
def _like_steps(pattern: bytes) -> Ints:
    """The pattern as the kernel reads it. A backslash makes %, _ or another backslash plain."""
    pieces = re.findall(rb"\\[%_\\]|.", pattern, re.DOTALL)
    return np.array([_WILDCARDS.get(piece, piece[-1]) for piece in pieces], np.int64)


def _like(texts: Texts, pattern: bytes) -> Flags:
    hits = np.empty(texts.size, np.bool_)
    comparing.like(*texts, _like_steps(pattern), hits)
    return hits


def _verdicts(texts: Texts, holds: Callable[[bytes], Any], hasher: Hasher) -> Flags:
    results, numbers = each_distinct(texts, holds, hasher)
    return np.array(results, np.bool_)[numbers]


def _short_decimals(texts: Texts) -> _Signs:
    numbers = np.empty(texts.size, np.float64)
    comparing.short_decimals(*texts, numbers)
    return numbers


# These give floats with the sign of the first value minus the second, or NaN for no answer.


def _against_texts(texts: Texts, others: Texts) -> _Signs:
    signs = np.empty(texts.size, np.float64)
    comparing.compare_texts(*texts, *others, signs)
    return signs


def _against_number(texts: Texts, bound: Decimal, hasher: Hasher) -> _Signs:
    def exact_sign(text: bytes) -> float:
        number = number_in(text)
        return np.nan if number is None else float(number.compare(bound))

    # Rounding keeps the order of numbers, so only those that round alike need a closer look.
    signs = _short_decimals(texts) - float(bound)
    if (rows := np.flatnonzero((np.isnan(signs) | (signs == 0)) & texts.present)).size:
        results, numbers = each_distinct(texts.take(rows), exact_sign, hasher)
        signs[rows] = np.array(results)[numbers]
    return signs


def _against_instants(texts: Texts, literals: list[bytes], context: Context) -> list[_Signs]:
    if not literals:
        return []
    times_ms, problems = context.times(texts)
    # A month, or a placeholder such as 0000-00-00, still sorts in its place as text.
    unread = zip(problems, texts.take(np.array([*problems], int)).tolist(), strict=True)
    as_text = {row: text for row, text in unread if _BEGINS_LIKE_A_DATE.match(text)}
    context.warn_of_times(
        {row: problems[row] for row in problems.keys() - as_text.keys()}, _NO_ORDER
    )
    bounds = Texts.pack(literals)
    bounds_ms, _ = Clock("", None, context.clock.timezone).parse(bounds, context.references_ms)
    results = []
    for at, literal in enumerate(literals):
        same = np.full(texts.size, at)
        results.append(_against_times(texts, times_ms, bounds.take(same), bounds_ms[same]))
        results[-1][list(as_text)] = [_sign(text, literal) for text in as_text.values()]
    return results


def _against_times(texts: Texts, times_ms: Ints, others: Texts, others_ms: Ints) -> _Signs:
    signs = (times_ms - others_ms).astype(np.float64)
    signs[(times_ms == NO_TIME) | (others_ms == NO_TIME)] = np.nan
    ties = np.flatnonzero(signs == 0)
    ties = ties[
        np.maximum(texts.lengths[ties], others.lengths[ties]) >= _SHORTEST_WITH_MICROSECONDS
    ]
    pairs = list(zip(texts.take(ties).tolist(), others.take(ties).tolist(), strict=True))
    closer = {pair: _sign(*map(_below_millisecond, pair)) for pair in set(pairs)}
    signs[ties] = list(map(closer.__getitem__, pairs))
    return signs


def _against_values(texts: Texts, others: Texts, is_order: bool, context: Context) -> _Signs:
    """Two numbers compare as numbers, a date with a time as instants, and two words as text."""
    signs = _against_texts(texts, others)
    left = (signs != 0) & ~np.isnan(signs)
    ours, theirs = (_is_number(each, left, context.hasher) for each in (texts, others))
    rows = np.flatnonzero(ours & theirs)
    signs[rows] = _short_decimals(texts.take(rows)) - _short_decimals(others.take(rows))
    rows = rows[np.isnan(signs[rows])]
    pairs = zip(texts.take(rows).tolist(), others.take(rows).tolist(), strict=True)
    signs[rows] = [
        _sign(Decimal(first.decode()), Decimal(second.decode())) for first, second in pairs
    ]
    signs[ours != theirs] = np.nan
    left &= ~(ours & theirs)
    dated = left & (bool(context.clock.format) | _like(texts, _DATED) | _like(others, _DATED))
    if is_order:
        _doubt_order(str(context.clock.field), texts, left & ~dated, context)
    if (rows := np.flatnonzero(dated)).size:
        texts, others, context = texts.take(rows), others.take(rows), context.of_rows(rows)
        (ours_ms, our_problems), (theirs_ms, their_problems) = map(context.times, (texts, others))
        is_time = (ours_ms != NO_TIME) | (theirs_ms != NO_TIME)
        signs[rows[is_time]] = _against_times(texts, ours_ms, others, theirs_ms)[is_time]
        problems = (our_problems | their_problems).items()
        context.warn_of_times({row: each for row, each in problems if is_time[row]}, _NO_ORDER)
    return signs


def _is_number(texts: Texts, wanted: Flags, hasher: Hasher) -> Flags:
    found = wanted & ~np.isnan(_short_decimals(texts))
    rows = np.flatnonzero(wanted & ~found & ~_like(texts, _DATED))
    rows = rows[texts.data[texts.starts[rows]] <= ord("9")]
    found[rows] = _verdicts(texts.take(rows), lambda text: bool(_NUMBER.fullmatch(text)), hasher)
    return found


def _sign(value: Any, other: Any) -> int:
    return int(value > other) - int(value < other)


def _below_millisecond(text: bytes) -> bytes:
    """The digits that a time in milliseconds leaves out."""
    match = _BELOW_MILLISECOND.search(text)
    return b"".join(match.groups(b"")).rstrip(b"0") if match else b""
