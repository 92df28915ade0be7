"""A table in a text file: its layout is found first, and then its blocks go to the CSV decoder."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import orjson

from bottomk.errors import BottomkError, DataError
from bottomk.json_bytes import json_bytes
from bottomk.records.batch import Note, Records
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.lines import Batch, whole_lines
from bottomk.records.files.tables.csv_layout import find_layout
from bottomk.records.files.tables.named_logs import Directives, names_its_columns, sections
from bottomk.records.formats.rows.columns import add_field, find_places, table_records
from bottomk.records.formats.rows.csv_format import REORDERED, CsvDecoder, Layout, Notes, Split
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing.csv_scan import BLANK, OPEN, TOO_MANY_QUOTES

_CONTENT = re.compile(rb'[^\s,;|"]')
_NOTHING = Batch([], 0, 0)


def read_csv(
    blocks: Iterable[bytes], options: FileOptions, fields: Sequence[FieldPath], notes: list[Note]
) -> Iterator[Chunk]:
    rest = whole_lines(blocks, options.batch_blocks)
    head = b"".join(map(bytes, islice(rest, 2)))
    batches = chain([Batch.of(head, 1)], rest)
    if names_its_columns(head):
        yield from _read_log(batches, options, fields, notes)
    elif found := find_layout(head, options, fields, notes):
        layout, skipped, top_lines = found
        table = _Table(layout, options, fields, notes)
        batches = chain([Batch.of(head.split(b"\n", top_lines)[-1], top_lines + 1)], rest)
        for batch, guess in options.map(lambda batch: (batch, table.guess(batch)), batches):
            yield table.read(batch, skipped, guess=guess)
            skipped = 0
        if table.held:
            yield table.read(_NOTHING, goes_on=False)
    elif any(_CONTENT.search(bytes(batch)) for batch in batches):
        raise DataError("has no header in its first lines")


def _read_log(
    batches: Iterable[Batch], options: FileOptions, fields: Sequence[FieldPath], notes: list[Note]
) -> Iterator[Chunk]:
    """A log that is started again, or joined to another, may name other columns from there on."""
    directives, table, skipped = Directives(), None, 0
    for lines, rows, line in sections((bytes(batch), batch.line) for batch in batches):
        directives.read(lines)
        skipped += lines.count(b"\n")
        if not (directives.keys() & {"fields", "Fields:"} and rows.strip()):
            skipped += rows.count(b"\n")
            continue
        if table is None or table.layout != directives.layout(options, rows):
            table = _Table(directives.layout(options, rows), options, fields, notes, directives)
        yield table.read(Batch.of(rows, line), skipped, goes_on=False)
        skipped = 0
    if table:
        yield table.read(_NOTHING, skipped, goes_on=False)


class _Decoded(NamedTuple):
    chunk: Chunk
    # A last row whose quotes are still open.
    held: Batch | None
    first_line: int
    notes: Notes


class _Table:
    """Reads the batches of one table, and holds back a row whose quotes go on into the next."""

    def __init__(
        self,
        layout: Layout,
        options: FileOptions,
        fields: Sequence[FieldPath],
        notes: list[Note],
        directives: Directives | None = None,
    ) -> None:
        self.layout, self._directives, self._sends = layout, directives, options.payloads
        self.held: Batch | None = None
        self._notes, names = notes, layout.names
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
        self._decoder = CsvDecoder(layout, self._columns, legacy=options.legacy)

    def guess(self, batch: Batch) -> _Decoded | None:
        """In any thread: what the batch holds, unless it turns out to begin inside quotes."""
        with suppress(BottomkError):
            return self._decoded(batch, goes_on=True)
        return None

    def read(
        self, batch: Batch, skipped: int = 0, goes_on: bool = True, guess: _Decoded | None = None
    ) -> Chunk:
        if held := self.held:
            guess, batch = (
                None,
                Batch(held.parts + batch.parts, held.line, held.lines + batch.lines),
            )
        chunk, self.held, first_line, notes = guess or self._decoded(batch, goes_on)
        for line, note in self._decoder.unsaid(notes):
            self._notes.append(note._replace(text=f"line {first_line + line}: {note.text}"))
        chunk.skipped += skipped
        return chunk

    def _decoded(self, batch: Batch, goes_on: bool) -> _Decoded:
        text, held, blank = batch.joined(), None, 0
        rows, cells, notes = self._decoder.split(text, batch.lines + 1, goes_on)
        rows = rows[: rows.size * bool(text.ends[0])]
        lines, states = np.add(rows["line"], batch.line, dtype=np.int64), rows["state"].copy()
        if rows.size and states[-1] == OPEN:
            held = Batch.of(text.data[rows["start"][-1] : text.ends[0]].tobytes(), int(lines[-1]))
        for row in np.flatnonzero(states >= TOO_MANY_QUOTES).tolist():
            remedy = "; give the joined files one by one" * int(states[row] == REORDERED)
            raise DataError(f"line {lines[row]}: {self._decoder.causes(rows)[row]}{remedy}")
        if not (kept := (states != BLANK) & (states != OPEN)).all():
            blank, rows, lines = int((states == BLANK).sum()), rows[kept], lines[kept]
        records, payloads = self._decode(Split(rows, cells, notes))
        records.rejected |= self._decoder.causes(rows)
        return _Decoded(Chunk(records, lines, blank, payloads), held, batch.line, notes)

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
