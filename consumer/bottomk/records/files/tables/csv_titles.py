"""Tells a header from a title that is as wide as the table, and from a row of data.

It looks only at the rows, so that `send`, which is given no fields, reads a table as `count` does.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bottomk.records.files.tables.csv_rows import trimmed

_DIGIT = re.compile(r"[0-9]")
_VALUE = re.compile(r"\s*[-+$€£]?[0-9]|(na|n/a|nan|null|none|-|true|false)$", re.IGNORECASE)
_LABEL = re.compile(r":\s*$|^#.*: ")
_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}")
MAX_TITLE_ROWS = 30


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
    below = range(first + 1, min(first + MAX_TITLE_ROWS, len(rows) - 1))
    at = next((at for at in below if _could_be_header(rows[at])), None)
    if at is None or len(trimmed(rows[at].cells)) < width:
        return first
    row, is_odd = rows[at], not _could_be_header(title)
    is_prose = any(len(cell.split()) > 2 for cell in title.cells)
    has_more_words = _spaces(title) > _spaces(row)
    if all(_is_label(each, width) for each in rows[first:at]):
        is_title = True
    elif at > first + 1:
        is_title = heads_numbers(rows, at) and (
            row.after_blank or (is_odd and not has_values(title))
        )
        is_title &= is_odd or is_prose
    elif heads_numbers(rows, at):
        is_title = is_odd or row.after_blank or has_more_words
    else:
        # In one column, a blank row that is one of several is only a missing value.
        is_only_gap = row.after_blank and not any(each.after_blank for each in rows[at + 1 :])
        is_title = is_only_gap and (is_odd or is_prose or (width == 1 and has_more_words))
    return at if is_title else first


def _is_label(row: SampleRow, width: int) -> bool:
    """Whether the row reads like `Exported:,today`, `# Source: shop` or `Report,2026-01-05`."""
    is_dated = (
        width > 1 and any(map(_DATE.search, row.cells[1:])) and not _VALUE.match(row.cells[0])
    )
    return is_dated or bool(_LABEL.search(row.cells[0]))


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
    is_remark = any(_LABEL.search(name) or _DATE.search(name) or ": " in name for name in names)
    return are_names and not (has_values(row) or is_remark)


def _spaces(row: SampleRow) -> int:
    return sum(cell.count(" ") for cell in trimmed(row.cells))
