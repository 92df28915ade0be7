"""Finds a table's delimiter and its header, below any title."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from bottomk.records.files.tables.csv_rows import Dialect, is_blank, trimmed
from bottomk.records.files.tables.names import folded

_DELIMITERS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _MAX_TITLE_ROWS = 200, 1 << 17, 30
# Excel's way to name the delimiter.
_HINT = re.compile(r'"?sep=(.)"?[ \t;,]*\n', re.IGNORECASE)


class Layout(NamedTuple):
    dialect: Dialect
    # Of the header.
    first_line: int
    last_line: int


class _Row(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]
    after_blank: bool


def find_layout(head: str, delimiter: str | None, fields: Sequence[str]) -> Layout | None:
    hint = _HINT.match(head)
    head = "\n" + head[hint.end() :] if hint else head
    lines = [line[:_SAMPLE_CHARACTERS] + "\n" for line in head.split("\n", _SAMPLE_LINES)[:-1]]
    wanted = set(map(folded, fields))
    candidates = []
    for each in delimiter or (hint[1] if hint else _DELIMITERS):
        if not (rows := _sample(lines, each)):
            return None
        at = _header(rows, wanted)
        candidates.append((_merit(rows, at, wanted), each, rows[at]))
    (_, fit, _), chosen, header = max(candidates, key=lambda candidate: candidate[0])
    if not fit and len(header.cells) == 1 and not (delimiter or hint):
        chosen = ","
    spaced = len(header.cells) > 1 and all(cell[:1] == " " for cell in trimmed(header.cells)[1:])
    return Layout(Dialect(chosen, spaced), header.first_line, header.last_line)


def _sample(lines: list[str], delimiter: str) -> list[_Row]:
    rows: list[_Row] = []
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
            rows.append(_Row(line, reader.line_num, cells, after_blank))
        line, after_blank = reader.line_num + 1, is_blank(cells)


def _header(rows: list[_Row], wanted: set[str]) -> int:
    """The first row as wide as the table, unless the wanted names show that it is another."""
    widths = Counter(len(trimmed(row.cells)) for row in rows)
    width = max(widths, key=lambda each: (widths[each], each))
    top = list(enumerate(islice(rows, _MAX_TITLE_ROWS)))
    first = next((at for at, row in top if _spans(row.cells, width)), 0)
    best = first
    for at, row in top:
        found = _found(row, wanted)
        # One cell that equals a field's name may well be data, or a title.
        credible = found > 1 or (len(row.cells) > 1 if at < first else row.after_blank)
        if credible and found > _found(rows[best], wanted):
            best = at
    return best


def _spans(cells: list[str], width: int) -> bool:
    return len(trimmed(cells)) >= width and 2 * sum(bool(cell.strip()) for cell in cells) >= width


def _found(row: _Row, wanted: set[str]) -> int:
    return len(wanted.intersection(folded(cell).strip('"') for cell in row.cells))


def _merit(rows: list[_Row], at: int, wanted: set[str]) -> tuple[int, float, int]:
    """The wanted names found, the share of rows that fit a header of several cells, its width."""
    width = len(trimmed(rows[at].cells))
    fitting = sum(len(trimmed(row.cells)) <= width <= len(row.cells) for row in rows[at:])
    return _found(rows[at], wanted), fitting / len(rows) if width > 1 else 0, width
