"""The arguments that say which files to read and how, shared by `count` and `send`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.records.files.chunk import FileOptions

file_options = together(
    click.argument(
        "files",
        nargs=-1,
        required=True,
        type=click.Path(exists=True, dir_okay=False, allow_dash=True),
        metavar="FILE...",
    ),
    option(
        "--format",
        type=click.Choice(["json", "text", "u64", "csv", "parquet"]),
        help="Of the files. TSV is csv.  [default: detected]",
    ),
    option("--encoding", metavar="NAME", help="Such as cp1250 or shift_jis.  [default: detected]"),
    option(
        "--delimiter",
        metavar="CHAR",
        help="Between a table's cells: one character, or tab.  [default: detected]",
    ),
)


def file_options_from(
    given: Mapping[str, Any], unitless_times: tuple[str, ...] = ()
) -> "FileOptions":
    """`given` holds a command's parameters, `file_options` among them."""
    from bottomk.records.files.chunk import FileOptions
    from bottomk.records.files.encodings import check_encoding

    encoding, delimiter = given["encoding"], given["delimiter"]
    if encoding is not None:
        check_encoding(encoding)
    if delimiter is not None:
        delimiter = "\t" if delimiter.lower() in ("tab", r"\t") else delimiter
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ConfigError(
                f"{delimiter!r} cannot be the delimiter; give one character, such as ';', or tab"
            )
        if given["format"] not in (None, "csv"):
            raise ConfigError(f"--delimiter has no meaning with --format {given['format']}")
    return FileOptions(given["format"], encoding, delimiter, unitless_times)
