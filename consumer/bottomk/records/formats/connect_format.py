"""Kafka Connect's JSON envelope: {"schema": ..., "payload": ...}."""

from base64 import b64decode
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np

from bottomk.records.batch import Records
from bottomk.records.fields.documents import records_of
from bottomk.records.fields.json_text import load_json
from bottomk.records.formats import logical_types
from bottomk.records.formats.fallback import Part, joined_records
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.records.formats.json_paths import scan_paths
from bottomk.records.paths import FieldPath, names_in
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.sketching import spans

_Convert = Callable[[Any], Any]

_PAYLOAD = FieldPath.of("payload")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_DATES = ("org.apache.kafka.connect.data.Date", logical_types.DEBEZIUM_DATE)
# A record that holds none of these has no logical type.
_MARKS = (b'"org.apache.kafka.connect.data.', b'"io.debezium.time.', b'"io.debezium.data.Var')
_MAX_CACHED_SCHEMA_BYTES, _KEPT_SCHEMAS = 1 << 18, 8


class _Envelope(msgspec.Struct):
    schema: msgspec.Raw
    payload: msgspec.Raw


_split_envelope = msgspec.json.Decoder(_Envelope).decode


def decode_connect(values: Sequence[bytes], fields: Sequence[FieldPath]) -> Records:
    payloads = Payloads.of(values)
    inner = _plain_payloads(payloads, names_in(fields))
    columns, unusual = scan_paths(inner, tuple(fields))
    scanned = Part.of_all(columns, unusual | (payloads.texts.present & ~inner.present))
    return joined_records(
        payloads, [scanned], lambda rows: _decode_whole(payloads.take(rows), fields)
    )


def _plain_payloads(values: Payloads, names: frozenset[str]) -> Texts:
    """The payloads behind the batch's first few schemas, if no wanted field needs converting.

    The other rows are empty.
    """
    data, starts, ends = values.texts
    payload_starts, is_alike = ends - 1, np.empty(len(values), np.bool_)
    unknown = values.texts.present & (data[ends - 1] == ord("}"))
    for _ in range(_KEPT_SCHEMAS):
        if not unknown.any():
            break
        model = int(unknown.argmax())
        unknown[model] = False
        if not (start := _up_to_payload(values[model])):
            continue
        spans.begin_alike(data, starts, ends, starts[model], len(start), is_alike)
        is_alike &= data[ends - 1] == ord("}")
        unknown &= ~is_alike
        if len(start) <= _MAX_CACHED_SCHEMA_BYTES and _needs_no_conversion(start, names):
            payload_starts[is_alike] = starts[is_alike] + len(start)
    return Payloads.copied(Texts(data, payload_starts, ends - 1)).texts


@lru_cache(maxsize=128)
def _needs_no_conversion(start: bytes, names: frozenset[str]) -> bool:
    empty = start + b"null}"
    is_valid = not scan_json(pack_json([empty]), [_PAYLOAD]).rejected
    return is_valid and _converted_payloads([empty], names) == ({}, {})


def _decode_whole(values: Payloads, fields: Sequence[FieldPath]) -> Records:
    """Converts the payloads that need it in Python, and scans the others inside their envelopes."""
    converted, rejected = _converted_payloads(values, names_in(fields))
    plain = values.emptied(np.array([*converted], int))
    scanned = scan_json(plain.texts, [_PAYLOAD + field for field in fields])
    columns = {field: scanned.columns[_PAYLOAD + field] for field in fields}
    rejected |= scanned.rejected
    # A row in which any field was found has its envelope.
    found = np.any([column.present for column in columns.values()], axis=0)
    for row in np.flatnonzero(~found).tolist():
        if row not in rejected and not _is_envelope(plain[row]):
            rejected[row] = "not in Kafka Connect's envelope; for plain JSON use --format json"
    records = joined_records(
        values,
        [Part.of_all(columns, plain.lengths < values.lengths)],
        lambda rows: records_of(list(map(converted.get, rows.tolist())), fields),
    )

    def names() -> list[str]:
        inside = (name.partition("payload.") for name in scanned.field_names())
        return [name for before, _, name in inside if not before] + records.field_names()

    return Records(
        len(values), records.columns, rejected | records.rejected, names, several=scanned.several
    )


def _is_envelope(value: bytes) -> bool:
    try:
        document = load_json(value) if value.strip() else None
    except ValueError:
        return False
    return document is None or (isinstance(document, dict) and "payload" in document)


