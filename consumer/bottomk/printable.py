"""Text from records and files, made safe for a terminal."""

import re

# Control characters, line separators, what changes the direction of writing, and surrogates.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: str) -> str:
    """Returns the text with its control characters spelt out."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def printable_json(line: bytes) -> bytes:
    """Returns the same line of JSON, with escapes for the controls that JSON allows."""
    text = line.decode().removesuffix("\n")
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text).encode() + b"\n"
