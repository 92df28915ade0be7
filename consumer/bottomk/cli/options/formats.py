"""The options that say how a topic's records are written."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together

if TYPE_CHECKING:
    from bottomk.records.formats.decoders import Formats

_FORMATS = ["json", "text", "u64", "avro", "protobuf", "json-schema", "connect"]

format_options = together(
    option(
        "--format",
        type=click.Choice(_FORMATS),
        default="json",
        show_default=True,
        help="Of record values.",
    ),
    option(
        "--key-format",
        type=click.Choice([*(name for name in _FORMATS if name != "u64"), "long", "int"]),
        default="text",
        show_default=True,
        help="Of record keys.",
    ),
    option(
        "--registry",
        metavar="URL",
        help="Schema Registry; more with -X schema.registry.NAME=VALUE.",
    ),
)


def formats_from(given: Mapping[str, Any], registry: Mapping[str, str]) -> "Formats":
    """`registry` holds the Schema Registry settings that were given as client settings."""
    from bottomk.records.formats.decoders import Formats

    url = {"url": given["registry"]} if given["registry"] else {}
    return Formats(given["format"], given["key_format"], {**registry, **url})
