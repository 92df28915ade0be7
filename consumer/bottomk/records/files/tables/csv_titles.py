"""Tells a header from a title that is as wide as the table, and from a row of data.

It looks only at the rows, so that `send`, which is given no fields, reads a table as `count` does.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bottomk.records.files.tables.csv_rows import trimmed

_DIGIT = re.compile(r"[0-9]")
_VALUE = re.compile(r"\s*[-+$€£]?[0-9]|(na|n/a|nan|null|none|-|true|false)$", re.IGNORECASE)
_LABEL_OR_DATE = re.compile(r":\s*$|: |[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}")
_MAX_TITLE_ROWS = 6


class SampleRow(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]
    after_blank: bool


def has_values(row: SampleRow) -> bool:
    """Whether a cell is a number or the like, which a column's name seldom is."""
    return any(map(_VALUE.match, row.cells))


def heads_numbers(rows: Sequence[SampleRow], at: int) -> bool:
    """Whether the row could be a header, and has no digit where the rows below it have some."""
    if not _could_be_header(rows[at]):
        return False
    numeric_names = []
    for place, name in enumerate(rows[at].cells):
        cells = [cell for row in rows[at + 1 :] for cell in row.cells[place : place + 1] if cell]
        if cells and 5 * sum(bool(_DIGIT.search(cell)) for cell in cells) >= 4 * len(cells):
            numeric_names.append(name)
    return bool(numeric_names) and not any(map(_DIGIT.search, numeric_names))


def header_below_title(rows: Sequence[SampleRow], first: int) -> int:
    """Returns the header's place among the rows, which is `first` unless that row is a title."""
    title, width = rows[first], len(trimmed(rows[first].cells))
    is_odd, is_prose = not _could_be_header(title), any(len(c.split()) > 2 for c in title.cells)
    for at, row in enumerate(rows[first + 1 : first + _MAX_TITLE_ROWS], first + 1):
        if not _could_be_header(row):
            continue
        if len(trimmed(row.cells)) < width or at == len(rows) - 1:
            break
        if at > first + 1:
            is_title = heads_numbers(rows, at) and (is_odd or (is_prose and row.after_blank))
        elif heads_numbers(rows, at):
            is_title = is_odd or row.after_blank or _spaces(title) > _spaces(row)
        else:
            is_labelled = width > 1 and any(map(_LABEL_OR_DATE.search, title.cells))
            is_title = is_labelled or (row.after_blank and (is_odd or is_prose))
        return at if is_title else first
    return first


def may_be_title(rows: Sequence[SampleRow], at: int) -> bool:
    """Whether the row after the one that was taken for the header looks like a header too."""
    if at + 2 >= len(rows) or not _could_be_header(below := rows[at + 1]):
        return False
    is_sentence = any(cell[:1] == " " for cell in rows[at].cells) and not _spaces(below)
    return below.after_blank or is_sentence or heads_numbers(rows, at + 1)


def _could_be_header(row: SampleRow) -> bool:
    names = [cell.strip() for cell in trimmed(row.cells)]
    # A data frame's index has no name.
    are_names = all(names[1:]) and len(set(names)) == len(names)
    return are_names and not has_values(row) and not any(map(_LABEL_OR_DATE.search, names))


def _spaces(row: SampleRow) -> int:
    return sum(cell.count(" ") for cell in trimmed(row.cells))
