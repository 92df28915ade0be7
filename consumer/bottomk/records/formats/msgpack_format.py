"""MessagePack, with one document in a record."""

from collections.abc import Sequence
from typing import Any

import msgspec

from bottomk.records.batch import Junk, Records, scalar_text
from bottomk.records.fields.documents import records_of
from bottomk.records.paths import FieldPath

_decode = msgspec.msgpack.Decoder().decode
_skip = msgspec.msgpack.Decoder(msgspec.Raw).decode
_decode_level = msgspec.msgpack.Decoder(dict[Any, msgspec.Raw] | list[msgspec.Raw]).decode
_STARTS_CONTAINER = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
# Each level of a damaged record is scanned again, so this bounds the time that it takes.
_MAX_REPAIRED_DEPTH = 16


def decode_msgpack(values: Sequence[bytes], fields: Sequence[FieldPath]) -> Records:
    documents: list[Any] = [None] * len(values)
    rejected = {}
    # Paths are text, but a map's keys may be numbers.
    has_numbers = any(character.isdigit() for field in fields for character in field.spelling)
    for row, value in enumerate(values):
        try:
            document = load_msgpack(value) if value else None
            documents[row] = _with_text_keys(document) if has_numbers else document
        except RecursionError:
            rejected[row] = "MessagePack that is nested too deeply"
        except (msgspec.DecodeError, OverflowError, TypeError, ValueError) as error:
            rejected[row] = f"not MessagePack: {str(error)[:100]}"
    return records_of(documents, fields, rejected)


def load_msgpack(value: bytes) -> Any:
    # Skipping allocates nothing, so a false length is refused before memory is reserved for it.
    _skip(value)
    return _with_junk_marked(value, _MAX_REPAIRED_DEPTH)


def _with_junk_marked(value: bytes, depth: int) -> Any:
    """A string that is not UTF-8 becomes Junk, which costs the record only if it is wanted."""
    try:
        return _decode(value)
    except (UnicodeDecodeError, msgspec.DecodeError) as error:
        # Which of the two is raised for a bad string depends on the version of msgspec.
        if "utf-8" not in str(error).lower():
            raise
        if value[0] not in _STARTS_CONTAINER or not depth:
            return Junk("")
    level = _decode_level(value)
    if isinstance(level, list):
        return [_with_junk_marked(bytes(item), depth - 1) for item in level]
    return {name: _with_junk_marked(bytes(item), depth - 1) for name, item in level.items()}


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_with_text_keys, value))
    if not isinstance(value, dict):
        return value
    return {
        scalar_text(name).decode() if isinstance(name, int) else name: _with_text_keys(inner)
        for name, inner in value.items()
    }
