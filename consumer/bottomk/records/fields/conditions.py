"""--where: parsing a condition, and testing a column against it.

FIELD == VALUE     also =, !=, <, <=, >, >=
FIELD in (A, B)    also not in
FIELD exists       also missing
"""

import operator
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, NoReturn

import numpy as np
import orjson

from bottomk.errors import ConfigError
from bottomk.records.batch import Column
from bottomk.records.fields.cleaning import cleaned
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.texts import Texts, canonical_text
from bottomk_kernels.jit import Flags

_TOKEN = re.compile(
    r"""(?P<quoted>"(?:[^"\\]|\\.)*"|'[^']*')|(?P<symbol>[=!<>]=|[=<>(),\[\]])"""
    r"""|(?P<word>[^\s=!<>(),\[\]"']+)|(?P<stray>\S)"""
)
_NUMBER = re.compile(rb"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CLOSING = {"(": ")", "[": "]"}


def _number(text: bytes) -> Decimal | None:
    return Decimal(text.decode()) if _NUMBER.fullmatch(text) else None


@dataclass(frozen=True)
class Condition:
    """`test` is "in", "exists" or an order. A number compares as one; anything else as text."""

    field: str
    test: str
    negated: bool = False
    values: frozenset[bytes | Decimal] = frozenset()

    def __str__(self) -> str:
        """One spelling for each condition, so that rewording one does not make a new counter."""
        spelled = sorted(
            canonical_text(value).decode() if isinstance(value, Decimal) else _quoted(value)
            for value in self.values
        )
        field = self.field if _is_word(self.field) else _quoted(self.field.encode())
        if self.test == "exists":
            return f"{field} {'missing' if self.negated else 'exists'}"
        if self.test == "in" and len(spelled) > 1:
            return f"{field} {'not in' if self.negated else 'in'} ({', '.join(spelled)})"
        symbol = self.test if self.test != "in" else "!=" if self.negated else "=="
        return f"{field} {symbol} {spelled[0]}"

    def select(self, column: Column, null_values: tuple[str, ...], hasher: Hasher) -> Flags:
        """As in SQL, a null passes no comparison. An array passes if an element does."""
        texts = cleaned(column.texts, null_values)
        present, hits = texts.present, self._hits(texts, hasher)
        present[list(column.unusable)] = True
        if column.arrays:
            raw = column.arrays.items
            items = raw if isinstance(raw, Texts) else Texts.of_values(raw.tolist())
            items = cleaned(items, null_values)
            rows = np.repeat(column.arrays.rows, column.arrays.sizes)
            present[rows[items.present]] = True
            hits[rows[self._hits(items, hasher)]] = True
        if self.test == "exists":
            return ~present if self.negated else present
        return present & ~hits if self.negated else hits

    def _hits(self, texts: Texts, hasher: Hasher) -> Flags:
        if self.test == "exists":
            return texts.present
        distinct = Numbering(hasher)
        numbers = distinct.add(texts)
        verdicts = map(self._holds_for, distinct.texts(np.arange(distinct.size)).tolist())
        return np.fromiter(verdicts, np.bool_, distinct.size)[numbers]

    def _holds_for(self, text: bytes) -> bool:
        if not text:
            return False
        if self.test == "in":
            return text in self.values or _number(text) in self.values
        (bound,) = self.values
        if isinstance(bound, bytes):
            return bool(_ORDERS[self.test](text, bound))
        number = _number(text)
        return number is not None and bool(_ORDERS[self.test](number, bound))


def _quoted(text: bytes) -> str:
    return orjson.dumps(text.decode()).decode()


def _is_word(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "word"


class _Token(NamedTuple):
    kind: str
    text: str
    position: int

    @property
    def keyword(self) -> str:
        return self.text.lower()


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        self._end = _Token("end", "", len(source))
        self._tokens = (
            _Token(match.lastgroup or "", match[0], match.start())
            for match in _TOKEN.finditer(source)
        )

    def _next(self) -> _Token:
        return next(self._tokens, self._end)

    def _fail(self, token: _Token, expected: str) -> NoReturn:
        raise ConfigError(
            f"condition, at character {token.position + 1}: expected {expected}\n"
            f"  {self._source}\n  {' ' * token.position}^"
        )

    def condition(self) -> Condition:
        condition = self._test(self._text(self._next(), "a field").decode())
        if (token := self._next()) is not self._end:
            self._fail(token, "the end (quote a value with spaces; repeat --where for `and`)")
        return condition

    def _test(self, field: str) -> Condition:
        token = self._next()
        if token.keyword in ("exists", "missing"):
            return Condition(field, "exists", token.keyword == "missing")
        if token.text in ("==", "=", "!="):
            return Condition(field, "in", token.text == "!=", frozenset([self._value()]))
        if token.text in _ORDERS:
            return Condition(field, token.text, False, frozenset([self._value()]))
        if negated := token.keyword == "not":
            token = self._next()
        if token.keyword != "in":
            self._fail(
                token, "`in`" if negated else "==, !=, <, <=, >, >=, in, not in, exists or missing"
            )
        return Condition(field, "in", negated, self._list())

    def _list(self) -> frozenset[bytes | Decimal]:
        opening = self._next()
        if opening.text not in _CLOSING:
            self._fail(opening, "a list, such as (a, b)")
        values = [self._value()]
        while (token := self._next()).text == ",":
            values.append(self._value())
        if token.text != _CLOSING[opening.text]:
            self._fail(token, f"a comma or {_CLOSING[opening.text]}")
        return frozenset(values)

    def _value(self) -> bytes | Decimal:
        token = self._next()
        if token.keyword in ("null", '""', "''"):
            self._fail(token, "a value; to test for none, use `exists` or `missing`")
        text = self._text(token, "a value")
        number = _number(text) if token.kind == "word" else None
        return text if number is None else number

    def _text(self, token: _Token, expected: str) -> bytes:
        if token.kind not in ("word", "quoted"):
            self._fail(token, "a closing quote" if token.text in ("'", '"') else expected)
        try:
            if token.text.startswith('"'):
                return str(orjson.loads(token.text)).encode()
            return (token.text[1:-1] if token.kind == "quoted" else token.text).encode()
        except (orjson.JSONDecodeError, UnicodeEncodeError):
            self._fail(token, "valid text, with escapes as in JSON")


def parse_condition(source: str) -> Condition:
    return _Parser(source).condition()
