"""The parser of expressions, with errors that point at the place in the text.

    expression = all ("or" all)*
    all        = term ("and" term)*
    term       = "not" term | "(" expression ")" | value [test]
    value      = field | 'text' | number | function "(" expression ("," expression)* ")"
    test       = ("==" | "=" | "!=" | "<" | "<=" | ">" | ">=") (literal | function "(" ... ")")
               | ["not"] ("in" list | "within" list | "like" literal | "matches" literal)
               | "exists" | "missing"

No word is reserved, so a field may be called `not` and a literal may be `and`. Before a test, any
word or quoted text is a field; after it, any is a literal.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import NamedTuple, NoReturn

import orjson

from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.fields.conditions import ORDERS, PATTERN_TESTS, WORD, Condition, number_in
from bottomk.records.fields.functions import network_in
from bottomk.records.fields.patterns import regex
from bottomk.records.fields.tree import (
    CONDITIONS,
    Call,
    Expression,
    Field,
    Inside,
    Literal,
    Logic,
    Pair,
    Predicate,
    spelled,
)
from bottomk.records.paths import INDEX, FieldPath

MAX_LENGTH, MAX_DEPTH, MAX_TERMS, MAX_PATTERN_BYTES = 1 << 20, 32, 500, 4096

# Each function's parameters. The last repeats if "..." follows it.
_FUNCTIONS = {
    "coalesce": ("value", "..."),
    "concat": ("value", "..."),
    "extract": ("value", "'regex'"),
    "net": ("address", "bits"),
    "ip": ("address",),
    **dict.fromkeys(("lower", "trim", "nfc", "whole", "version"), ("value",)),
    **dict.fromkeys(("hour", "weekday"), ("time",)),
    "pick": ("list", "'name'", "'text'"),
    "field": ("name",),
}
_EQUALS = ("==", "=", "!=")
_TEST_WORDS = (*_EQUALS, *ORDERS, *PATTERN_TESTS, "in", "within", "not", "exists", "missing")
_A_TEST = "==, !=, <, <=, >, >=, in, not in, within, like, matches, exists or missing"
_CLOSING = {"(": ")", "[": "]"}
_TOKEN = re.compile(
    r"""(?P<quoted>"(?:[^"\\]|\\.)*+"|(?:'[^']*')++)|(?P<symbol>[=!<>]=|[=<>(),\[\]])"""
    rf"|(?P<word>{WORD})|(?P<stray>\S)|(?P<end>\Z)"
)
_SPACE = re.compile(r"\s*")
_PATH_GOES_ON = re.compile(rf"(?:(?<=\))\.{WORD})?(?:{INDEX}(?:\.{WORD})?)*+")
_SHOWN_AROUND = 60


def parse_condition(source: str, stored: bool = False) -> Expression:
    """`stored` text is a canonical spelling, which may be longer than a user's text may be."""
    return _Parser(source, "condition", stored).whole(values=False)


def parse_value(source: str, name: str, stored: bool = False) -> Expression:
    return _Parser(source, f"field {name!r}", stored).whole(values=True)


class Token(NamedTuple):
    kind: str
    text: str
    position: int

    @property
    def keyword(self) -> str:
        return self.text.lower()


class Tokens:
    """`position` is where the next token is looked for. Set it back to read again."""

    def __init__(self, source: str, what: str) -> None:
        self._source, self._what = source, what
        self.position = 0

    def peek(self) -> Token:
        space = _SPACE.match(self._source, self.position)
        match = space and _TOKEN.match(self._source, space.end())
        assert match, "every character begins a token"
        return Token(match.lastgroup or "", match[0], match.start())

    def next(self) -> Token:
        token = self.peek()
        self.position = token.position + len(token.text)
        return token

    def skip(self, keyword: str) -> bool:
        """Take the next token if it is this word or symbol."""
        return self.peek().keyword == keyword and bool(self.next())

    def rest_of_path(self) -> str:
        """What goes on right after the last token: an index, or after a call also a name."""
        match = _PATH_GOES_ON.match(self._source, self.position)
        assert match
        self.position = match.end()
        return self.text_of(Token("word", match[0], match.start()), "a path")

    def text_of(self, token: Token, expected: str) -> str:
        """A word as it is, or quoted text without its quotes and escapes."""
        if token.kind not in ("word", "quoted"):
            self.expected(token, "a closing quote" if token.text in ("'", '"') else expected)
        try:
            if token.text.startswith('"'):
                return str(orjson.loads(token.text))
            text = token.text[1:-1].replace("''", "'") if token.kind == "quoted" else token.text
            return text.encode().decode()
        except (orjson.JSONDecodeError, UnicodeEncodeError):
            self.expected(token, "valid text, with escapes as in JSON or else in 'single quotes'")

    def expected(self, token: Token, expected: str) -> NoReturn:
        self.fail(token.position, f"expected {expected}")

    def fail(self, position: int, problem: str) -> NoReturn:
        start, end = max(position - _SHOWN_AROUND, 0), position + _SHOWN_AROUND
        before = "..." * (start > 0) + self._source[start:position]
        line = before + self._source[position:end] + "..." * (end < len(self._source))
        line = "".join(each if each.isprintable() else " " for each in line)
        raise ConfigError(
            f"{self._what}, at character {position + 1}: {problem}\n"
            f"  {line}\n  {' ' * len(before)}^"
        )


