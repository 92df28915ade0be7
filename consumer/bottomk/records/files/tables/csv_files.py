"""A table in a text file: its layout is found first, and then its blocks go to the CSV decoder."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
import orjson

from bottomk.errors import DataError
from bottomk.json_bytes import json_bytes
from bottomk.records.batch import Note, Records
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.lines import line_feeds, whole_lines
from bottomk.records.files.tables.csv_layout import find_layout
from bottomk.records.files.tables.named_logs import Directives, names_its_columns, sections
from bottomk.records.formats.rows.columns import add_field, find_places, table_records
from bottomk.records.formats.rows.csv_format import REORDERED, CsvDecoder, Layout, Split
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing.csv_scan import BLANK, OPEN, TOO_MANY_QUOTES

_CONTENT = re.compile(rb'[^\s,;|"]')
Blocks = Iterable[tuple[bytes, int]]


def read_csv(
    blocks: Iterable[bytes], options: FileOptions, fields: Sequence[FieldPath], notes: list[Note]
) -> Iterator[Chunk]:
    rest = whole_lines(blocks)
    # A last line with no line feed comes as a block of its own.
    head = b"".join(block for block, _ in islice(rest, 2))
    if names_its_columns(head):
        yield from _read_log(head, rest, options, fields, notes)
    elif found := find_layout(head, options, fields, notes):
        layout, skipped, top_lines = found
        table = _Table(layout, options, fields, notes)
        yield table.read(head.split(b"\n", top_lines)[-1], top_lines + 1, skipped)
        yield from starmap(table.read, rest)
        if table.held:
            yield table.read(b"", 0, goes_on=False)
    elif any(_CONTENT.search(block) for block, _ in chain([(head, 1)], rest)):
        raise DataError("has no header in its first lines")


def _read_log(
    head: bytes, rest: Blocks, options: FileOptions, fields: Sequence[FieldPath], notes: list[Note]
) -> Iterator[Chunk]:
    """A log that is started again, or joined to another, may name other columns from there on."""
    directives, table, skipped = Directives(), None, 0
    for lines, rows, line in sections(chain([(head, 1)], rest)):
        directives.read(lines)
        skipped += lines.count(b"\n")
        if not (directives.keys() & {"fields", "Fields:"} and rows.strip()):
            skipped += rows.count(b"\n")
            continue
        if table is None or table.layout != directives.layout(options, rows):
            table = _Table(directives.layout(options, rows), options, fields, notes, directives)
        yield table.read(rows, line, skipped, goes_on=False)
        skipped = 0
    if table:
        yield table.read(b"", 0, skipped, goes_on=False)


class _Table:
    """Reads the blocks of one table, and holds back a row whose quotes go on into the next."""

    def __init__(
        self,
        layout: Layout,
        options: FileOptions,
        fields: Sequence[FieldPath],
        notes: list[Note],
        directives: Directives | None = None,
    ) -> None:
        self.layout, self._directives, self._sends = layout, directives, options.payloads
        self.held, self._line, names = b"", 0, layout.names
        remedy = " If it has no header, give --columns."
        if len(names) == 1:
            remedy += " If that line holds several names, give --delimiter."
        if options.columns or directives:
            remedy = ""
        self._places = find_places(fields, names, options.folder_fields, remedy=remedy)
        self._columns = {at for at, _ in self._places.values()}
        if self._sends:
            self._columns = {at for at, name in enumerate(names) if name}
            for name, times in Counter(filter(None, names)).items():
                if times > 1:
                    raise DataError(f"{times} columns are called {name!r}; rename all but one")
        for field, (at, rest) in self._places.items():
            if not (field or options.columns):
                notes.append(Note(f"took {names[0]!r:.60} for the header; --format text counts it"))
            elif field and not rest and str(field) != names[at]:
                notes.append(Note(f"took the column {names[at]!r} for {str(field)!r}"))

        def say(line: int, note: Note) -> None:
            notes.append(note._replace(text=f"line {self._line + line}: {note.text}"))

        self._decoder = CsvDecoder(layout, self._columns, say, legacy=options.legacy)

    def read(self, block: bytes, line: int, skipped: int = 0, goes_on: bool = True) -> Chunk:
        text, self._line = self.held + block, self._line if self.held else line
        rows, cells = self._decoder.split(Texts.pack([text]), line_feeds(text) + 1, goes_on)
        rows = rows[: rows.size * bool(text)]
        lines, states, self.held = self._line + rows["line"].astype(np.int64), rows["state"], b""
        if rows.size and states[-1] == OPEN:
            self.held, self._line = text[rows["start"][-1] :], int(lines[-1])
        for row in np.flatnonzero(states >= TOO_MANY_QUOTES).tolist():
            remedy = "; give the joined files one by one" * int(states[row] == REORDERED)
            raise DataError(f"line {lines[row]}: {self._decoder.causes(rows)[row]}{remedy}")
        if not (kept := (states != BLANK) & (states != OPEN)).all():
            skipped, rows, lines = skipped + int((states == BLANK).sum()), rows[kept], lines[kept]
        records, payloads = self._decode(Split(rows, cells))
        records.rejected |= self._decoder.causes(rows)
        return Chunk(records, lines, skipped, payloads)

    def _decode(self, split: Split) -> tuple[Records, Texts | None]:
        names, size = self.layout.names, split.rows.size
        records = Records(size, {}, field_names=list(names).copy)
        if self._directives:
            cells = self._decoder.cells(split).items()
            columns = {at: self._directives.parsed(at, texts.tolist()) for at, texts in cells}
            if self._sends:
                return records, _objects(names, zip(*columns.values(), strict=True))
            for field, (at, rest) in self._places.items():
                add_field(records, field, columns[at], rest)
            return records, None
        if not self._sends:
            return table_records(size, self._decoder.cells(split), self._places, names), None
        strings, width = split.strings(), len(self._columns)
        firsts = split.rows["first_cell"].tolist()
        return records, _objects(names, (strings[first : first + width] for first in firsts))


def _objects(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Texts:
    """A bad byte is passed on as a lone surrogate, so `run` rejects it only in a wanted field."""
    names, objects = list(filter(None, names)), []
    for row in rows:
        cells = dict(zip(names, row, strict=False))
        try:
            objects.append(json_bytes(cells, option=orjson.OPT_PASSTHROUGH_DATACLASS))
        except orjson.JSONEncodeError:
            spelled = json.dumps(cells, separators=(",", ":"), default=lambda junk: junk.text)
            objects.append(spelled.encode())
    return Texts.pack(objects)
