"""JSON Lines, a JSON array, and pretty-printed objects one after another."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, starmap

from bottomk.errors import DataError
from bottomk.records.batch import Column, Records
from bottomk.records.fields.documents import values_at
from bottomk.records.fields.json_text import load_json
from bottomk.records.files.chunk import PAYLOAD, Chunk
from bottomk.records.files.json_splitting import UNWRAP, split_json, too_deep
from bottomk.records.files.lines import Lines, split_lines, whole_lines
from bottomk.records.formats.json_format import pack_json, scan_json, split_documents
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts

_SAMPLE_LINES = 20
_LINE = re.compile(rb"[^\n]*")
_START = re.compile(
    rb'\s*(?:\{\s*["}]|\[\s*(?:[\[\]{"]|(?:[-+.\deE]+|true|false|null|NaN)\s*[,\]]))'
)
_LINE_BREAK = re.compile(rb"\n\s*")


def looks_like_json(head: bytes) -> bool:
    lines = _first_lines(head)
    objects = sum(line.startswith(b'{"') for line in lines)
    return bool(_START.match(head)) or (objects > 0 and 2 * objects >= len(lines))


def read_json(head: bytes, rest: Iterable[bytes], fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    blocks = chain([head], rest)
    array = head.lstrip().startswith(b"[")
    batches: Iterator[Lines]
    if _is_json_lines(head):
        batches = starmap(split_lines, whole_lines(blocks, UNWRAP))
    else:
        batches = split_json(blocks, array)
    count, first = 0, b""
    for texts, numbers, blank in batches:
        records = _records(texts, fields)
        if records.rejected and (split := split_documents(texts.tolist(), records)):
            texts, numbers = pack_json(split[0]), numbers[split[1]]
            records = _records(texts, fields)
        for row, cause in records.rejected.items():
            if "depth limit" in cause:
                raise too_deep(numbers[row])
        if not count and texts.size == 1:
            (first,) = texts.tolist()
        count += texts.size
        yield Chunk(records, numbers, blank)
    if count == 1 and not array and PAYLOAD not in fields:
        _refuse_wrapper(first, fields)


def _first_lines(head: bytes) -> list[bytes]:
    lines = (match[0] for match in _LINE.finditer(head))
    return list(islice(filter(bytes.strip, lines), _SAMPLE_LINES))


def _is_json_lines(head: bytes) -> bool:
    lines = _first_lines(head)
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


def _records(texts: Texts, fields: Sequence[FieldPath]) -> Records:
    if PAYLOAD not in fields:
        return scan_json(texts, fields)
    rejected = scan_json(texts, []).rejected
    values = [_LINE_BREAK.sub(b"", text) if b"\n" in text else text for text in texts.tolist()]
    for row in rejected:
        values[row] = b""
    return Records(texts.size, {PAYLOAD: Column(Texts.pack(values))}, rejected)


def _refuse_wrapper(only_record: bytes, fields: Sequence[FieldPath]) -> None:
    document = _parsed(only_record)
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
