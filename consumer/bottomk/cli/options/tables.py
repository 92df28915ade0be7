"""The options that describe CSV, for files and for topics."""

import string
from collections.abc import Mapping
from typing import Any

import click
from click.core import ParameterSource

from bottomk.cli.options.declaring import option, repeatable, together
from bottomk.errors import ConfigError


def table_options(default_delimiter: str) -> Any:
    return together(
        repeatable("--columns", metavar="A,B,C", help="Names of the cells of CSV with no header."),
        option(
            "--delimiter",
            metavar="CHAR",
            help=f"Between CSV cells: one character, or tab.  [default: {default_delimiter}]",
        ),
        option(
            "--quote",
            metavar="CHAR",
            help='Around CSV cells: one character, or none if there is no quoting.  [default: "]',
        ),
    )


def columns_from(given: Mapping[str, Any]) -> tuple[str, ...]:
    """An empty name, as in a,,c, stands for a column that is not needed."""
    names = tuple(name.strip() for text in given["columns"] for name in text.split(","))
    if names and not any(names):
        raise ConfigError("--columns needs names, as in --columns user,country")
    for place, name in enumerate(names):
        if name and name in names[:place]:
            raise ConfigError(f"--columns names {name!r} twice")
    return names


def dialect_from(given: Mapping[str, Any]) -> tuple[str | None, str]:
    """The delimiter, if one is given, and the quote, which is empty for none."""
    delimiter, quote = given["delimiter"], '"' if given["quote"] is None else given["quote"]
    if quote.lower() == "none":
        quote = ""
    elif len(quote) != 1 or quote not in string.punctuation:
        raise ConfigError(f'{quote!r} cannot be the quote; give one mark, such as "\'", or none')
    if delimiter is not None:
        delimiter = "\t" if delimiter.lower() in ("tab", r"\t") else delimiter
        if len(delimiter) != 1 or delimiter in f"{quote}\r\n":
            raise ConfigError(
                f"{delimiter!r} cannot be the delimiter; give one character, such as ';', or tab"
            )
    return delimiter, quote


def refuse_table_flags(format_name: str | None) -> None:
    for flag in "columns", "delimiter", "quote":
        if format_name not in (None, "csv") and is_flag(flag):
            raise ConfigError(
                f"--{flag} has no meaning with --format {format_name}; use --format csv"
            )


def is_flag(name: str) -> bool:
    """A variable or a settings file serves several commands, so it may be meant for another."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE
