"""MessagePack, with one document in a record. Kernels read the usual ones, and msgspec the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from bottomk.records.batch import Column, Junk, Records, scalar_text
from bottomk.records.fields.documents import records_of
from bottomk.records.formats.fallback import Part, joined_records
from bottomk.records.formats.json_paths import Found, scan_paths
from bottomk.records.paths import FieldPath, Pick
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Bytes, Ints, Rows, frozen
from bottomk_kernels.parsing import msgpack_scan
from bottomk_kernels.parsing.msgpack_scan import BYTES_MARK
from bottomk_kernels.parsing.schema_steps import WORD

_decode = msgspec.msgpack.Decoder().decode
_skip = msgspec.msgpack.Decoder(msgspec.Raw).decode
_decode_level = msgspec.msgpack.Decoder(dict[Any, msgspec.Raw] | list[msgspec.Raw]).decode
_STARTS_CONTAINER = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
# Each level of a damaged record is scanned again, so this bounds the time that it takes.
# The kernel passes over a bad string that is not wanted, so it must go no deeper.
_MAX_REPAIRED_DEPTH = msgpack_scan.MAX_DEPTH


def scan_msgpack(records: Texts, fields: Sequence[FieldPath]) -> Records:
    """The same result as `parse_msgpack`."""
    return joined_records(
        records,
        [Part.of_all(*_scan(records, tuple(fields)))],
        lambda rows: parse_msgpack(records.take(rows).tolist(), fields),
    )


def _scan(records: Texts, fields: tuple[FieldPath, ...]) -> Found:
    room = msgpack_scan.GROWTH * int(records.lengths.sum()) + records.size + READ_AHEAD
    out, stack = np.empty(room, np.uint8), np.empty(msgpack_scan.MAX_DEPTH, np.int64)
    bounds = np.empty(records.size + 1, np.int64)
    unsure, has_bytes = np.empty((2, records.size), np.bool_)

    def write(mode: int) -> None:
        names = _wanted_names(fields)
        msgpack_scan.to_json(*records, *names, mode, stack, out, bounds, unsure, has_bytes)

    # `pick` would compare the text that holds the place of bytes.
    write(msgpack_scan.REFUSED if any(each.has_marks for each in fields) else msgpack_scan.HELD)
    data = frozen(out[: bounds[-1] + READ_AHEAD])
    out[bounds[-1] : data.size] = 0
    columns, unusual = scan_paths(Texts(data, bounds[:-1], bounds[1:] - 1), fields)
    unusual |= unsure
    if not has_bytes.any():
        return columns, unusual
    parts = {field: _texts_by_row(column) for field, column in columns.items()}
    # A column with escapes is a copy, which the second pass would not reach.
    if any(texts.data is not data for each in parts.values() for texts, _ in each):
        return columns, unusual | has_bytes
    write(msgpack_scan.FILLED)
    for field, each in parts.items():
        is_binary = any(
            (texts.present & ~unusual[rows] & (data[texts.starts - 1] == BYTES_MARK)).any()
            for texts, rows in each
        )
        columns[field] = replace(columns[field], is_binary=is_binary)
    return columns, unusual


def _texts_by_row(column: Column) -> list[tuple[Texts, Ints | slice]]:
    """Its own texts and its items, each with their rows."""
    items = [(column.arrays.item_texts, column.arrays.item_rows)] if column.arrays else []
    return [(column.texts, slice(None)), *items]


@lru_cache(maxsize=256)
def _wanted_names(fields: tuple[FieldPath, ...]) -> tuple[Rows, Bytes]:
    names = {name.encode(errors="surrogatepass") for field in fields for name in _names_on(field)}
    words = np.zeros(len(names), WORD)
    letters, words["start"], words["end"] = Texts.pack(list(names))
    return words, letters


def _names_on(path: FieldPath) -> Iterator[str]:
    """Every name that the path may look up, at any depth."""
    while path:
        yield from (name for name, _ in path.cuts)
        if isinstance(path.first, Pick):
            yield from _names_on(path.first.name)
        path = path.rest


def parse_msgpack(values: Sequence[bytes], fields: Sequence[FieldPath]) -> Records:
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
