"""The formats of a topic, and the decoder for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

from bottomk.errors import ConfigError
from bottomk.records.batch import Records
from bottomk.records.formats.connect_format import decode_connect
from bottomk.records.formats.json_format import scan_json
from bottomk.records.formats.json_schema_format import decode_json_schema
from bottomk.records.formats.msgpack_format import scan_msgpack
from bottomk.records.formats.plain_formats import (
    decode_java_integers,
    decode_text,
    decode_u64,
    decode_whole,
    paths_in_value,
    with_paths,
)
from bottomk.records.formats.registry.framing import SCHEMA_HEADERS
from bottomk.records.formats.rows.access_log import AccessLog
from bottomk.records.formats.rows.columns import decode_values
from bottomk.records.formats.rows.csv_format import Dialect, csv_decoder
from bottomk.records.formats.rows.sent_tables import match_columns
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Messages, Payloads

if TYPE_CHECKING:
    from bottomk.records.formats.registry.client import Registry

_OPTIONS = {"value": "--format", "key": "--key-format"}

# Takes the values or the keys of a batch (b"" for null), and the batch.
Decode = Callable[[Payloads, Messages], Records]


@dataclass(frozen=True)
class Formats:
    value: str = "json"
    key: str = "text"
    # Settings for the Schema Registry client, `url` among them.
    registry: dict[str, str] = field(default_factory=dict, repr=False)
    # For CSV values.
    columns: tuple[str, ...] = ()
    delimiter: str = ","
    # Where the schema of Avro or Protobuf values is, if it does not come from a registry.
    schema: str | None = None
    # True for an app that an earlier release made, whose stored keys must keep their meaning.
    legacy: bool = False
    # What CSV cells may be enclosed in. It is empty for --quote none.
    quote: str = '"'

    @property
    def stored(self) -> str:
        """The format of the values, as an app stores it. A schema may evolve, so it is left out."""
        if self.value == "csv":
            quote = "" if self.quote == '"' else f", with --quote {self.quote or 'none'}"
            return f"csv with columns {','.join(self.columns)} between {self.delimiter!r}{quote}"
        return self.value

    @cached_property
    def registry_client(self) -> "Registry":
        """Values and keys share it, and so what is known of the registry."""
        from bottomk.records.formats.registry.client import Registry

        return Registry(self.registry)


def decoder_for(formats: Formats, part: str, fields: Sequence[FieldPath]) -> Decode:
    name = formats.value if part == "value" else formats.key
    plain: dict[str, Callable[[Payloads], Records]] = {
        "text": decode_text if part == "value" else decode_whole,
        "u64": decode_u64,
        "long": partial(decode_java_integers, width=8),
        "int": partial(decode_java_integers, width=4),
    }
    if name in plain:
        remedy = f"use @{part}, or another {_OPTIONS[part]}"
        paths = paths_in_value(fields, f"a {name} record {part}", remedy)
        return lambda payloads, _: with_paths(plain[name](payloads), paths)
    if name == "json":
        return partial(_decode_json, part, fields)
    if name == "connect":
        return lambda payloads, _: decode_connect(payloads, fields)
    if name == "json-schema":
        return lambda payloads, messages: decode_json_schema(part, payloads, fields, messages)
    if name == "msgpack":
        return lambda payloads, _: scan_msgpack(payloads.texts, fields)
    if name == "csv":
        dialect = Dialect(formats.delimiter, formats.quote)
        rows = csv_decoder(formats.columns, dialect, fields, formats.legacy)
        return lambda payloads, _: decode_values(payloads, rows)
    if name == "access-log":
        log = AccessLog(fields)
        return lambda payloads, _: decode_values(payloads, log.decode_values)
    if name in ("avro", "protobuf", "protobuf-delimited"):
        return _schema_decoder(formats, name, part, fields)
    raise ConfigError(f"format {name!r} cannot be read from a topic")


def _schema_decoder(formats: Formats, name: str, part: str, fields: Sequence[FieldPath]) -> Decode:
    try:
        from bottomk.records.formats.registry.decoder import LegacyDecoder, SchemaDecoder

        if name == "avro":
            from bottomk.records.formats.avro.reader import AVRO as FORMAT
        else:
            from bottomk.records.formats.protobuf.delimited import DelimitedDecoder
            from bottomk.records.formats.protobuf.reader import PROTOBUF as FORMAT
    except ImportError as error:
        raise ConfigError(
            f"{_OPTIONS[part]} {name} needs an extra that is not installed ({error}); "
            f"in a clone of bottomk, run: pip install '.[{name.removesuffix('-delimited')}]'"
        ) from None
    schema = formats.schema if part == "value" else None
    if name == "protobuf-delimited":
        delimited = DelimitedDecoder(schema, fields)
        return lambda payloads, _: delimited.decode(payloads)
    if not (schema or formats.registry.get("url")):
        otherwise = ", or --schema FILE" * (part == "value")
        raise ConfigError(
            f"{_OPTIONS[part]} {name} needs a Schema Registry; add --registry URL{otherwise}"
        )
    source = schema or formats.registry_client
    return (LegacyDecoder if formats.legacy else SchemaDecoder)(FORMAT, source, part, fields).decode


def _decode_json(
    part: str, fields: Sequence[FieldPath], payloads: Payloads, messages: Messages
) -> Records:
    records = scan_json(payloads.texts, fields)
    if part == "value":
        match_columns(records, payloads.texts, messages)
    if records.rejected:
        names_schema = messages.header(SCHEMA_HEADERS[part]).lengths > 0
        cause = "not JSON, and a header names its schema; use --format avro or protobuf"
        records.rejected |= {row: cause for row in records.rejected if names_schema[row]}
    return records
