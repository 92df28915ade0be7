"""CSV, in the values of a topic or the blocks of a file. Every cell is text, so 007 is not 7."""

import logging
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bottomk.errors import ConfigError
from bottomk.records.batch import MAX_RECORD_BYTES, Note, Records
from bottomk.records.formats.rows.columns import find_places, folded, listed, table_records
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, Rows, frozen
from bottomk_kernels.parsing import csv_scan
from bottomk_kernels.parsing.csv_scan import BLANK, BY_TEXT, GOOD, MISFIT, NEVER, OPEN

log = logging.getLogger(__name__)

# One more state of a row, besides the kernel's.
REORDERED = csv_scan.TOO_MANY_QUOTES + 1
_NO_HEADER = csv_scan.WEIGHTS == 0
NO_QUOTES = "if quotes are ordinary characters, add --quote none"
_CAUSES = {
    csv_scan.STRAY_QUOTE: f"a quote that is out of place, or never closed; {NO_QUOTES}",
    csv_scan.STRAY_RETURN: "a carriage return outside quotes",
    csv_scan.TOO_MANY_QUOTES: f"too many quotes are never closed to read this as CSV; {NO_QUOTES}",
    REORDERED: "a header with the columns in another order",
}


class Dialect(NamedTuple):
    delimiter: str = ","
    # Empty if there is no quoting.
    quote: str = '"'
    # When the spaces before a cell are dropped: NEVER, BY_TEXT or ALWAYS.
    spacing: int = BY_TEXT


class Layout(NamedTuple):
    """What must be known of a table before its rows can be read."""

    dialect: Dialect
    names: Sequence[str]
    # The header and the titles above it, as a file has them. Files that were joined repeat them.
    header: Sequence[str] = ()
    titles: Sequence[list[str]] = ()
    named_by: str = "--columns names"


# The first of each kind, with the lines that come before its row in the text.
Notes = dict[str, tuple[int, Note]]


class Split(NamedTuple):
    """Rows as the kernel describes them, and the cells that it copied."""

    rows: Rows
    cells: Texts
    notes: Notes

    def strings(self) -> list[str]:
        strings = str(self.cells.data.data, "utf-8", "surrogateescape").split("\0")[:-1]
        if len(strings) == self.cells.size:
            return strings
        return [cell.decode(errors="surrogateescape") for cell in self.cells.tolist()]


def split_rows(
    texts: Texts,
    lines: int,
    dialect: Dialect,
    wanted: Flags,
    header_weight: int = -1,
    goes_on: bool = False,
    in_headers: Flags = _NO_HEADER,
) -> Split:
    """`wanted` has a flag for each column. If the text `goes_on`, its last row may be OPEN."""
    size = int(texts.lengths.sum()) + lines
    rows, out = np.empty(lines, csv_scan.ROW), np.empty(size + 2, np.uint8)
    bounds = np.empty(min(size, lines * int(wanted.sum())) + 2, np.int64)
    count, cells = csv_scan.split_rows(
        *texts,
        np.frombuffer(dialect.delimiter.encode(errors="surrogateescape"), np.uint8),
        ord(dialect.quote) if dialect.quote else csv_scan.NO_QUOTE,
        NEVER if dialect.delimiter == " " else dialect.spacing,
        header_weight,
        in_headers,
        MAX_RECORD_BYTES * goes_on,
        wanted,
        rows,
        out,
        bounds,
    )
    copied = Texts(frozen(out[: bounds[cells]]), bounds[:cells], bounds[1 : cells + 1] - 1)
    return Split(rows[:count], copied, {})


def split_sample(text: bytes, dialect: Dialect) -> tuple[Rows, list[list[str]]]:
    """The rows of a short text, and the cells of each. A broken row is cut at every delimiter."""
    width = text.count(dialect.delimiter.encode(errors="surrogateescape")) + 1
    split = split_rows(Texts.pack([text]), text.count(b"\n") + 1, dialect, np.ones(width, np.bool_))
    strings = split.strings()
    facts = (split.rows[name].tolist() for name in ("start", "end", "first_cell", "cells", "state"))
    return split.rows, [
        strings[first : first + size]
        if state not in _CAUSES
        else text[start:end].decode(errors="replace").rstrip("\n").split(dialect.delimiter)
        for start, end, first, size, state in zip(*facts, strict=True)
    ]


def trimmed(cells: Sequence[str]) -> list[str]:
    """Without the blank cells that a spreadsheet adds at the end."""
    size = len(cells)
    while size and not cells[size - 1].strip():
        size -= 1
    return list(cells[:size])


def _weights(cells: Sequence[str]) -> Ints:
    text = "".join(cells).encode(errors="surrogateescape")
    return csv_scan.WEIGHTS[np.frombuffer(text, np.uint8)]


