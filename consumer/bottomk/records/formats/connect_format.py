"""Kafka Connect's JSON envelope: {"schema": ..., "payload": ...}."""

import json
from base64 import b64decode
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from bottomk.records.batch import WHOLE_VALUE, Records
from bottomk.records.formats import logical_types
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.sketch.texts import canonical_text

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
_MARKS = [f'"{name}"'.encode() for name in (_DECIMAL, *_DATES)]


def decode_connect(values: Sequence[bytes], fields: Sequence[str]) -> Records:
    paths = {name: "payload" if name == WHOLE_VALUE else f"payload.{name}" for name in fields}
    values, rejected = _with_plain_payloads(values)
    scanned = scan_json(pack_json(values), list(paths.values()))
    rejected |= scanned.rejected
    columns = {name: scanned.columns[path] for name, path in paths.items()}
    # A row in which any field was found has its envelope.
    found = np.any([column.texts.present for column in columns.values()], axis=0)
    for row in np.flatnonzero(~found).tolist():
        if row not in rejected and not _is_envelope(values[row]):
            rejected[row] = "not in Kafka Connect's envelope; for plain JSON use --format json"

    def names() -> list[str]:
        inside = (name.partition("payload.") for name in scanned.field_names())
        return [name for before, _, name in inside if not before]

    return Records(len(values), columns, rejected, names)


def _is_envelope(value: bytes) -> bool:
    if not value.strip():
        return True
    document = orjson.loads(value)
    return document is None or (isinstance(document, dict) and "payload" in document)


def _with_plain_payloads(values: Sequence[bytes]) -> tuple[list[bytes], dict[int, str]]:
    """Connect writes a decimal in base64 and a date in days, which only the schema tells."""
    plain, rejected = list(values), {}
    joined = b"".join(values)
    for row in {row for mark in _MARKS if mark in joined for row in _rows_with(mark, values)}:
        try:
            # Unlike orjson, this keeps every digit of a long integer.
            envelope = json.loads(values[row], parse_float=orjson.Fragment, parse_int=_integer)
            if isinstance(envelope, dict) and "payload" in envelope:
                payload = _plain(envelope["payload"], envelope.get("schema"))
                plain[row] = orjson.dumps({"payload": payload})
        except (json.JSONDecodeError, UnicodeDecodeError):
            continue  # The scan gives the cause.
        except (ArithmeticError, AttributeError, KeyError, RecursionError, TypeError, ValueError):
            plain[row], rejected[row] = b"", "its payload does not fit its Kafka Connect schema"
    return plain, rejected


def _rows_with(mark: bytes, values: Sequence[bytes]) -> list[int]:
    return [row for row, value in enumerate(values) if mark in value]


def _plain(value: Any, schema: Any) -> Any:
    if value is None or schema is None:
        return value
    if schema.get("name") == _DECIMAL and isinstance(value, str):
        unscaled = b64decode(value, validate=True)
        number = logical_types.decimal(unscaled, int(schema["parameters"]["scale"]))
        return canonical_text(number).decode()
    if schema.get("name") in _DATES:
        return logical_types.day(value)
    if schema["type"] == "struct":
        inner = {field["field"]: field for field in schema["fields"]}
        return {name: _plain(item, inner.get(name)) for name, item in value.items()}
    if schema["type"] == "array":
        return [_plain(item, schema["items"]) for item in value]
    if schema["type"] == "map" and isinstance(value, dict):
        return {name: _plain(item, schema["values"]) for name, item in value.items()}
    return value


def _integer(literal: str) -> int | orjson.Fragment:
    return int(literal) if len(literal) < 19 else orjson.Fragment(literal)
