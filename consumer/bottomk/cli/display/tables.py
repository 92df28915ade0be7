"""Prints tables for people. A value from the data is never markup or an escape."""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import click

from bottomk.cli.display.figures import Marks, estimate_texts, interval_heading
from bottomk.cli.display.logs import escape_unencodable
from bottomk.counting.results.rows import MEASURES, RATIOS, Record, selection_text, shown
from bottomk.printable import printable

Row = Sequence[str | None]
# The arguments of `click.style`.
Style = Mapping[str, Any]
_BATCH_ROWS = 5000
# rich lays out some thousand rows a second.
_MAX_FOLDED_ROWS = 500


def print_counts(kind: str, name: str, records: Iterator[Record], marks_open: bool) -> None:
    """Prints the records of one counter, overlap or set expression."""
    first, marks = next(records), Marks()
    headings = [*(["window start", "window end"] if first["window"] else []), *first["group"]]
    headings += ["measure"] * (kind == "overlap")
    numbers = [{"overlap": "estimate", "share": "share"}.get(kind, "distinct")]
    numbers.append(interval_heading(first["confidence"]))

    def rows_of(record: Record) -> Iterator[Row]:
        labels = [*(record["window"] or {}).values(), *record["group"].values()]
        figures, own = shown(record), marks.of(record, marks_open)
        if kind != "overlap":
            yield [*labels, *estimate_texts(figures, kind == "share", own)]
            return
        for measure in MEASURES:
            yield [*labels, measure, *estimate_texts(figures[measure], measure in RATIOS, own)]

    # The counter that flags define is named after its column.
    title = None if name == numbers[0] else name
    print_table(
        title, headings, numbers, chain.from_iterable(map(rows_of, chain([first], records)))
    )
    sides = [f"{side}: {selection_text(first[side])}" for side in "ab" if side in first]
    for note in (*sides, *marks.notes):
        print(printable(note))


def terminal_width() -> int | None:
    """Returns None if stdout is not a terminal."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def table_width(rows: Sequence[Row]) -> int:
    columns = zip(*rows, strict=True)
    return sum(3 + max(_width(_text(value)) for value in column) for column in columns) - 1


def print_table(
    title: str | None,
    headings: list[str],
    numbers: list[str],
    rows: Iterator[Row],
    styles: Mapping[str, Style] | None = None,
) -> None:
    """Prints rows a batch at a time, so a later batch may widen a column.

    The columns `headings` are aligned left, and `numbers` right. `styles` has the style of some
    of the texts in the number columns.
    """
    escape_unencodable()
    top = list(islice(rows, _MAX_FOLDED_ROWS + 1))
    room, header = terminal_width(), headings + numbers
    if room and len(top) <= _MAX_FOLDED_ROWS and table_width([header, *top]) > room:
        _print_folded(title, headings, numbers, top)
        return
    has_colour = _has_colour()

    def styled(text: str, style: Style | None) -> str:
        return click.style(text, **style) if style and has_colour else text

    if title:
        print(styled(printable(title), {"bold": True}))
    widths, rows = [0] * len(header), chain([header], top, rows)
    for at, batch in enumerate(iter(lambda: list(islice(rows, _BATCH_ROWS)), [])):
        columns = []
        for place, values in enumerate(zip(*batch, strict=True)):
            texts = {each: _text(each) for each in set(values)}
            sizes = list(map(_width, texts.values()))
            widths[place] = max(widths[place], *sizes)
            for (value, text), size in zip(texts.items(), sizes, strict=True):
                padding = " " * (widths[place] - size)
                if place < len(headings):
                    texts[value] = styled(text + padding, {"dim": True} if value is None else None)
                else:
                    texts[value] = styled(padding + text, styles and styles.get(text))
            columns.append(map(texts.__getitem__, values))
        lines = [f" {'   '.join(cells)} " for cells in zip(*columns, strict=True)]
        if not at:
            rule = "─" if sys.stdout.encoding.lower().startswith("utf") else "-"
            lines[:1] = styled(lines[0], {"bold": True}), rule * (sum(widths) + 3 * len(widths) - 1)
        print("\n".join(lines))


def _has_colour() -> bool:
    is_wanted = sys.stdout.isatty() or bool(os.environ.get("FORCE_COLOR"))
    return is_wanted and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def _text(value: str | None) -> str:
    return "null" if value is None else printable(value)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _print_folded(
    title: str | None, headings: list[str], numbers: list[str], rows: Sequence[Row]
) -> None:
    from bottomk.cli.display.terminal import console, new_table, plain

    table = new_table(title, headings, numbers)
    for row in rows:
        table.add_row(*map(plain, row))
    console().print(table)
