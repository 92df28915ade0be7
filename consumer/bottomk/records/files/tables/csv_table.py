"""Turns a table's header and rows into the wanted columns."""

import json
import re
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import orjson

from bottomk.errors import ConfigError, DataError
from bottomk.json_bytes import json_bytes
from bottomk.records.batch import Column, Records
from bottomk.records.fields.documents import inside
from bottomk.records.files.chunk import PAYLOAD, Caution, Chunk, FileOptions
from bottomk.records.files.encodings import NOT_UTF8
from bottomk.records.files.tables.csv_grid import Grid, find_grid
from bottomk.records.files.tables.csv_rows import Dialect, Rows, is_blank, trimmed
from bottomk.records.files.tables.float_ids import float_id_advice, is_float_id
from bottomk.records.formats.rows.names import find_places, listed, same_name
from bottomk.records.paths import ROOT, FieldPath
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

_SAMPLE_ROWS = 1000
_INVALID_BYTE = re.compile("[\udc80-\udcff]")
_NUMBER = re.compile(r"-?[0-9.]+")
# Days from 1900 for the years 1954 to 2119, and a long number as a narrow cell shows it.
_SPREADSHEET_TIME = re.compile(rb"\s*([2-7][0-9]{4}([.,][0-9]+)?|1[.,][0-9]{1,5}E\+[01][0-9])\s*")


class Table:
    def __init__(
        self,
        header: list[str],
        titles: list[list[str]],
        dialect: Dialect,
        fields: Sequence[FieldPath],
        options: FileOptions,
        notes: list[str],
    ) -> None:
        self._header, self._titles, self._dialect = header, titles, dialect
        self._times, self._notes = options.unitless_times, notes
        self._names = names = list(options.columns) or [name.strip() for name in trimmed(header)]
        self._width_source = "--columns names" if options.columns else "the header has"
        self._as_objects = self._watches_floats = PAYLOAD in fields
        self._watches_repeats = len(names) == 1
        if _INVALID_BYTE.search("".join(names)):
            raise DataError(f"the header is {NOT_UTF8}")
        if all(map(_NUMBER.fullmatch, names)) and not (
            options.columns or {*map(str, fields)} <= {*names}
        ):
            raise ConfigError(
                f"starts with {listed(names)}, which is no header; name the cells with --columns, "
                "or use --format text for one key a line"
            )
        if self._as_objects:
            self._places = {ROOT + name: (at, ROOT) for at, name in enumerate(names) if name}
            for place, name in enumerate(names):
                if name and self._places[ROOT + name][0] != place:
                    raise same_name(name, place, self._places[ROOT + name][0])
            return
        self._places = find_places(fields, names, options.folder_fields)
        for field, (place, rest) in self._places.items():
            if not field and not options.columns:
                notes.append(
                    f"took {listed(names)} for the header; --format text counts it as a key"
                )
            elif field and str(field) != names[place] and not rest:
                notes.append(f"took the column {names[place]!r} for {str(field)!r}")

    def of_block(self, block: bytes, first_line: int) -> Chunk | None:
        """Returns None unless every row is in order."""
        if self._as_objects or not block or len(self._header) != len(self._names):
            return None
        grid = find_grid(block, self._dialect, len(self._names))
        if not grid or self._may_hold_header(grid):
            return None
        texts = {field: grid.column(place) for field, (place, _) in self._places.items()}
        return self._chunk(texts, first_line + grid.line_offsets, {}, 0)

    def _may_hold_header(self, grid: Grid) -> bool:
        names, first = {name.encode() for name in self._header}, grid.column(0)
        rows = np.flatnonzero(np.any([first.equal_to(name) for name in names], axis=0))
        last_cells = grid.column(len(self._header) - 1).take(rows).tolist() if rows.size else []
        return not names.isdisjoint(last_cells)

    def _is_header(self, cells: list[str], line: int) -> bool:
        """Files that were joined repeat their header and their title."""
        if cells == self._header:
            if self._watches_repeats:
                self._watches_repeats = False
                self._notes.append(
                    f"line {line} repeats the header {cells[0]!r}, as joined files do, so such "
                    "lines are skipped; --format text counts them as keys"
                )
            return True
        if cells[0] in self._header and sorted(cells) == sorted(self._header):
            raise DataError(
                f"line {line} is a header with the columns in another order; "
                "give the joined files one by one"
            )
        return cells in self._titles

    def of_rows(self, rows: Rows) -> Chunk:
        width = len(self._names)
        kept: list[list[str]] = []
        lines, rejected = [], {}
        for row, (cells, line) in enumerate(zip(rows.cells, rows.lines, strict=True)):
            text = "".join(cells)
            if not (cause := rows.broken.get(row)):
                if not text.strip() or self._is_header(cells, line):
                    continue
                if len(cells) != width and (len(cells) < width or not is_blank(cells[width:])):
                    found = f"{len(cells)} cell{'s' * (len(cells) > 1)}"
                    cause = f"{found} where {self._width_source} {width}"
                elif not text.isascii() and self._has_wanted_junk(cells):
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
                for field, (place, _) in self._places.items()
            }
        return self._chunk(texts, np.array(lines, np.int64), rejected, len(rows.cells) - len(kept))

    def _has_wanted_junk(self, cells: list[str]) -> bool:
        """`send` passes a bad byte on, and `run` rejects the record if it wants that field."""
        places = () if self._as_objects else self._places.values()
        return any(_INVALID_BYTE.search(cells[place]) for place, _ in places)

    def _objects(self, rows: list[list[str]], rejected: dict[int, str]) -> Texts:
        places = [(str(name), place) for name, place in self._places.items()]
        objects = [_json_object({name: cells[at] for name, (at, _) in places}) for cells in rows]
        if self._watches_floats:
            self._watch_floats(rows[:_SAMPLE_ROWS])
        for row in rejected:
            objects[row] = b""
        return Texts.pack(objects)

    def _watch_floats(self, rows: list[list[str]]) -> None:
        """`send` does not know the key, so it looks at each column of whole numbers."""
        for name, (place, _) in self._places.items():
            cells = [cells[place] for cells in rows if cells[place]]
            floats = [cell for cell in cells if not cell.lstrip("-").isdigit()]
            if floats and all(map(is_float_id, floats)):
                self._watches_floats = False
                self._notes.append(
                    Caution(f"{name} holds {floats[0]!r}, {float_id_advice(str(name), floats[0])}")
                )

    def _chunk(
        self, texts: dict[FieldPath, Texts], lines: Ints, rejected: dict[int, str], skipped: int
    ) -> Chunk:
        paths = (
            {} if self._as_objects else {field: rest for field, (_, rest) in self._places.items()}
        )
        columns = {
            field: inside(Column(each), paths.get(field, ROOT)) for field, each in texts.items()
        }
        for field in columns.keys() & self._times:
            _refuse_spreadsheet_times(str(field), columns[field].texts, lines)
        return Chunk(Records(lines.size, columns, rejected, self._names.copy), lines, skipped)


def _json_object(cells: dict[str, str]) -> bytes:
    try:
        return json_bytes(cells)
    except orjson.JSONEncodeError:
        # This writes a bad byte as the escape of a lone surrogate, which orjson refuses to do.
        return json.dumps(cells, separators=(",", ":")).encode()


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
            "figure; add --time-format excel, --time-format days for days from 1970, or "
            "--time-format s for seconds, or save the column as dates"
        )
