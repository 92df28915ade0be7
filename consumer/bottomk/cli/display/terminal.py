"""Consoles and tables from rich, which is slow to load and so is used only where it is needed."""

import os
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bottomk.cli.display.logs import escape_unencodable
from bottomk.printable import printable


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """rich would exit with 1."""
        self.quiet = True
        raise BrokenPipeError


def plain(value: object, style: str = "") -> Text:
    """Returns a value from the data as text that is neither markup nor an escape."""
    return Text("null", "dim") if value is None else Text(printable(str(value)), style)


def terminal(**settings: Any) -> Console:
    # With NO_COLOR, rich by itself would still write bold and dim text.
    colours: Any = None if os.environ.get("NO_COLOR") else "auto"
    return _Console(highlight=False, color_system=colours, **settings)


def console() -> Console:
    """Returns the console for stdout. On a pipe, its rows are as long as they need to be."""
    escape_unencodable()
    out = terminal()
    return out if out.is_terminal else terminal(width=10_000)


def new_table(title: str | None, labels: Iterable[str], numbers: Iterable[str]) -> Table:
    heading = plain(title, "bold") if title else None
    table = Table(title=heading, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    for name in labels:
        table.add_column(plain(name), overflow="fold")
    for name in numbers:
        table.add_column(plain(name), justify="right", no_wrap=True)
    return table