def _converted_payloads(
    values: Sequence[bytes], names: frozenset[str]
) -> tuple[dict[int, Any], dict[int, str]]:
    """By row, the payloads whose schemas give a wanted field a logical type, and the misfits."""
    payloads: dict[int, Any] = {}
    rejected = {}
    for row, value in enumerate(values):
        if not any(map(value.__contains__, _MARKS)):
            continue
        try:
            if found := _conversion_and_payload(value, names):
                payloads[row] = found[0](found[1])
        except (ArithmeticError, AttributeError, KeyError, RecursionError, TypeError, ValueError):
            payloads[row], rejected[row] = None, "its payload does not fit its Kafka Connect schema"
    return payloads, rejected


def _up_to_payload(value: bytes) -> bytes | None:
    """Returns the start of a well-formed envelope, up to its payload."""
    try:
        schema = bytes(_split_envelope(value).schema)
    except (RecursionError, ValueError, msgspec.DecodeError):
        return None
    starts = (
        b'{"schema":%s%s,%s"payload":%s' % (space, schema, space, space) for space in (b"", b" ")
    )
    return next(filter(value.startswith, starts), None)


def _conversion_and_payload(value: bytes, names: frozenset[str]) -> tuple[_Convert, Any] | None:
    """Returns None if there is nothing to convert, or if the scan will reject the value."""
    try:
        parts = _split_envelope(value)
        if len(parts.schema) <= _MAX_CACHED_SCHEMA_BYTES:
            convert = _cached_conversion(bytes(parts.schema), names)
            return (convert, load_json(bytes(parts.payload))) if convert else None
    except (RecursionError, ValueError, msgspec.DecodeError):
        pass  # Our own parser accepts more, such as NaN.
    try:
        envelope = load_json(value)
    except ValueError:
        return None
    if not isinstance(envelope, dict) or "payload" not in envelope:
        return None
    convert = _conversion(envelope.get("schema"), names)
    return (convert, envelope["payload"]) if convert else None


@lru_cache(maxsize=128)
def _cached_conversion(schema: bytes, names: frozenset[str]) -> _Convert | None:
    return _conversion(load_json(schema), names)


def _conversion(schema: Any, names: frozenset[str]) -> _Convert | None:
    """Returns None if no wanted value of this type needs converting."""
    if schema is None or not (convert := _of_type(schema, names)):
        return None
    return lambda value: None if value is None else convert(value)


def _of_type(schema: Any, names: frozenset[str]) -> _Convert | None:
    name, kind = schema.get("name"), schema.get("type")
    if name == _DECIMAL:
        return partial(_decimal, schema)
    if name in _DATES:
        return logical_types.DATE.text
    if time := logical_types.CONNECT_TIMES.get(name):
        return time.typed
    if name == logical_types.DEBEZIUM_DECIMAL:
        return _variable_scale_decimal
    if kind == "struct":
        wanted = (field for field in schema["fields"] if field["field"] in names)
        inner = {each["field"]: convert for each in wanted if (convert := _conversion(each, names))}
        return partial(_struct, inner) if inner else None
    if kind == "array" and (of_item := _conversion(schema["items"], names)):
        return lambda items: list(map(of_item, items))
    if kind == "map" and (of_value := _conversion(schema["values"], names)):
        return partial(_map, of_value)
    return None


def _struct(conversions: dict[str, _Convert], struct: dict[str, Any]) -> dict[str, Any]:
    return struct | {
        name: each(struct[name]) for name, each in conversions.items() if name in struct
    }


def _map(convert: _Convert, entries: Any) -> Any:
    # A map whose keys are not strings is written as an array of pairs, which no path enters.
    if not isinstance(entries, dict):
        return entries
    return {name: convert(value) for name, value in entries.items()}


def _decimal(schema: Any, value: Any) -> Any:
    # With decimal.format=NUMERIC, it is a plain number.
    if not isinstance(value, str):
        return value
    unscaled = b64decode(value, validate=True)
    return logical_types.decimal(unscaled, int(schema["parameters"]["scale"]))


def _variable_scale_decimal(struct: dict[str, Any]) -> dict[str, Any]:
    try:
        return logical_types.typed_number(struct, b64decode(struct["value"], validate=True))
    except (KeyError, TypeError, ValueError):
        return struct