class CsvDecoder:
    """Splits the rows of one table, in any thread. A header or a title becomes a BLANK row."""

    def __init__(
        self,
        layout: Layout,
        columns: Collection[int],
        in_values: bool = False,
        legacy: bool = False,
    ) -> None:
        self._layout, self._said = layout, set[str]()
        self._in_values, self._legacy = in_values, legacy
        self._dialect = layout.dialect._replace(spacing=NEVER) if legacy else layout.dialect
        self._columns = sorted(columns)
        self._wanted = np.array([at in columns for at in range(len(layout.names))], np.bool_)
        self._header = trimmed(layout.header or layout.names)
        self._names = list(map(folded, self._header))
        weights = list(map(_weights, [self._header, *layout.titles]))
        self._weights = [int(each.sum()) for each in weights]
        self._in_headers = _NO_HEADER | np.isin(csv_scan.WEIGHTS, np.concatenate(weights))
        self._cells_of = lru_cache(64)(lambda row: trimmed(split_sample(row, self._dialect)[1][0]))

    def split(self, texts: Texts, lines: int, goes_on: bool = False) -> Split:
        leading = self._weights[0] if self._in_values else -1
        rows, _, notes = split = split_rows(
            texts, lines, self._dialect, self._wanted, leading, goes_on, self._in_headers
        )
        suspects = np.flatnonzero(rows["weight"] != csv_scan.NO_HEADER)
        if suspects.size:
            is_alike = np.equal.outer(self._weights, rows["weight"][suspects]).any(axis=0)
            suspects = suspects[is_alike & (rows["state"][suspects] <= MISFIT)]
            self._find_headers(texts, rows, suspects, notes)
        for line in rows["line"][rows["hides_rows"]][:1].tolist():
            problem = "a quoted cell goes on over lines that look like rows of their own"
            notes["quotes"] = line, Note(f"{problem}, which are not counted; {NO_QUOTES}", True)
        if self._legacy and self._dialect.delimiter != " " and rows["spaced"].any():
            problem = "a space follows each delimiter, and this app keeps it as part of the cell"
            notes["spaces"] = 0, Note(f"{problem}, as when it was made; a new app drops it", True)
        return split

    def _find_headers(self, texts: Texts, rows: Rows, suspects: Ints, notes: Notes) -> None:
        written = Texts(texts.data, rows["start"][suspects], rows["end"][suspects])
        is_alone = (written.lengths == texts.lengths[rows["text"][suspects]]).tolist()
        facts, headed, states = (
            rows[["text", "line", "leads"]][suspects].tolist(),
            -1,
            rows["state"],
        )
        found = zip(suspects.tolist(), written.tolist(), facts, is_alone, strict=True)
        for at, row, (text, line, leads), alone in found:
            names = list(map(folded, cells := self._cells_of(row)))
            if names != self._names:
                if cells in self._layout.titles:
                    states[at] = BLANK
                elif sorted(names) == sorted(self._names) and not self._legacy:
                    states[at] = REORDERED
                continue
            # In a table of one column, a key may well be like the name.
            is_sure = len(names) > 1 or (self._in_values and leads and not alone)
            headed = text if self._in_values and leads else headed
            may_repeat = self._layout.header or text == headed
            if self._legacy or (may_repeat and (is_sure or cells == self._header)):
                states[at] = BLANK
                if not is_sure:
                    note = f"{listed(cells)} is skipped as a header; --format text counts it"
                    notes.setdefault("skipped", (line, Note(note)))
            elif not self._layout.header:
                rule = "a header begins the file or the value, and is spelled as in --columns"
                note = f"{listed(cells)} is counted as a row; {rule}"
                notes.setdefault("counted", (line, Note(note, is_warning=True)))

    def unsaid(self, notes: Notes) -> list[tuple[int, Note]]:
        """Each kind of note is said once."""
        new = [found for kind, found in notes.items() if kind not in self._said]
        self._said.update(notes)
        return new

    def cells(self, split: Split) -> dict[int, Texts]:
        """The wanted columns. They are empty in a row that is not GOOD."""
        copied, is_good = split.cells, split.rows["state"] == GOOD
        firsts, columns = split.rows["first_cell"] * is_good, enumerate(self._columns)
        return {
            column: copied.take(firsts + at * is_good if at else firsts) for at, column in columns
        }

    def causes(self, rows: Rows) -> dict[int, str]:
        bad = np.flatnonzero(rows["state"] > BLANK)
        bad = bad[rows["state"][bad] != OPEN]
        facts = zip(
            bad.tolist(), rows["state"][bad].tolist(), rows["cells"][bad].tolist(), strict=True
        )
        return {at: _CAUSES.get(state) or self._misfit(cells) for at, state, cells in facts}

    def _misfit(self, cells: int) -> str:
        expected = f"where {self._layout.named_by} {len(self._layout.names)}"
        if cells > 1:
            return f"{cells} cells {expected}"
        remedy = f"if cells are not separated by {self._dialect.delimiter!r}, give --delimiter"
        return f"1 cell {expected}; {remedy}"


def csv_decoder(
    names: Sequence[str], dialect: Dialect, fields: Sequence[FieldPath], legacy: bool
) -> Callable[[Texts, int], Records]:
    """The decoder for a topic, on which each value is a small table."""
    if not names:
        raise ConfigError("--format csv needs the names of the cells; add --columns a,b,c")
    places = find_places(fields, names, table="the table of --columns")
    columns = {at for at, _ in places.values()}
    decoder = CsvDecoder(Layout(dialect, names), columns, in_values=True, legacy=legacy)

    def decode(values: Texts, lines: int) -> Records:
        split = decoder.split(values, lines)
        for _, note in decoder.unsaid(split.notes):
            log.warning("in a CSV value, %s", note.text)
        records = table_records(split.rows.size, decoder.cells(split), places, names)
        records.rejected |= decoder.causes(split.rows)
        records.record_rows = split.rows["text"].astype(np.int64)
        return records

    return decode
