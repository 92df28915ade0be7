"""From Kafka messages to columns: the value, the record key, headers and the topic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from bottomk.errors import ConfigError
from bottomk.records.batch import MAX_RECORD_BYTES, WHOLE_VALUE, Column, Records
from bottomk.records.formats.connect_format import decode_connect
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.records.formats.json_schema_format import decode_json_schema
from bottomk.records.formats.plain_formats import decode_java_integers, decode_text, decode_u64
from bottomk.records.formats.registry.framing import SCHEMA_HEADERS, Headers
from bottomk.sketch.texts import Texts

RECORD_KEY, TOPIC, HEADER = "@key", "@topic", "@header."
_OPTIONS = {"value": "--format", "key": "--key-format"}


class Messages(Protocol):
    """A batch, one list for each part. A part costs time only if it is asked for."""

    def __len__(self) -> int: ...
    def values(self) -> list[bytes | None]: ...
    def keys(self) -> list[bytes | None]: ...
    def headers(self) -> list[Headers]: ...
    def topics(self) -> list[str]: ...
    def timestamps_ms(self) -> np.ndarray[Any, np.dtype[np.int64]]: ...


# Takes the values or the keys of a batch (b"" for null), the wanted fields, and the batch.
Decode = Callable[[Sequence[bytes], Sequence[str], Messages], Records]


def is_metadata(name: str) -> bool:
    return name in (RECORD_KEY, TOPIC) or name.startswith((HEADER, RECORD_KEY + "."))


@dataclass(frozen=True)
class Formats:
    value: str = "json"
    key: str = "text"
    # Settings for the Schema Registry client, `url` among them.
    registry: dict[str, str] = field(default_factory=dict, repr=False)


class MessageDecoder:
    def __init__(self, formats: Formats, fields: Sequence[str], timestamps: bool) -> None:
        self._timestamps = timestamps
        self._fields = fields
        self._value_fields = [name for name in fields if not is_metadata(name)]
        self._key_fields = {
            name: name.partition(".")[2] or WHOLE_VALUE
            for name in fields
            if name.partition(".")[0] == RECORD_KEY
        }
        # A part that nobody reads needs neither an extra nor a registry.
        if self._value_fields:
            self._decode_values = _decoder(formats, "value", self._value_fields)
        if self._key_fields:
            self._decode_keys = _decoder(formats, "key", list(self._key_fields.values()))

    def decode(self, messages: Messages) -> Records:
        values, tombstones, oversized = _payloads(messages.values())
        records = Records(len(values), {})
        if self._value_fields:
            records = self._decode_values(values, self._value_fields, messages)
        records.tombstones = tombstones
        records.rejected |= oversized
        if self._key_fields:
            self._add_key_fields(records, messages)
        if TOPIC in self._fields:
            records.columns[TOPIC] = Column.of_values(messages.topics())
        if wanted := [name for name in self._fields if name.startswith(HEADER)]:
            self._add_headers(records, wanted, [dict(each or ()) for each in messages.headers()])
        if self._timestamps:
            records.timestamps_ms = messages.timestamps_ms()
        return records

    def _add_key_fields(self, records: Records, messages: Messages) -> None:
        keys, _, oversized = _payloads(messages.keys())
        decoded = self._decode_keys(keys, list(self._key_fields.values()), messages)
        for name, inner in self._key_fields.items():
            records.columns[name] = decoded.columns[inner]
        for row, cause in (decoded.rejected | oversized).items():
            records.rejected.setdefault(
                row, "record key: " + cause.replace("--format", "--key-format")
            )
        others = records.field_names
        records.field_names = lambda: others() + [f"@key.{name}" for name in decoded.field_names()]

    @staticmethod
    def _add_headers(
        records: Records, wanted: list[str], headers: list[dict[str, bytes | None]]
    ) -> None:
        for name in wanted:
            short = name.removeprefix(HEADER)
            records.columns[name] = Column(Texts.pack([each.get(short) or b"" for each in headers]))
        others = records.field_names
        records.field_names = lambda: others() + [HEADER + name for name in set().union(*headers)]


def _payloads(raw: list[Any]) -> tuple[list[bytes], list[int], dict[int, str]]:
    """The payloads, with b"" for those that are null or too large, and which these are."""
    try:
        if max(map(len, raw), default=0) <= MAX_RECORD_BYTES:
            return raw, [], {}
    except TypeError:
        pass
    nulls = [row for row, payload in enumerate(raw) if payload is None]
    payloads = [payload or b"" for payload in raw]
    oversized = {}
    for row, payload in enumerate(payloads):
        if len(payload) > MAX_RECORD_BYTES:
            oversized[row] = f"{len(payload):,} bytes, over the limit of {MAX_RECORD_BYTES:,}"
            payloads[row] = b""
    return payloads, nulls, oversized


def _decoder(formats: Formats, part: str, fields: Sequence[str]) -> Decode:
    name = formats.value if part == "value" else formats.key
    plain: dict[str, Callable[[Sequence[bytes]], Records]] = {
        "text": decode_text if part == "value" else _decode_raw,
        "u64": decode_u64,
        "long": partial(decode_java_integers, width=8),
        "int": partial(decode_java_integers, width=4),
    }
    if name in plain:
        if inner := [each for each in fields if each != WHOLE_VALUE]:
            raise ConfigError(
                f"a {name} record {part} has no fields, so {inner[0]!r} cannot be read; "
                f"use @{part}, or another {_OPTIONS[part]}"
            )
        return lambda payloads, _fields, _messages: plain[name](payloads)
    if name == "json":
        return partial(_decode_json, part)
    if name == "connect":
        return lambda payloads, wanted, _messages: decode_connect(payloads, wanted)
    if name == "json-schema":
        return lambda payloads, wanted, messages: decode_json_schema(
            payloads, messages.headers(), part, wanted
        )
    if name in ("avro", "protobuf"):
        return _registered_decoder(name, formats.registry, part, fields)
    raise ConfigError(f"format {name!r} cannot be read from a topic")


def _registered_decoder(
    name: str, settings: dict[str, str], part: str, fields: Sequence[str]
) -> Decode:
    option = f"{_OPTIONS[part]} {name}"
    try:
        from bottomk.records.formats.registry.decoder import RegisteredDecoder

        if name == "avro":
            from bottomk.records.formats.avro_format import avro_reader as make_reader
        else:
            from bottomk.records.formats.protobuf_format import protobuf_reader as make_reader
    except ImportError as error:
        raise ConfigError(
            f"{option} needs an extra that is not installed ({error}); "
            f"in a clone of bottomk, run: pip install '.[{name}]'"
        ) from None
    if not settings.get("url"):
        raise ConfigError(f"{option} needs a Schema Registry; add --registry URL")
    decoder = RegisteredDecoder(name, make_reader, settings, part, fields)
    return lambda payloads, _fields, messages: decoder.decode(payloads, messages.headers())


def _decode_json(
    part: str, payloads: Sequence[bytes], fields: Sequence[str], messages: Messages
) -> Records:
    records = scan_json(pack_json(payloads), fields)
    if records.rejected:
        headers = messages.headers()
        for row in records.rejected:
            if SCHEMA_HEADERS[part] in dict(headers[row] or ()):
                records.rejected[row] = (
                    "not JSON, and a header names its schema; use --format avro or protobuf"
                )
    return records


def _decode_raw(keys: Sequence[bytes]) -> Records:
    return Records(len(keys), {WHOLE_VALUE: Column(Texts.pack(keys))})
