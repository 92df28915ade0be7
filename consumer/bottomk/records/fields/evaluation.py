"""Evaluates bound expressions on a batch."""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_, or_

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column, Records
from bottomk.records.fields import functions, tree
from bottomk.records.fields.conditions import Truth
from bottomk.records.fields.documents import inside
from bottomk.records.fields.instants import TimeReading
from bottomk.records.fields.tree import Call, Expression, Inside, Literal, Logic, Predicate, Read
from bottomk.records.paths import FieldPath
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

# A value of the record is repeated for each element, which a small record could make very costly.
MAX_REPEATED_BYTES, MAX_REPEATED_ITEMS = 4 * MAX_RECORD_BYTES, 100_000
_UNKNOWN_TRUE_FALSE = Texts.pack([b"", b"true", b"false"])

# Takes a subject, about which it warns only once, and the warning.
Warn = Callable[[str, str], None]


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
            case Predicate(subject, condition, time_format, timezone):
                reading = TimeReading(time_format, timezone, self._references_ms, self._warn)
                return condition.truth(self.column(subject), self._hasher, reading)
            case Logic("not", (operand,)):
                return self.truth(operand).negated()
        assert isinstance(expression, Logic), "the parser takes only conditions as operands"
        trues, falses = zip(*map(self.truth, expression.operands), strict=True)
        if expression.operator == "and":
            return Truth(reduce(and_, trues), reduce(or_, falses))
        return Truth(reduce(or_, trues), reduce(and_, falses))

    def _references_ms(self) -> Ints:
        load = self.records_with(None, None).load_timestamps_ms
        stamps_ms = load() if load else np.full(self.size, -1)
        return np.where(stamps_ms < 0, self._now_ms, stamps_ms)

    def _computed(self, expression: Expression) -> Column:
        match expression:
            case Read(path):
                return self._records.columns[path]
            case Literal(text):
                return Column(Texts.pack([text]).take(np.zeros(self.size, np.int64)))
            case Inside(value, path):
                return inside(self.column(value), path)
            case Call(name, arguments):
                return self._called(name, arguments)
        true, false = self.truth(expression)
        return Column(_UNKNOWN_TRUE_FALSE.take(true + 2 * false))

    def _called(self, name: str, arguments: tuple[Expression, ...]) -> Column:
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
            case "extract":
                rewrite = partial(functions.extract, pattern=texts[0])
            case "net":
                rewrite = partial(functions.net, bits=int(texts[0]))
            case _:
                assert name == "ip", name
                rewrite = partial(functions.ip)
        return functions.rewritten(column, rewrite, hasher)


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
        if tree.elements_in(expression):
            return super()._computed(expression)
        return self._repeatable(self._outer.column(expression)).take(self._rows)

    def _repeatable(self, column: Column) -> Column:
        sizes_bytes, too_large = column.texts.lengths, np.zeros(self._outer.size, np.bool_)
        if arrays := column.arrays:
            too_large[arrays.rows] = arrays.sizes * self._sizes[arrays.rows] > MAX_REPEATED_ITEMS
            if isinstance(arrays.items, Texts):
                np.add.at(sizes_bytes, np.repeat(arrays.rows, arrays.sizes), arrays.items.lengths)
        too_large |= sizes_bytes * self._sizes > MAX_REPEATED_BYTES
        if not (rows := np.flatnonzero(too_large & (self._sizes > 1))).size:
            return column
        causes = dict.fromkeys(range(rows.size), "too large to repeat for every element")
        return column.patched(rows, Column(Texts.empty(rows.size), unusable=causes))


def _may_be_empty(expression: Expression) -> bool:
    """Whether it is '', or falls back on that, which in `concat` is not a null."""
    match expression:
        case Call(tree.NULL_IF, (value, *_)) | Call("coalesce", (*_, value)):
            return _may_be_empty(value)
    return expression == Literal(b"")
