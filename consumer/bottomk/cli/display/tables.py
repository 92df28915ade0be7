"""Output records as tables for people. A value from the data is never markup or an escape."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, groupby, islice
from typing import Any

import orjson
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bottomk.cli.display.logs import printable
from bottomk.cli.display.sorting import sorted_lines

Record = Mapping[str, Any]
_RATIOS = ("jaccard", "share_of_a", "share_of_b")
_MEASURES = ("intersection", "union", "only_a", "only_b", *_RATIOS)
# rich lays out some thousand rows a second, and holds them all.
_MAX_RICH_ROWS, _BATCH_ROWS = 500, 5000


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """rich would exit with 1."""
        self.quiet = True
        raise BrokenPipeError


def plain(value: object, style: str = "") -> Text:
    return Text("null", "dim") if value is None else Text(printable(str(value)), style)


def terminal(**settings: Any) -> Console:
    """With NO_COLOR, rich by itself would still write bold and dim text."""
    colours: Any = None if os.environ.get("NO_COLOR") else "auto"
    return _Console(highlight=False, color_system=colours, **settings)


def console() -> Console:
    """On a pipe, rows are as long as they need to be."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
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


def estimate_cells(measure: Record, is_ratio: bool = False, is_revised: bool = False) -> list[Text]:
    """An estimate and its interval."""
    return list(map(plain, _estimate_texts(measure, is_ratio, is_revised)))


def _estimate_texts(measure: Record, is_ratio: bool = False, is_revised: bool = False) -> list[str]:
    spec = ".4f" if is_ratio else ","
    interval = (
        "exact" if measure["exact"] else f"{measure['lower']:{spec}} to {measure['upper']:{spec}}"
    )
    return [f"{measure['estimate']:{spec}}", f"{interval} (revised)" if is_revised else interval]


def interval_heading(record: Record) -> str:
    return f"{100 * record['confidence']:.12g}% interval"


def label_headings(record: Record) -> list[str]:
    return [*(["window start", "window end"] if record["window"] else []), *record["group"]]


def _labels(record: Record) -> list[str | None]:
    return [*(record["window"] or {}).values(), *record["group"].values()]


def name_of(record: Record) -> tuple[str, str]:
    return record["type"], record["counter" if record["type"] == "distinct" else "overlap"]


def reading_place(record: Record) -> str:
    """Sorts by counter, then window, then group: whole numbers by size, and null last."""
    group = [
        "3" if value is None else f"1{value:0>20}" if value.isdecimal() else f"2{value}"
        for value in record["group"].values()
    ]
    return "\0".join([*name_of(record), (record["window"] or {}).get("start", ""), *group])


def print_records(records: Iterable[Record], as_json: bool) -> None:
    """In reading order, as JSON Lines or as tables."""
    lines = sorted_lines(records, reading_place)
    if as_json:
        sys.stdout.buffer.writelines(lines)
    else:
        print_tables(map(orjson.loads, lines))
    sys.stdout.flush()


def print_tables(records: Iterable[Record]) -> None:
    """The records are in reading order, and are not all held at once."""
    out = console()
    for at, ((kind, name), section) in enumerate(groupby(records, name_of)):
        first = next(section)
        labels = label_headings(first) + (["measure"] if kind == "overlap" else [])
        numbers = ["distinct" if kind == "distinct" else "estimate", interval_heading(first)]
        # The counter that flags define is named after its column.
        title = None if name == numbers[0] else name
        rows = chain.from_iterable(map(_rows, chain([first], section)))
        top = list(islice(rows, _MAX_RICH_ROWS + 1))
        if at:
            out.print()
        if len(top) > _MAX_RICH_ROWS:
            _print_long(title, labels, numbers, chain(top, rows))
            continue
        table = new_table(title, labels, numbers)
        for row in top:
            table.add_row(*map(plain, row))
        out.print(table)


def _rows(record: Record) -> Iterator[list[str | None]]:
    shown = record.get("revised", record)
    if record["type"] == "distinct":
        yield [*_labels(record), *_estimate_texts(shown, is_revised="revised" in record)]
        return
    for name in _MEASURES:
        texts = _estimate_texts(shown[name], name in _RATIOS, "revised" in record)
        yield [*_labels(record), name, *texts]


def _print_long(
    title: str | None, labels: list[str], numbers: list[str], rows: Iterator[list[str | None]]
) -> None:
    """The same layout with no styles, a batch at a time. A later batch may widen a column."""
    if title:
        print(printable(title))
    widths, rows = [0] * len(labels + numbers), chain([[*labels, *numbers]], rows)
    for at, batch in enumerate(iter(lambda: list(islice(rows, _BATCH_ROWS)), [])):
        columns = []
        for place, values in enumerate(zip(*batch, strict=True)):
            texts = {each: "null" if each is None else printable(each) for each in set(values)}
            sizes = [len(text) if text.isascii() else cell_len(text) for text in texts.values()]
            widths[place] = max(widths[place], *sizes)
            for (value, text), size in zip(texts.items(), sizes, strict=True):
                padding = " " * (widths[place] - size)
                texts[value] = text + padding if place < len(labels) else padding + text
            columns.append(map(texts.__getitem__, values))
        lines = [f" {'   '.join(cells)} \n" for cells in zip(*columns, strict=True)]
        if not at:
            rule = "─" if sys.stdout.encoding.lower().startswith("utf") else "-"
            lines.insert(1, rule * (sum(widths) + 3 * len(widths) - 1) + "\n")
        sys.stdout.write("".join(lines))
