"""Evaluates bound expressions on a batch, a column at a time, for records or elements."""

import re
from functools import partial, reduce
from operator import and_, or_

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column, Records
from bottomk.records.fields import functions, tree
from bottomk.records.fields.conditions import Context, Truth, Warn, compare_columns
from bottomk.records.fields.documents import inside
from bottomk.records.fields.tree import (
    Call,
    Expression,
    Inside,
    Literal,
    Logic,
    Pair,
    Predicate,
    Read,
)
from bottomk.records.paths import FieldPath
from bottomk.records.times.clock import Clock, references_ms
from bottomk.records.times.spellings import DAY_MS
from bottomk.records.times.zones import find_zone, to_local
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.times import NO_TIME

# A value of the record is repeated for each element, which a small record could make very costly.
MAX_REPEATED_BYTES, MAX_REPEATED_ITEMS = 4 * MAX_RECORD_BYTES, 100_000
_UNKNOWN_TRUE_FALSE = Texts.pack([b"", b"true", b"false"])
_BEGINS_LIKE_A_VERSION = re.compile(rb"[vV]?[0-9]+\.[0-9]")
_NUMBERS = Texts.of_values([*range(24), None])


class Scope:
    """The rows of a batch as events. Each expression is computed at most once."""

    def __init__(self, records: Records, hasher: Hasher, now_ms: int, warn: Warn) -> None:
        self.size = records.size
        # For each event, its row of the batch. None if events and rows are the same.
        self.rows: Ints | None = None
        self._records, self._hasher, self._now_ms, self._warn = records, hasher, now_ms, warn
        self._columns: dict[Expression, Column] = {}
        self._element_scopes: dict[Expression, Scope] = {}

    def of_elements(self, element: Call | None) -> "Scope":
        """The scope of the elements in which `element` is a value, or this one for None."""
        if element is None:
            return self
        if element not in self._element_scopes:
            sizes = self.column(element.arguments[0]).by_element.sizes
            self._element_scopes[element] = _ElementScope(self, sizes)
        return self._element_scopes[element]

    def records_with(self, name: str | None, expression: Expression | None) -> Records:
        """The events as records with at most one field, as a clock reads them."""
        columns = {FieldPath.of(name): self.column(expression)} if name and expression else {}
        own, rows = self._records, slice(None) if self.rows is None else self.rows
        load = own.load_timestamps_ms
        return Records(
            self.size,
            columns,
            timestamps_ms=None if own.timestamps_ms is None else own.timestamps_ms[rows],
            load_timestamps_ms=load and (lambda: load()[rows]),
        )

    def column(self, expression: Expression) -> Column:
        if (column := self._columns.get(expression)) is None:
            column = self._columns[expression] = self._computed(expression)
        return column

    def truth(self, expression: Expression) -> Truth:
        match expression:
            case Predicate(subject, condition, clock):
                return condition.truth(self.column(subject), self._context(clock))
            case Pair(left, operator, right, clock):
                return compare_columns(
                    self.column(left), operator, self.column(right), self._context(clock)
                )
            case Logic("not", (operand,)):
                return self.truth(operand).negated()
        assert isinstance(expression, Logic), "the parser takes only conditions as operands"
        trues, falses = zip(*map(self.truth, expression.operands), strict=True)
        if expression.operator == "and":
            return Truth(reduce(and_, trues), reduce(or_, falses))
        return Truth(reduce(or_, trues), reduce(and_, falses))

    def _context(self, clock: Clock | None) -> Context:
        def references() -> Ints:
            return references_ms(self.records_with(None, None), self._now_ms)

        return Context(self._hasher, references, self._warn, clock or Clock("", None, "UTC"))

    def _computed(self, expression: Expression) -> Column:
        match expression:
            case Read(path):
                return self._records.columns[path]
            case Literal(text):
                return Column(Texts.repeated(text, self.size))
            case Inside(value, path):
                return inside(self.column(value), path)
            case Call():
                return self._called(expression)
        true, false = self.truth(expression)
        return Column(_UNKNOWN_TRUE_FALSE.take(true + 2 * false))

    def _called(self, call: Call) -> Column:
        name, arguments = call.name, call.arguments
        if name in ("coalesce", "concat", tree.CHOOSE):
            columns = list(map(self.column, arguments))
            if name == "concat":
                return functions.concat(columns, list(map(_may_be_empty, arguments)))
            results = columns[len(columns) // 2 :] if name == tree.CHOOSE else columns
            return functions.first_present(columns, results)
        column, hasher = self.column(arguments[0]), self._hasher
        texts = [each.text for each in arguments[1:] if isinstance(each, Literal)]
        match name:
            case tree.NULL_IF:
                return functions.without_nulls(column, texts, hasher)
            case tree.NORMALISE | "trim" | "lower" | "nfc":
                return functions.normalised(column, [text.decode() for text in texts] or [name])
            case "hour" | "weekday":
                return _of_times(name, column, self._context(call.clock))
            case "extract":
                return functions.extract(column, texts[0], hasher)
            case "version":
                return functions.rewritten(column, self._version, hasher)
            case tree.VERSION_ORDER:
                return functions.rewritten(column, functions.version_order, hasher)
        assert name in ("ip", "net"), name
        reader = self._legacy_address if call.legacy else functions.address_in
        read = partial(reader, is_binary=column.is_binary)
        return functions.ips(column, read, int(texts[0]) if texts else None, call.legacy, hasher)

    def _version(self, text: bytes) -> bytes:
        if not (version := functions.version(text)) and _BEGINS_LIKE_A_VERSION.match(text):
            self._warn(
                "version",
                f"version() gives no value for {text[:60].decode(errors='replace')!r}; to leave "
                "out what follows the numbers, write version(extract(FIELD, '([0-9.]*[0-9])'))",
            )
        return version

    def _legacy_address(self, text: bytes, is_binary: bool) -> functions.Address | None:
        if not (address := functions.plain_address(text)) and functions.address_in(text, is_binary):
            self._warn(
                "address",
                "in an app from an earlier release, ip() and net() give no value for an address "
                "that has a port, or is raw bytes or base64; a new app reads these too",
            )
        return address


def _of_times(name: str, column: Column, context: Context) -> Column:
    """The hour or the weekday of each time, in the clock's zone."""

    def of_texts(texts: Texts, context: Context) -> Texts:
        times_ms, problems = context.times(texts)
        context.warn_of_times(problems, f"has no {name}")
        hours = to_local(times_ms, find_zone(context.clock.timezone)) // (DAY_MS // 24)
        # 1 January 1970 was a Thursday.
        numbers = hours % 24 if name == "hour" else (hours // 24 + 3) % 7 + 1
        return _NUMBERS.take(np.where(times_ms == NO_TIME, -1, numbers))

    if arrays := column.arrays:
        arrays = arrays._replace(
            items=of_texts(arrays.item_texts, context.of_rows(arrays.item_rows))
        )
    return Column(of_texts(context.clock.texts(column), context), arrays, column.unusable)


class _ElementScope(Scope):
    """One event for each element of an array. What no element is part of is computed by row."""

    def __init__(self, outer: Scope, sizes: Ints) -> None:
        super().__init__(outer._records, outer._hasher, outer._now_ms, outer._warn)
        self._outer, self._sizes = outer, sizes
        self.rows = self._rows = np.repeat(np.arange(outer.size), sizes)
        self.size = self._rows.size

    def truth(self, expression: Expression) -> Truth:
        if tree.elements_in(expression):
            return super().truth(expression)
        true, false = self._outer.truth(expression)
        return Truth(true[self._rows], false[self._rows])

    def _computed(self, expression: Expression) -> Column:
        if isinstance(expression, Call) and expression.name == tree.ELEMENT:
            return self._outer.column(expression.arguments[0]).by_element.column
        if isinstance(expression, Call) and expression.name == tree.PARENT:
            return self._in_parents(*map(self._outer.column, expression.arguments))
        if tree.elements_in(expression):
            return super()._computed(expression)
        return _repeated(self._outer.column(expression), self._rows, np.arange(self._outer.size))

    def _in_parents(self, of_rows: Column, values: Column, counts: Column) -> Column:
        """A row whose elements are not all in parents, as under an object, gives its own value."""
        (sizes, of_parents), rows = values.by_element, np.arange(self._outer.size)
        if not sizes.any() or not np.array_equal(sizes, counts.by_element.sizes):
            return _repeated(of_rows, self._rows, rows)
        owners, children = np.repeat(rows, sizes), counts.by_element.column.by_element.sizes
        has_parents = np.bincount(owners, children, rows.size) == self._sizes
        parents = np.repeat(np.arange(owners.size), children * has_parents[owners])
        sources = self._rows.copy()
        sources[has_parents[self._rows]] = rows.size + parents
        column = Column.concatenated([of_rows, of_parents])
        return _repeated(column, sources, np.concatenate([rows, owners]))


def _repeated(column: Column, sources: Ints, owners: Ints) -> Column:
    """The column's rows `sources`, unless their record, in `owners`, would grow too large."""
    repeats = np.bincount(sources, minlength=owners.size)
    sizes_bytes, items = column.texts.lengths, np.zeros(owners.size, np.int64)
    if arrays := column.arrays:
        items[arrays.rows] = arrays.sizes
        if isinstance(arrays.items, Texts):
            np.add.at(sizes_bytes, arrays.item_rows, arrays.items.lengths)
    too_large = np.bincount(owners, items * repeats) > MAX_REPEATED_ITEMS
    too_large |= np.bincount(owners, sizes_bytes * repeats) > MAX_REPEATED_BYTES
    if (rows := np.flatnonzero(too_large[owners] & (repeats > 1))).size:
        causes = dict.fromkeys(range(rows.size), "too large to repeat for every element")
        column = column.patched(rows, Column(Texts.empty(rows.size), unusable=causes))
    return column.take(sources)


def _may_be_empty(expression: Expression) -> bool:
    """Whether it is '', or falls back on that, which in `concat` is not a null."""
    match expression:
        case Call(tree.NULL_IF, (value, *_)) | Call("coalesce", (*_, value)):
            return _may_be_empty(value)
    return expression == Literal(b"")
