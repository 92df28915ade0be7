"""Output records as tables for people. A value from the data is never markup or an escape."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .logs import printable

Record = Mapping[str, Any]
_RATIOS = ("jaccard", "share_of_a", "share_of_b")
_MEASURES = ("intersection", "union", "only_a", "only_b", *_RATIOS)


def plain(value: object, style: str = "") -> Text:
    return Text("null", "dim") if value is None else Text(printable(str(value)), style)


def console() -> Console:
    """On a pipe, rows are as long as they need to be."""
    terminal = Console(highlight=False)
    return terminal if terminal.is_terminal else Console(highlight=False, width=10_000)


def new_table(title: str | None, labels: Iterable[str], numbers: Iterable[str]) -> Table:
    heading = plain(title, "bold") if title else None
    table = Table(title=heading, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False)
    for name in labels:
        table.add_column(plain(name), overflow="fold")
    for name in numbers:
        table.add_column(plain(name), justify="right", no_wrap=True)
    return table


def estimate_cells(measure: Record, is_ratio: bool = False) -> list[Text]:
    """An estimate and its interval."""
    spec = ".4f" if is_ratio else ","
    interval = f"{measure['lower']:{spec}} to {measure['upper']:{spec}}"
    return [
        plain(f"{measure['estimate']:{spec}}"),
        plain("exact" if measure["exact"] else interval),
    ]


def interval_heading(record: Record) -> str:
    return f"{100 * record['confidence']:.12g}% interval"


def label_headings(record: Record) -> list[str]:
    return [*(["window start", "window end"] if record["window"] else []), *record["group"]]


def label_cells(record: Record) -> list[Text]:
    return [*map(plain, (record["window"] or {}).values()), *map(plain, record["group"].values())]


def name_of(record: Record) -> tuple[str, str]:
    return record["type"], record["counter" if record["type"] == "distinct" else "overlap"]


def in_reading_order(records: Iterable[Record]) -> list[Record]:
    """By counter, then window, then group."""

    def place(record: Record) -> tuple[Any, ...]:
        group = [(value is None, value or "") for value in record["group"].values()]
        return name_of(record), (record["window"] or {}).get("start", ""), group

    return sorted(records, key=place)


def print_tables(records: Sequence[Record]) -> None:
    out = console()
    sections = [(name, list(rows)) for name, rows in groupby(records, name_of)]
    for at, ((kind, name), rows) in enumerate(sections):
        labels = label_headings(rows[0]) + (["measure"] if kind == "overlap" else [])
        numbers = ["distinct" if kind == "distinct" else "estimate", interval_heading(rows[0])]
        table = new_table(name if len(sections) > 1 else None, labels, numbers)
        for row in rows:
            if kind == "distinct":
                table.add_row(*label_cells(row), *estimate_cells(row))
            for measure in _MEASURES if kind == "overlap" else ():
                cells = estimate_cells(row[measure], measure in _RATIOS)
                table.add_row(*label_cells(row), plain(measure), *cells)
        out.print(*([""] if at else []), table)