class _Parser:
    def __init__(self, source: str, what: str, stored: bool) -> None:
        self._tokens = Tokens(source, what)
        self._depth = self._terms = 0
        if len(source) > MAX_LENGTH and not stored:
            self._tokens.fail(MAX_LENGTH, f"longer than the limit of {MAX_LENGTH:,} characters")

    def whole(self, values: bool) -> Expression:
        expression = self._expression(values)
        if (token := self._tokens.next()).kind != "end":
            self._tokens.expected(token, "`and`, `or` or the end (quote a value with spaces)")
        return expression

    def _expression(self, values: bool) -> Expression:
        """Unless `values` is set, it must be a condition."""
        return self._chain("or", lambda first: self._chain("and", self._term, first), values)

    def _chain(self, operator: str, part: Callable[[bool], Expression], values: bool) -> Expression:
        parts = [part(values)]
        while self._tokens.peek().keyword == operator:
            if not isinstance(parts[0], CONDITIONS):
                self._tokens.expected(self._tokens.peek(), _A_TEST)
            self._tokens.next()
            parts.append(part(False))
        operands = [
            operand
            for each in parts
            for operand in (
                each.operands if isinstance(each, Logic) and each.operator == operator else [each]
            )
        ]
        return parts[0] if len(parts) == 1 else Logic(operator, tuple(operands))

    def _nested(self, token: Token, part: Callable[[], Expression]) -> Expression:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self._tokens.fail(token.position, f"nested deeper than the limit of {MAX_DEPTH} levels")
        expression = part()
        self._depth -= 1
        return expression

    def _term(self, values: bool) -> Expression:
        tokens = self._tokens
        token = tokens.next()
        if token.text == "(":
            expression = self._nested(token, lambda: self._expression(values))
            if not tokens.skip(")"):
                tokens.expected(tokens.peek(), "`and`, `or` or )")
            return expression
        if token.keyword == "not" and not self._test_follows():
            return Logic("not", (self._nested(token, lambda: self._term(False)),))
        value = self._value(token)
        if not values or tokens.peek().keyword in _TEST_WORDS:
            return self._test(value)
        if isinstance(value, Field):
            text = value.path.encode()
            if token.text[0] == "'" or (token.kind == "word" and number_in(text) is not None):
                return Literal(text)
        return value

    def _value(self, token: Token) -> Expression:
        """A call or a field."""
        self._terms += 1
        if self._terms > MAX_TERMS:
            self._tokens.fail(
                token.position, f"more terms than the limit of {MAX_TERMS}; try `in (...)`"
            )
        if token.kind == "word" and self._tokens.skip("("):
            return self._nested(token, lambda: self._call(token))
        return Field(self._tokens.text_of(token, "a field") + self._tokens.rest_of_path())

    def _test_follows(self) -> bool:
        """Whether a whole test comes next, which makes the `not` before it a field's name."""
        start = self._tokens.position
        try:
            self._tokens.rest_of_path()
            self._test(Field("not"))
            return self._tokens.next().keyword in ("", ")", ",", "and", "or")
        except ConfigError:
            return False
        finally:
            self._tokens.position = start

    def _call(self, name: Token) -> Expression:
        tokens, function = self._tokens, name.keyword
        if function not in _FUNCTIONS:
            hint = did_you_mean(function, sorted(_FUNCTIONS))
            tokens.fail(name.position, f"no function {name.text[:40]!r}; {hint}")
        parameters, arguments = _FUNCTIONS[function], list[Expression]()
        usage = f"as in {function}({', '.join(parameters)})"
        for parameter in parameters:
            if parameter == "...":
                while tokens.skip(","):
                    arguments.append(self._expression(True))
            elif arguments and not tokens.skip(","):
                tokens.expected(tokens.peek(), f"a comma, {usage}")
            else:
                arguments.append(self._argument(parameter))
        if not tokens.skip(")"):
            tokens.expected(tokens.peek(), f"), {usage}")
        call = arguments[0] if function == "field" else Call(function, tuple(arguments))
        if function == "pick" and (rest := tokens.rest_of_path()):
            return Inside(call, FieldPath.parse(rest.removeprefix(".")))
        return call

    def _argument(self, parameter: str) -> Expression:
        if parameter in ("value", "address", "time", "list"):
            return self._expression(True)
        token = self._tokens.next()
        if parameter == "name":
            return Field(self._tokens.text_of(token, "a field") + self._tokens.rest_of_path())
        if parameter in ("'name'", "'text'"):
            text = self._tokens.text_of(token, f"a {parameter}").encode()
            if not text or (token.kind == "word" and number_in(text) is None):
                self._tokens.expected(token, f"a {parameter} in single quotes")
            return Literal(text)
        if parameter == "bits":
            if token.text not in map(str, range(129)):
                self._tokens.expected(token, "a number of bits from 0 to 128")
            return Literal(token.text.encode())
        if token.kind == "word":
            self._tokens.expected(token, "a regular expression in 'single quotes'")
        if not regex(pattern := self._pattern(token, "matches")).groups:
            self._tokens.expected(token, "a regular expression with (brackets) around the result")
        return Literal(pattern)

    def _test(self, subject: Expression) -> Expression:
        tokens = self._tokens
        token, values = tokens.next(), list[bytes | Decimal]()
        # The version 1.10 is not the number 1.1.
        literal = partial(self._literal, isinstance(subject, Call) and subject.name == "version")
        test, negated = token.keyword, token.keyword in ("missing", "!=", "not")
        if test in ("exists", "missing"):
            test = "exists"
        elif test in (*_EQUALS, *ORDERS):
            start, first = tokens.position, tokens.next()
            if first.kind == "word" and tokens.peek().text == "(":
                return Pair(subject, "==" if test == "=" else test, self._value(first))
            tokens.position = start
            test, values = "in" if test in _EQUALS else test, [literal()]
        else:
            token = tokens.next() if negated else token
            if (test := token.keyword) in PATTERN_TESTS:
                values = [self._pattern(tokens.next(), test)]
            elif test == "within":
                values = (
                    self._list(self._range) if tokens.peek().text in _CLOSING else [self._range()]
                )
            elif test == "in":
                values = self._list(literal)
            else:
                tokens.expected(
                    token, "`in`, `within`, `like` or `matches`" if negated else _A_TEST
                )
        name = subject.path if isinstance(subject, Field) else spelled(subject)
        return Predicate(subject, Condition(name, test, negated, frozenset(values)))

    def _range(self) -> bytes:
        token = self._tokens.next()
        if not (network := network_in(self._tokens.text_of(token, "an address range").encode())):
            self._tokens.expected(token, "an address range, such as 192.0.2.0/24")
        return str(network).encode()

    def _pattern(self, token: Token, test: str) -> bytes:
        pattern = self._tokens.text_of(token, "a pattern").encode()
        if not 0 < len(pattern) <= MAX_PATTERN_BYTES:
            self._tokens.expected(token, f"a pattern of 1 to {MAX_PATTERN_BYTES:,} bytes")
        if test == "matches":
            try:
                regex(pattern)
            except ValueError as error:
                self._tokens.expected(
                    token, f"a regular expression in RE2's syntax: {str(error)!r}"
                )
        return pattern

    def _list(self, item: Callable[[], bytes | Decimal]) -> list[bytes | Decimal]:
        opening = self._tokens.next()
        if opening.text not in _CLOSING:
            self._tokens.expected(opening, "a list, such as (a, b)")
        values = [item()]
        while (token := self._tokens.next()).text == ",":
            values.append(item())
        if token.text != _CLOSING[opening.text]:
            self._tokens.expected(token, f"a comma or {_CLOSING[opening.text]}")
        return values

    def _literal(self, as_text: bool) -> bytes | Decimal:
        token = self._tokens.next()
        if token.keyword in ("null", '""', "''"):
            self._tokens.expected(token, "a value; to test for none, use `exists` or `missing`")
        text = self._tokens.text_of(token, "a value").encode()
        number = number_in(text) if token.kind == "word" and not as_text else None
        return text if number is None else number
