"""Finds a table's delimiter and its header, below any title."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from bottomk.records.files.chunk import Caution
from bottomk.records.files.tables.csv_rows import Dialect, is_blank, trimmed
from bottomk.records.files.tables.csv_titles import (
    MAX_TITLE_ROWS,
    SampleRow,
    has_values,
    header_below_title,
    heads_numbers,
    may_be_title,
)
from bottomk.records.formats.rows.names import folded, listed
from bottomk.records.paths import FieldPath

_DELIMITERS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 17
# Excel's way to name the delimiter.
_HINT = re.compile(r'"?sep=(.)"?[ \t;,]*\n', re.IGNORECASE)


class Layout(NamedTuple):
    dialect: Dialect
    # The lines of the header. Where there is none, the last is the one before the first.
    first_line: int
    last_line: int
    caution: Caution | None = None


def find_layout(
    head: str, delimiter: str | None, fields: Sequence[FieldPath], columns: Sequence[str] = ()
) -> Layout | None:
    """Returns None if the first lines hold no row. `columns` are the names that the user gave."""
    hint = _HINT.match(head)
    head = "\n" + head[hint.end() :] if hint else head
    lines = [line[:_SAMPLE_CHARACTERS] + "\n" for line in head.split("\n", _SAMPLE_LINES)[:-1]]
    delimiters = delimiter or (hint[1] if hint else _DELIMITERS)
    samples = {each: _sample(lines, each) for each in delimiters}
    if not all(samples.values()):
        return None
    if columns:
        return _layout_of_columns(samples, columns)
    wanted = {folded(name) for field in fields for name, _ in field.heads}
    places = {each: _header(rows, wanted) for each, rows in samples.items()}
    merits = {each: _merit(rows, places[each], wanted) for each, rows in samples.items()}
    chosen = max(merits, key=merits.__getitem__)
    rows, at, (found, fit, _) = samples[chosen], places[chosen], merits[chosen]
    if not fit and len(rows[at].cells) == 1 and not (delimiter or hint):
        chosen = ","
    # A wanted name in the header settles any doubt.
    caution = None if found else _doubt_about_header(rows, at)
    return Layout(_dialect(chosen, rows[at]), rows[at].first_line, rows[at].last_line, caution)


def _dialect(delimiter: str, row: SampleRow) -> Dialect:
    spaced = len(row.cells) > 1 and all(cell[:1] == " " for cell in trimmed(row.cells)[1:])
    return Dialect(delimiter, spaced)


def _layout_of_columns(samples: dict[str, list[SampleRow]], columns: Sequence[str]) -> Layout:
    """A row that holds the given names is a header after all, and what is above it a title."""

    def fitting(delimiter: str) -> tuple[int, bool]:
        rows = samples[delimiter]
        fits = sum(len(trimmed(row.cells)) <= len(columns) <= len(row.cells) for row in rows)
        return fits, delimiter == ","

    rows = samples[chosen := max(samples, key=fitting)]
    names = list(map(folded, trimmed(list(columns))))
    for row in rows[:MAX_TITLE_ROWS]:
        if list(map(folded, trimmed(row.cells))) == names:
            return Layout(_dialect(chosen, row), row.first_line, row.last_line)
    caution = None
    if heads_numbers(rows, 0):
        caution = Caution(
            f"line {rows[0].first_line} looks like a header, but is counted as a row because "
            f"--columns gives other names than {listed(rows[0].cells)}"
        )
    spaced = all(_dialect(chosen, row).spaced for row in rows)
    return Layout(Dialect(chosen, spaced), rows[0].first_line, rows[0].first_line - 1, caution)


def _doubt_about_header(rows: list[SampleRow], at: int) -> Caution | None:
    if has_values(rows[at]):
        doubt = "it looks like a row of data"
    elif may_be_title(rows, at):
        doubt = f"it may be a title above the header {listed(rows[at + 1].cells)}"
    elif at != (first := _first_full_row(rows)):
        doubt = f"the header may be {listed(rows[first].cells)}, which was skipped as a title"
    else:
        return None
    return Caution(
        f"took line {rows[at].first_line}, {listed(rows[at].cells)}, for the header, but {doubt}; "
        "if so, name the columns with --columns"
    )


def _sample(lines: list[str], delimiter: str) -> list[SampleRow]:
    rows: list[SampleRow] = []
    reader = csv.reader(lines, delimiter=delimiter)
    line, after_blank = 1, False
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return rows
        except csv.Error:
            cells = []
        if not is_blank(cells):
            rows.append(SampleRow(line, reader.line_num, cells, after_blank))
        line, after_blank = reader.line_num + 1, is_blank(cells)


def _first_full_row(rows: list[SampleRow]) -> int:
    widths = Counter(len(trimmed(row.cells)) for row in rows)
    width = max(widths, key=lambda each: (widths[each], each))
    return next((at for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if _spans(row.cells, width)), 0)


def _header(rows: list[SampleRow], wanted: set[str]) -> int:
    """Returns the first full row that is no title, unless the wanted names are in another."""
    first = _first_full_row(rows)
    best = header_below_title(rows, first)
    for at, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if (found := _found(row, wanted)) <= _found(rows[best], wanted):
            continue
        # One cell that equals a field's name may well be data, or a title.
        is_credible = len(row.cells) > 1 if at < first else at == first or row.after_blank
        if found > 1 or is_credible or (at == first + 1 and heads_numbers(rows, at)):
            best = at
    return best


def _spans(cells: list[str], width: int) -> bool:
    return len(trimmed(cells)) >= width and 2 * sum(bool(cell.strip()) for cell in cells) >= width


def _found(row: SampleRow, wanted: set[str]) -> int:
    return len(wanted.intersection(folded(cell).strip('"') for cell in row.cells))


def _merit(rows: list[SampleRow], at: int, wanted: set[str]) -> tuple[int, float, int]:
    """Ranks a header by the wanted names in it, then by the rows that fit it, then by width."""
    width = len(trimmed(rows[at].cells))
    fitting = sum(len(trimmed(row.cells)) <= width <= len(row.cells) for row in rows[at:])
    return _found(rows[at], wanted), fitting / len(rows) if width > 1 else 0, width
