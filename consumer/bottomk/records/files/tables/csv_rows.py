"""Reads rows of cells with the csv module, such that a stray quote costs only its own line."""

import csv
from itertools import chain
from typing import NamedTuple

from bottomk.errors import DataError
from bottomk.records.batch import MAX_RECORD_BYTES

# A stray quote makes us read the lines after it twice. These keep the total linear.
_FREE_REREADS, _REREADS_PER_CHARACTER = 8 * MAX_RECORD_BYTES, 20
_QUOTE = "a quote that is out of place, or never closed"
_RETURN = "a carriage return outside quotes"

csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))


class Dialect(NamedTuple):
    delimiter: str
    spaced: bool  # a space follows each delimiter


class Rows(NamedTuple):
    cells: list[list[str]]
    lines: list[int]
    # Why a row, which then has no cells, cannot be read.
    broken: dict[int, str]


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def trimmed(cells: list[str]) -> list[str]:
    """Drops the empty cells that a spreadsheet adds at the end."""
    size = len(cells)
    while size and not cells[size - 1].strip():
        size -= 1
    return cells[:size]


class RowReader:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        # The lines not yet made into rows: a quoted cell may go on in the next block.
        self._held: list[str] = []
        self._line = 0
        self._allowance = _FREE_REREADS

    @property
    def in_quotes(self) -> bool:
        return bool(self._held)

    def read(self, block: bytes, first_line: int) -> Rows:
        """The block must hold whole lines."""
        self._allowance += _REREADS_PER_CHARACTER * len(block)
        self._line = first_line - len(self._held)
        text = block.decode(errors="surrogateescape")
        self._held += [line + "\n" for line in text.split("\n")[:-1]]
        return self._take(more=True)

    def finish(self) -> Rows:
        return self._take(more=False)

    def _take(self, more: bool) -> Rows:
        lines, rows, done = self._held, Rows([], [], {}), 0
        while done < len(lines):
            start = done
            # The extra line tells an error in the last line from a quote that is still open.
            reader = csv.reader(
                chain(map(lines.__getitem__, range(start, len(lines))), [""]),
                delimiter=self._dialect.delimiter,
                skipinitialspace=self._dialect.spaced,
                strict=True,
            )
            try:
                for cells in reader:
                    rows.cells.append(cells)
                    rows.lines.append(self._line + done)
                    if (done := start + reader.line_num) == len(lines):
                        break
            except csv.Error as error:
                reached = start + reader.line_num
                size = sum(map(len, lines[done:reached]))
                if more and reached > len(lines) and size <= MAX_RECORD_BYTES:
                    break
                self._spend(size, self._line + done)
                rows.broken[len(rows.cells)] = _RETURN if "new-line" in str(error) else _QUOTE
                rows.cells.append([])
                rows.lines.append(self._line + done)
                done += 1
        self._held, self._line = lines[done:], self._line + done
        return rows

    def _spend(self, characters: int, line: int) -> None:
        self._allowance -= characters
        if self._allowance < 0:
            raise DataError(f"line {line}: too many quotes are never closed to read this as CSV")
