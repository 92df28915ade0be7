"""The words, quoted texts and symbols of an expression, and errors that point at one of them."""

import re
from typing import NamedTuple, NoReturn

import orjson

from bottomk.errors import ConfigError
from bottomk.records.fields.conditions import WORD
from bottomk.records.paths import INDEX

_TOKEN = re.compile(
    r"""(?P<quoted>"(?:[^"\\]|\\.)*+"|(?:'[^']*')++)|(?P<symbol>[=!<>]=|[=<>(),\[\]])"""
    rf"|(?P<word>{WORD})|(?P<stray>\S)|(?P<end>\Z)"
)
_SPACE = re.compile(r"\s*")
_INDEXES = re.compile(rf"(?:{INDEX}(?:\.{WORD})?)*+")
_SHOWN_AROUND = 60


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

    def indexes(self) -> str:
        """The rest of a path that goes on with an index right after the last token."""
        match = _INDEXES.match(self._source, self.position)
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
