"""From the text of an expression to its tree.

    expression = all ("or" all)*
    all        = term ("and" term)*
    term       = "not" term | "(" expression ")" | value [test]
    value      = field | 'text' | number | function "(" expression ("," expression)* ")"
    test       = ("==" | "=" | "!=" | "<" | "<=" | ">" | ">=") literal | "exists" | "missing"
               | ["not"] ("in" list | "like" literal | "matches" literal)

No word is reserved, so a field may be called `not` and a literal may be `and`. Before a test, any
word or quoted text is a field; after it, any is a literal.
"""

from collections.abc import Callable
from decimal import Decimal

from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.fields.conditions import ORDERS, PATTERN_TESTS, Condition, number_in
from bottomk.records.fields.patterns import MAX_PATTERN_BYTES, regex
from bottomk.records.fields.tokens import Token, Tokens
from bottomk.records.fields.tree import Call, Expression, Field, Literal, Logic, Predicate, spelled

MAX_LENGTH, MAX_DEPTH, MAX_TERMS = 1 << 20, 32, 500

# Each function's parameters. The last repeats if "..." follows it.
_FUNCTIONS = {
    "coalesce": ("value", "..."),
    "concat": ("value", "..."),
    "extract": ("value", "'regex'"),
    "net": ("address", "bits"),
    "ip": ("address",),
    **dict.fromkeys(("lower", "trim", "nfc", "whole"), ("value",)),
}
_EQUALS = ("==", "=", "!=")
_TEST_WORDS = (*_EQUALS, *ORDERS, *PATTERN_TESTS, "in", "not", "exists", "missing")
_A_TEST = "==, !=, <, <=, >, >=, in, not in, like, matches, exists or missing"
_CLOSING = {"(": ")", "[": "]"}


def parse_condition(source: str, stored: bool = False) -> Expression:
    """`stored` text is a canonical spelling, which may be longer than a user's text may be."""
    return _Parser(source, "condition", stored).whole(values=False)


def parse_value(source: str, name: str, stored: bool = False) -> Expression:
    return _Parser(source, f"field {name!r}", stored).whole(values=True)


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
            if not isinstance(parts[0], Predicate | Logic):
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
        self._terms += 1
        if self._terms > MAX_TERMS:
            tokens.fail(token.position, f"more terms than the limit of {MAX_TERMS}; try `in (...)`")
        value: Expression
        if token.kind == "word" and tokens.skip("("):
            value = self._nested(token, lambda: self._call(token))
        else:
            value = Field(tokens.text_of(token, "a field") + tokens.indexes())
        if not values or tokens.peek().keyword in _TEST_WORDS:
            name = value.path if isinstance(value, Field) else spelled(value)
            return Predicate(value, self._test(name))
        if isinstance(value, Field):
            text = value.path.encode()
            if token.text[0] == "'" or (token.kind == "word" and number_in(text) is not None):
                return Literal(text)
        return value

    def _test_follows(self) -> bool:
        """Whether a whole test comes next, which makes the `not` before it a field's name."""
        start = self._tokens.position
        try:
            self._tokens.indexes()
            self._test("not")
            return self._tokens.next().keyword in ("", ")", ",", "and", "or")
        except ConfigError:
            return False
        finally:
            self._tokens.position = start

    def _call(self, name: Token) -> Call:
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
        return Call(function, tuple(arguments))

    def _argument(self, parameter: str) -> Expression:
        if parameter not in ("bits", "'regex'"):
            return self._expression(True)
        token = self._tokens.next()
        if parameter == "bits":
            if token.text not in map(str, range(129)):
                self._tokens.expected(token, "a number of bits from 0 to 128")
            return Literal(token.text.encode())
        if token.kind == "word":
            self._tokens.expected(token, "a regular expression in 'single quotes'")
        if not regex(pattern := self._pattern(token, "matches")).groups:
            self._tokens.expected(token, "a regular expression with (brackets) around the result")
        return Literal(pattern)

    def _test(self, field: str) -> Condition:
        token = self._tokens.next()
        if token.keyword in ("exists", "missing"):
            return Condition(field, "exists", token.keyword == "missing")
        if token.text in _EQUALS:
            return Condition(field, "in", token.text == "!=", frozenset([self._literal()]))
        if token.text in ORDERS:
            return Condition(field, token.text, False, frozenset([self._literal()]))
        if negated := token.keyword == "not":
            token = self._tokens.next()
        if token.keyword in PATTERN_TESTS:
            pattern = self._pattern(self._tokens.next(), token.keyword)
            return Condition(field, token.keyword, negated, frozenset([pattern]))
        if token.keyword != "in":
            self._tokens.expected(token, "`in`, `like` or `matches`" if negated else _A_TEST)
        return Condition(field, "in", negated, self._list())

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

    def _list(self) -> frozenset[bytes | Decimal]:
        opening = self._tokens.next()
        if opening.text not in _CLOSING:
            self._tokens.expected(opening, "a list, such as (a, b)")
        values = [self._literal()]
        while (token := self._tokens.next()).text == ",":
            values.append(self._literal())
        if token.text != _CLOSING[opening.text]:
            self._tokens.expected(token, f"a comma or {_CLOSING[opening.text]}")
        return frozenset(values)

    def _literal(self) -> bytes | Decimal:
        token = self._tokens.next()
        if token.keyword in ("null", '""', "''"):
            self._tokens.expected(token, "a value; to test for none, use `exists` or `missing`")
        text = self._tokens.text_of(token, "a value").encode()
        number = number_in(text) if token.kind == "word" else None
        return text if number is None else number
