"""Parses a set expression such as `(v & c) - b`. The operators bind as they do in Python."""

import operator
import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from bottomk.errors import ConfigError
from bottomk.sketch.sets import SetExpression

MAX_LENGTH = 2000
# From the loosest to the tightest.
_OPERATORS = {"|": operator.or_, "&": operator.and_, "-": operator.sub}
_RANKS = {symbol: rank for rank, symbol in enumerate(["(", *_OPERATORS])}


class Formula(NamedTuple):
    text: str
    # Each operator follows its two operands.
    postfix: list[str]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(token for token in self.postfix if token not in _OPERATORS))

    def of(self, sets: Mapping[str, SetExpression]) -> SetExpression:
        stack: list[SetExpression] = []
        for token in self.postfix:
            if token in _OPERATORS:
                stack[-2:] = [_OPERATORS[token](*stack[-2:])]
            else:
                stack.append(sets[token])
        return stack[0]


def parse_formula(text: str) -> Formula:
    if len(text) > MAX_LENGTH:
        raise ConfigError(
            f"the set expression is longer than the limit of {MAX_LENGTH:,} characters"
        )

    def refuse(expected: str, at: int) -> NoReturn:
        place = f"at character {at + 1}" if at < len(text) else "at the end"
        raise ConfigError(f"expected {expected} {place} of the set expression {text!r}")

    postfix: list[str] = []
    waiting: list[str] = []
    wants_set = True
    for match in re.finditer(r"(\w+)|\S", text):
        token = match[0]
        if wants_set and (match[1] or token == "("):
            (postfix if match[1] else waiting).append(token)
            wants_set = token == "("
        elif wants_set:
            refuse("the name of a set", match.start())
        elif token in _OPERATORS:
            while waiting and _RANKS[waiting[-1]] >= _RANKS[token]:
                postfix.append(waiting.pop())
            waiting.append(token)
            wants_set = True
        elif token == ")" and "(" in waiting:
            postfix += iter(waiting.pop, "(")
        else:
            refuse("&, - or |", match.start())
    if wants_set or "(" in waiting:
        refuse("the name of a set" if wants_set else ")", len(text))
    return Formula(text.strip(), postfix + waiting[::-1])
