"""The options that say how a topic's records are written."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.tables import columns_from, dialect_from, refuse_table_flags, table_options
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.records.formats.decoders import Formats

_SHARED_FORMATS = ["json", "text", "avro", "protobuf", "json-schema", "connect", "msgpack"]

format_options = together(
    option(
        "--format",
        type=click.Choice([*_SHARED_FORMATS, "protobuf-delimited", "u64", "csv", "access-log"]),
        default="json",
        show_default=True,
        help="Of record values.",
    ),
    option(
        "--key-format",
        type=click.Choice([*_SHARED_FORMATS, "long", "int"]),
        default="text",
        show_default=True,
        help="Of record keys.",
    ),
    option(
        "--registry",
        metavar="URL",
        help="Schema Registry; more with -X schema.registry.NAME=VALUE.",
    ),
    option(
        "--schema",
        metavar="FILE",
        help="Schema of Avro or Protobuf values, in place of a registry. For one of several "
        "Protobuf messages, write FILE:MESSAGE.",
    ),
    table_options(default_delimiter="a comma"),
)


def formats_from(given: Mapping[str, Any], registry: Mapping[str, str]) -> "Formats":
    """`registry` holds the Schema Registry settings that were given as client settings."""
    from bottomk.records.formats.decoders import Formats

    url = {"url": given["registry"]} if given["registry"] else {}
    name = given["format"]
    if given["schema"] and name not in ("avro", "protobuf", "protobuf-delimited"):
        raise ConfigError("--schema describes record values; add --format avro or protobuf")
    refuse_table_flags(name)
    delimiter, quote = dialect_from(given)
    return Formats(
        name,
        given["key_format"],
        {**registry, **url},
        columns_from(given),
        delimiter or ",",
        given["schema"],
        quote=quote,
    )
