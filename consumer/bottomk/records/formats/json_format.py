"""JSON records. Kernels read the usual ones, orjson most others, and Python's parser the rest."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from bottomk.records.batch import Records
from bottomk.records.fields.documents import records_of, values_at
from bottomk.records.fields.json_text import EXACT_FLOATS, LARGE_NUMBER, TooLarge, read_documents
from bottomk.records.formats.fallback import Part, joined_records
from bottomk.records.formats.json_paths import scan_paths
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

# orjson's own limit.
MAX_DEPTH = 1024
TOO_DEEP = f"JSON nested past the depth limit of {MAX_DEPTH:,} levels"


def pack_json(values: Sequence[bytes]) -> Texts:
    return Payloads.of(values).texts


def scan_json(records: Texts, fields: Sequence[FieldPath]) -> Records:
    """The same result as `parse_json`. It is quick if a zero byte or a line feed ends each text."""
    scanned = Part.of_all(*scan_paths(records, tuple(fields)))
    return joined_records(
        records, [scanned], lambda rows: parse_json(records.take(rows).tolist(), fields)
    )


def parse_json(values: Sequence[bytes], fields: Sequence[FieldPath]) -> Records:
    documents: list[Any] = [None] * len(values)
    rejected: dict[int, str] = {}
    several: dict[int, list[bytes]] = {}

    def read_exactly(row: int, refusal: orjson.JSONDecodeError | None = None) -> None:
        found, cause = _exact_documents(values[row], refusal)
        documents[row] = found[0][0] if len(found) == 1 else None
        if len(found) > 1:
            several[row] = [text for _, text in found]
            cause = f"{len(found):,} JSON documents where one is expected"
        if cause:
            rejected[row] = cause

    for row, value in enumerate(values):
        try:
            documents[row] = orjson.loads(value)
        except orjson.JSONDecodeError as error:
            if value.strip():
                read_exactly(row, error)
    for row in _maybe_rounded(values, documents, fields) - rejected.keys():
        read_exactly(row)
    return replace(records_of(documents, fields, rejected), several=several)


def split_documents(values: Sequence[bytes], records: Records) -> tuple[list[bytes], Ints] | None:
    """If any of the decoded values holds several documents: every document, and its value's row."""
    if not records.several:
        return None
    parts = [records.several.get(row) or [value] for row, value in enumerate(values)]
    rows = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return [document for part in parts for document in part], rows


def _exact_documents(value: bytes, refusal: orjson.JSONDecodeError | None) -> tuple[list[Any], str]:
    """What `read_documents` gives, or else the cause. `refusal` is orjson's error, if any."""
    if refusal and "depth" in refusal.msg:
        return [], TOO_DEEP
    if refusal and _is_final(refusal):
        return [], _cause(value, refusal)
    try:
        return read_documents(value), ""
    except TooLarge as error:
        return [], str(error)
    except json.JSONDecodeError as error:
        return [], _cause(value, refusal or error, error)


def _is_final(refusal: orjson.JSONDecodeError) -> bool:
    """Whether Python's parser would stop there too, which takes it three times as long to say."""
    if refusal.msg == "unexpected end of data":
        # orjson also says so of half a surrogate pair near the end.
        return "\\u" not in refusal.doc[-12:]
    # These can begin NaN, Infinity and a byte order mark.
    is_extension = refusal.doc[refusal.pos : refusal.pos + 1] in "NI\ufeff"
    return refusal.msg.startswith("unexpected character") and not is_extension


def _cause(value: bytes, *errors: json.JSONDecodeError) -> str:
    if value[0] == 0 and len(value) > 5:
        return (
            "not JSON, but framed by a Schema Registry serialiser; "
            "use --format avro, protobuf or json-schema"
        )
    if "not valid UTF-8" in errors[0].msg:
        return "not JSON: its text is not UTF-8"
    # orjson stops at junk that we accept, so the later error is the real one.
    error = errors[-1] if errors[-1].pos > errors[0].pos else errors[0]
    return f"not JSON: {error.msg.removesuffix(' at')} at character {error.pos + 1}"


def _maybe_rounded(
    values: Sequence[bytes], documents: Sequence[Any], fields: Sequence[FieldPath]
) -> set[int]:
    """orjson reads an integer past 64 bits as a float, which would merge different keys."""
    if any(field.has_marks for field in fields):
        return {row for row, value in enumerate(values) if LARGE_NUMBER.search(value)}
    return {
        row
        for field in fields
        for row, value in enumerate(values_at(documents, field))
        if _is_large_float(value) or (type(value) is list and any(map(_is_large_float, value)))
    }


def _is_large_float(value: object) -> bool:
    return type(value) is float and abs(value) >= EXACT_FLOATS
