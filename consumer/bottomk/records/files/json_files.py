"""JSON Lines, a JSON array, and pretty-printed objects one after another."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from bottomk.errors import DataError, LimitError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.fields.documents import values_at
from bottomk.records.fields.json_text import load_json
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.lines import Lines, first_lines, split_lines, too_long, whole_lines
from bottomk.records.formats.json_format import (
    MAX_DEPTH,
    TOO_DEEP,
    pack_json,
    scan_json,
    split_documents,
)
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing import json_split

_UNWRAP = "; if an object wraps the records, pipe them in from `jq -c '.NAME[]'`"
_START = re.compile(
    rb'\s*(?:\{\s*["}]|\[\s*(?:[\[\]{"]|(?:[-+.\deE]+|true|false|null|NaN)\s*[,\]]))'
)


def looks_like_json(head: bytes) -> bool:
    lines = first_lines(head)
    objects = sum(line.startswith(b'{"') for line in lines)
    return bool(_START.match(head)) or (objects > 0 and 2 * objects >= len(lines))


def read_json(
    head: bytes, blocks: Iterable[bytes], options: FileOptions, fields: Sequence[FieldPath]
) -> Iterator[Chunk]:
    array = head.lstrip().startswith(b"[")
    if _is_json_lines(head):
        batches = whole_lines(blocks, options.batch_blocks, _UNWRAP)
        chunks = options.map(lambda batch: _decoded(split_lines(batch), fields), batches)
    else:
        chunks = options.map(lambda lines: _decoded(lines, fields), split_json(blocks, array))
    count, first = 0, b""
    for chunk in chunks:
        if not count and chunk.payloads and chunk.payloads.size == 1:
            (first,) = chunk.payloads.tolist()
        count += chunk.records.size
        yield chunk
    if count == 1 and not array:
        _refuse_wrapper(_parsed(first), fields)


def _decoded(lines: Lines, fields: Sequence[FieldPath]) -> Chunk:
    texts, numbers, blank = lines
    records = scan_json(texts, fields)
    if records.several and (split := split_documents(texts.tolist(), records)):
        texts, numbers = pack_json(split[0]), numbers[split[1]]
        records = scan_json(texts, fields)
    for row, cause in records.rejected.items():
        if cause == TOO_DEEP:
            raise _too_deep(numbers[row])
    return Chunk(records, numbers, blank, texts)


def _refuse_wrapper(document: object, fields: Sequence[FieldPath]) -> None:
    """A file's only object is no record if it lacks a field that one of its arrays has."""
    if not isinstance(document, dict) or any(field.has_marks for field in fields):
        return
    lacking = [field for field in fields if values_at([document], field)[0] is None]
    for name, inner in document.items():
        if isinstance(inner, list) and any(any(values_at(inner, field)) for field in lacking):
            path = name if name.isidentifier() else "NAME"
            raise DataError(
                f"is one JSON object, with the records inside {name!r}; add --each {path} and "
                f"begin their fields with '{path}.', or pipe them in from `jq -c '.{path}[]'`"
            )


def _is_json_lines(head: bytes) -> bool:
    lines = first_lines(head)
    if not head.lstrip().startswith((b"[", b"{")):
        return True
    first = lines[0].strip()
    if len(lines) == 1 or (first.startswith(b"[") and first.endswith((b",", b"["))):
        return not first.startswith(b"[")
    whole = [_parsed(line) is not None and not line[:1].isspace() for line in lines]
    return _parsed(first) is not None or 2 * sum(whole) >= len(lines)


def _parsed(text: bytes) -> object:
    try:
        return load_json(text)
    except ValueError:
        return None


def split_json(blocks: Iterable[bytes], array: bool) -> Iterator[Lines]:
    """Cuts an array, or a run of objects, into records, which are then parsed one by one."""
    held, line, depth = b"", 1, 0
    # The comma ends a last record that has no bracket to do so.
    for block in chain(blocks, [b","]):
        data = np.frombuffer(text := held + block, np.uint8)
        starts, ends, lines = np.empty((3, len(text) // 2 + 2), np.int64)
        count, fault, at, passed, depth = json_split.split_records(
            data, int(array), depth, MAX_DEPTH, starts, ends, lines
        )
        records = Texts(data, starts[:count], ends[:count])
        numbers, held, line = line + lines[:count], text[at:], line + passed
        if fault == json_split.TOO_DEEP:
            raise _too_deep(line)
        if fault:
            stray = f"the JSON has a stray {chr(held[0])!r}"
            is_open = fault == json_split.OPEN_STRING
            raise DataError(
                f"line {line}: {'a JSON string has no closing quote' if is_open else stray}"
            )
        for row in np.flatnonzero(np.append(records.lengths, len(held)) > MAX_RECORD_BYTES):
            raise too_long("a JSON record", [*numbers, line][row], "" if array else _UNWRAP)
        if count:
            yield Lines(Payloads.copied(records).texts, numbers)
    if depth or held:
        raise DataError(f"the JSON is cut short: a bracket is still open after line {line}")


def _too_deep(line: int) -> LimitError:
    return LimitError(f"line {line}: JSON is nested deeper than the limit of {MAX_DEPTH} levels")
