"""JSON in Python: reading what orjson refuses or rounds, and writing for `whole` and `send`."""

import base64
import json
import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from typing import Any

import orjson

from bottomk.records.batch import Junk, TypedNumber, scalar_text

EXACT_FLOATS = 2.0**53
MAX_DOCUMENTS = 1_000_000
# Finds every number of 2^53 or more, and some other text too.
LARGE_NUMBER = re.compile(rb"[0-9](?:[0-9]{15}|[eE]\+?[0-9]+(?![-\w\"]))")

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_MAY_HOLD_SURROGATE = re.compile(r"[\ud800-\udfff]|\\u[dD]")
_BARE = re.compile(rb"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?|true|false")
_MAX_WHOLE_DEPTH = 100


class TooLarge(ValueError):
    """Valid JSON that passes a limit."""


def _exact_number(literal: str) -> float | Decimal:
    number = float(literal)
    return Decimal(literal) if abs(number) >= EXACT_FLOATS else number


_DECODER = json.JSONDecoder(parse_float=_exact_number, strict=False)


def read_documents(value: bytes) -> list[tuple[Any, bytes]]:
    """Each document in a value, and its bytes. Raises ValueError unless all can be read.

    Numbers are exact, NaN and Infinity are floats, and a string with a bad byte is Junk.
    """
    original = value.decode(errors="surrogateescape")
    text = _CONTROL.sub("\udc80", original)
    has_junk = _MAY_HOLD_SURROGATE.search(text)
    documents: list[tuple[Any, bytes]] = []
    start = _after_space(text, 0)
    while start < len(text):
        if len(documents) == MAX_DOCUMENTS:
            raise TooLarge(f"more than {MAX_DOCUMENTS:,} JSON documents in one value")
        try:
            document, end = _on_enough_stack(partial(_document_at, text, start, bool(has_junk)))
        except json.JSONDecodeError:
            raise
        except (ArithmeticError, RecursionError, ValueError):
            raise TooLarge("JSON that is too deep or too long to read exactly") from None
        documents.append((document, original[start:end].encode(errors="surrogateescape")))
        start = _after_space(text, end)
        # Otherwise the text 2026-01-05 would be read as five numbers.
        if start == end < len(text) and not (text[end - 1] in "}]" and text[end] in "{["):
            raise json.JSONDecodeError("unexpected content after the document", text, end)
    return documents


def load_json(value: bytes) -> Any:
    """The only document in a value, read as by `read_documents`."""
    if not LARGE_NUMBER.search(value):
        try:
            return orjson.loads(value)
        except orjson.JSONDecodeError:
            pass
    ((document, _),) = read_documents(value)
    return document


def _document_at(text: str, start: int, has_junk: bool) -> tuple[Any, int]:
    document, end = _DECODER.raw_decode(text, start)
    return _with_junk_marked(document) if has_junk else document, end


def _on_enough_stack(read: Callable[[], tuple[Any, int]]) -> tuple[Any, int]:
    """What is too deep must not depend on how deep the caller is, which differs by thread."""
    try:
        return read()
    except RecursionError:
        with ThreadPoolExecutor(1) as fresh:
            return fresh.submit(read).result()


def _after_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


def _with_junk_marked(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_junk_marked(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_with_junk_marked, value))
    return Junk(value) if isinstance(value, str) and _SURROGATE.search(value) else value


def opened(value: Any, brackets: bytes) -> Any:
    """The document in a text that is JSON and opens with one of the brackets, or else `value`."""
    text = value.text if isinstance(value, Junk) else value
    if isinstance(text, str):
        text = text.encode() if text.isascii() else _SURROGATE.sub("\0", text).encode()
    if isinstance(text, bytes) and (first := text.lstrip(b" \t\r\n")[:1]) and first in brackets:
        try:
            return load_json(text)
        except ValueError:
            pass
    return value


def whole_text(value: Any) -> Any:
    """An object or an array as compact JSON with sorted names. Stored sketches depend on it.

    Scalars inside it are equal if they are the same key. Any other value is returned unchanged,
    and so is one that is nested too deeply.
    """
    value = opened(value, b"{[")
    if not isinstance(value, dict | list) or isinstance(value, TypedNumber):
        return value
    try:
        return _spelled(value, _MAX_WHOLE_DEPTH)
    except TypeError:
        return Junk("")
    except TooLarge:
        return {}


def _spelled(value: Any, depth: int) -> bytes:
    if depth < 0:
        raise TooLarge
    if isinstance(value, dict) and not isinstance(value, TypedNumber):
        pairs = (
            b"%s:%s" % (_quoted(scalar_text(name)), _spelled(inner, depth - 1))
            for name, inner in value.items()
        )
        return b"{%s}" % b",".join(sorted(pairs))
    if isinstance(value, list | tuple):
        return b"[%s]" % b",".join(_spelled(item, depth - 1) for item in value)
    text = scalar_text(value)
    if not text and not isinstance(value, str | bytes):
        return b"null"
    return text if _BARE.fullmatch(text) else _quoted(text)


def _quoted(text: bytes) -> bytes:
    spelled = json.encoder.encode_basestring(text.decode(errors="surrogateescape"))
    return spelled.encode(errors="backslashreplace")


def json_text(value: object) -> str:
    """Bytes that are not UTF-8 have no JSON text of their own, so they go as base64."""
    text = scalar_text(value)
    try:
        return text.decode()
    except UnicodeDecodeError:
        return base64.b64encode(text).decode()


def json_value(value: Any) -> Any:
    """A binary format's value as `send` writes it in JSON, where it must be the same key."""
    if isinstance(value, dict) and not isinstance(value, TypedNumber):
        return {name: json_value(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(json_value, value))
    if isinstance(value, float) and (math.isnan(value) or abs(value) < EXACT_FLOATS):
        return value
    return value if isinstance(value, str | int | None) else json_text(value)
