"""CSV and TSV. Every cell is text, so `007` stays as it is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter

import numpy as np
import orjson

from ...errors import ConfigError, DataError
from ...sketch.texts import Texts
from ..batch import WHOLE_VALUE, Column, Records
from .chunk import PAYLOAD, Chunk, FileOptions
from .csv_layout import find_layout
from .csv_rows import RowReader, Rows, is_blank, trimmed
from .encodings import NOT_UTF8
from .lines import whole_lines
from .names import find_column, listed, no_column

_INVALID_BYTE = re.compile("[\udc80-\udcff]")
_CONTENT = re.compile(r'[^\s,;|"]')
_NUMBER = re.compile(r"-?[0-9.]+")
# Days from 1900 for the years 1954 to 2119, and a long number as a narrow cell shows it.
_SPREADSHEET_TIME = re.compile(
    r"\s*(?:[2-7][0-9]{4}(?:[.,][0-9]+)?|1[.,][0-9]{1,5}E\+[01][0-9])\s*"
)


def read_csv(
    blocks: Iterable[bytes], options: FileOptions, fields: Sequence[str], notes: list[str]
) -> Iterator[Chunk]:
    texts = (block.decode(errors="surrogateescape") for block, _ in whole_lines(blocks))
    head = next(texts, "")
    if not (layout := find_layout(head, options.delimiter, fields)):
        if any(map(_CONTENT.search, chain([head], texts))):
            raise DataError("has no header in its first lines")
        return
    dialect, header_line = layout
    *above, head = head.split("\n", header_line - 1)
    if titles := [line for line in above if line.strip(" \t" + dialect.delimiter)]:
        notes.append(f"took line {header_line} for the header, and skipped {listed(titles[:3])}")
    table, skipped = None, len(above)
    for rows in RowReader(dialect, header_line).read(chain([head], texts)):
        if table is None and rows.cells:
            if 0 in rows.broken:
                raise DataError(f"line {header_line}: the header has {rows.broken[0]}")
            table = _Table(rows.cells[0], fields, options.unitless_times, notes)
            broken = {row - 1: cause for row, cause in rows.broken.items()}
            rows = Rows(rows.cells[1:], rows.lines[1:], broken)
        if table:
            chunk = table.chunk(rows)
            yield chunk._replace(skipped=chunk.skipped + skipped)
            skipped = 0


class _Table:
    def __init__(
        self, header: list[str], fields: Sequence[str], times: Sequence[str], notes: list[str]
    ) -> None:
        self._header, self._times = header, times
        self._names = names = [name.strip() for name in trimmed(header)]
        self._fields = fields
        if all(map(_NUMBER.fullmatch, names)) and not set(fields) <= set(names):
            raise ConfigError(
                f"starts with {listed(names)}, which is no header; add one, "
                "or use --format text for one key a line"
            )
        self._places = {}
        for field in filter(None, names) if PAYLOAD in fields else fields:
            if (place := find_column(field, names)) is None:
                raise no_column(field, names)
            self._places[field] = place
        if WHOLE_VALUE in fields:
            notes.append(f"took {listed(names)} for the header; --format text counts it as a key")

    def chunk(self, rows: Rows) -> Chunk:
        width, first_name = len(self._names), self._header[0]
        kept: list[list[str]] = []
        lines, rejected = [], {}
        for row, (cells, line) in enumerate(zip(rows.cells, rows.lines, strict=True)):
            usual = len(cells) == width and cells[0].strip() and cells[0] != first_name
            cause = rows.broken.get(row)
            if not usual and not cause:
                if is_blank(cells) or self._repeats_header(cells):
                    continue
                if len(cells) < width or not is_blank(cells[width:]):
                    cause = f"{len(cells)} cells where the header has {width}"
            if not (text := "".join(cells)).isascii() and _INVALID_BYTE.search(text):
                cause = NOT_UTF8
            if cause:
                rejected[len(kept)], cells = cause, [""] * width
            kept.append(cells)
            lines.append(line)
        values = {
            field: list(map(itemgetter(place), kept)) for field, place in self._places.items()
        }
        for field in set(self._times) & set(values):
            _refuse_spreadsheet_times(field, values[field], lines)
        if PAYLOAD in self._fields:
            columns = {PAYLOAD: self._objects(kept, rejected)}
        else:
            columns = {field: Column(Texts.of_values(cells)) for field, cells in values.items()}
        records = Records(len(kept), columns, rejected, self._names.copy)
        return Chunk(records, np.array(lines, np.int64), len(rows.cells) - len(kept))

    def _repeats_header(self, cells: list[str]) -> bool:
        """As where files were joined. With one column, it cannot be told from a value."""
        return len(self._names) > 1 and cells == self._header

    def _objects(self, rows: list[list[str]], rejected: dict[int, str]) -> Column:
        places = self._places.items()
        objects = [orjson.dumps({name: cells[at] for name, at in places}) for cells in rows]
        for row in rejected:
            objects[row] = b""
        return Column(Texts.pack(objects))


def _refuse_spreadsheet_times(field: str, cells: list[str], lines: list[int]) -> None:
    if match := next(filter(None, map(_SPREADSHEET_TIME.fullmatch, cells)), None):
        raise ConfigError(
            f"line {lines[cells.index(match[0])]}: time field {field!r} holds {match[0]!r}, which "
            "looks like a spreadsheet's day number or rounded figure; save the column as dates, "
            "or add --time-format s if it is seconds from 1970"
        )
