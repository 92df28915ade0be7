"""The arguments that say which files to read and how, shared by `count` and `send`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.tables import (
    columns_from,
    dialect_from,
    is_flag,
    refuse_table_flags,
    table_options,
)
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.records.files.chunk import FileOptions

file_options = together(
    click.argument(
        "files", nargs=-1, required=True, type=click.Path(allow_dash=True), metavar="FILE..."
    ),
    option(
        "--format",
        type=click.Choice(
            ["json", "text", "u64", "csv", "access-log", "parquet", "avro", "protobuf-delimited"]
        ),
        help="Of the files. TSV is csv.  [default: detected]",
    ),
    option("--encoding", metavar="NAME", help="Such as cp1250 or shift_jis.  [default: detected]"),
    option(
        "--schema", metavar="FILE", help="For protobuf-delimited: a .proto file, or FILE:MESSAGE."
    ),
    table_options(default_delimiter="detected"),
)
threads_option = option(
    "--threads",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="For reading files. Results do not depend on it.  [default: the usable cores]",
)


def file_options_from(given: Mapping[str, Any]) -> "FileOptions":
    """`given` holds a command's parameters, `file_options` among them."""
    from bottomk.records.files.chunk import FileOptions
    from bottomk.records.files.encodings import check_encoding

    if (encoding := given["encoding"]) is not None:
        check_encoding(encoding)
    name, (delimiter, quote) = given["format"], dialect_from(given)
    # In settings that `run` shares, this describes a topic. A container is known by its mark.
    if name == "avro" and not is_flag("format"):
        name = None
    if is_flag("schema") and name != "protobuf-delimited":
        raise ConfigError("--schema is for files of Protobuf; add --format protobuf-delimited")
    refuse_table_flags(name)
    return FileOptions(name, encoding, delimiter, columns_from(given), quote, given["schema"])
