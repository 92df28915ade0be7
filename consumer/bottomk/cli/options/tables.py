"""The options that describe CSV, for files and for topics."""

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


def delimiter_from(given: Mapping[str, Any]) -> str | None:
    if (delimiter := given["delimiter"]) is None:
        return None
    delimiter = "\t" if delimiter.lower() in ("tab", r"\t") else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ConfigError(
            f"{delimiter!r} cannot be the delimiter; give one character, such as ';', or tab"
        )
    return str(delimiter)


def is_flag(name: str) -> bool:
    """A variable or a settings file serves several commands, so it may be meant for another."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE
