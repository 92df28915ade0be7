"""From a table's header and rows to the wanted columns."""

import re
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import orjson

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import WHOLE_VALUE, Column, Records
from bottomk.records.files.chunk import PAYLOAD, Chunk
from bottomk.records.files.encodings import NOT_UTF8
from bottomk.records.files.tables.csv_grid import find_grid
from bottomk.records.files.tables.csv_rows import Dialect, Rows, is_blank, trimmed
from bottomk.records.files.tables.names import find_column, listed, no_column, same_name
from bottomk.sketch.texts import Texts
from bottomk_kernels.jit import Ints

_INVALID_BYTE = re.compile("[\udc80-\udcff]")
_NUMBER = re.compile(r"-?[0-9.]+")
# Days from 1900 for the years 1954 to 2119, and a long number as a narrow cell shows it.
_SPREADSHEET_TIME = re.compile(rb"\s*([2-7][0-9]{4}([.,][0-9]+)?|1[.,][0-9]{1,5}E\+[01][0-9])\s*")


class Table:
    def __init__(
        self,
        header: list[str],
        dialect: Dialect,
        fields: Sequence[str],
        unitless_times: Sequence[str],
        notes: list[str],
    ) -> None:
        self._header, self._dialect, self._times = header, dialect, unitless_times
        self._names = names = [name.strip() for name in trimmed(header)]
        self._as_objects = PAYLOAD in fields
        if _INVALID_BYTE.search("".join(names)):
            raise DataError(f"the header is {NOT_UTF8}")
        if all(map(_NUMBER.fullmatch, names)) and not set(fields) <= set(names):
            raise ConfigError(
                f"starts with {listed(names)}, which is no header; add one, "
                "or use --format text for one key a line"
            )
        if self._as_objects:
            self._places = {name: place for place, name in enumerate(names) if name}
            for place, name in enumerate(names):
                if name and self._places[name] != place:
                    raise same_name(name, place, self._places[name])
        else:
            self._places = {field: self._place(field) for field in fields}
        if WHOLE_VALUE in fields:
            notes.append(f"took {listed(names)} for the header; --format text counts it as a key")

    def _place(self, field: str) -> int:
        if (place := find_column(field, self._names)) is None:
            raise no_column(field, self._names)
        return place

    def of_block(self, block: bytes, first_line: int) -> Chunk | None:
        """None unless every row is in order."""
        if self._as_objects or not block or len(self._header) != len(self._names):
            return None
        grid = find_grid(block, self._dialect, len(self._names))
        if not grid or grid.column(0).equal_to(self._header[0].encode()).any():
            return None
        texts = {field: grid.column(place) for field, place in self._places.items()}
        return self._chunk(texts, first_line + grid.line_offsets, {}, 0)

    def of_rows(self, rows: Rows) -> Chunk:
        width = len(self._names)
        kept: list[list[str]] = []
        lines, rejected = [], {}
        for row, (cells, line) in enumerate(zip(rows.cells, rows.lines, strict=True)):
            text = "".join(cells)
            if not (cause := rows.broken.get(row)):
                # Joined files repeat the header. With one column, it cannot be told from a value.
                if not text.strip() or (cells == self._header and width > 1):
                    continue
                if len(cells) != width and (len(cells) < width or not is_blank(cells[width:])):
                    cause = (
                        f"{len(cells)} cell{'s' * (len(cells) > 1)} where the header has {width}"
                    )
                elif not text.isascii() and _INVALID_BYTE.search(text):
                    cause = NOT_UTF8
            if cause:
                rejected[len(kept)], cells = cause, [""] * width
            kept.append(cells)
            lines.append(line)
        if self._as_objects:
            texts = {PAYLOAD: self._objects(kept, rejected)}
        else:
            texts = {
                field: Texts.of_values(list(map(itemgetter(place), kept)))
                for field, place in self._places.items()
            }
        return self._chunk(texts, np.array(lines, np.int64), rejected, len(rows.cells) - len(kept))

    def _objects(self, rows: list[list[str]], rejected: dict[int, str]) -> Texts:
        places = self._places.items()
        objects = [orjson.dumps({name: cells[at] for name, at in places}) for cells in rows]
        for row in rejected:
            objects[row] = b""
        return Texts.pack(objects)

    def _chunk(
        self, texts: dict[str, Texts], lines: Ints, rejected: dict[int, str], skipped: int
    ) -> Chunk:
        for field in self._times:
            _refuse_spreadsheet_times(field, texts[field], lines)
        columns = {field: Column(each) for field, each in texts.items()}
        return Chunk(Records(lines.size, columns, rejected, self._names.copy), lines, skipped)


def _refuse_spreadsheet_times(field: str, texts: Texts, lines: Ints) -> None:
    """Read as seconds, day numbers would all fall on the first day of 1970."""
    rows = np.flatnonzero(texts.lengths >= 5)
    # ISO 8601 has a dash here, and needs no closer look.
    rows = rows[texts.data[texts.starts[rows] + 4] != ord("-")]
    cells = texts.take(rows).tolist()
    if match := next(filter(None, map(_SPREADSHEET_TIME.fullmatch, cells)), None):
        raise ConfigError(
            f"line {lines[rows[cells.index(match[0])]]}: time field {field!r} holds "
            f"{match[1].decode()!r}, which looks like a spreadsheet's day number or rounded "
            "figure; save the column as dates, or add --time-format s if it is seconds from 1970"
        )
