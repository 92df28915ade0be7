"""CSV and TSV. Every cell is text, so `007` stays as it is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from bottomk.errors import DataError
from bottomk.records.files.chunk import PAYLOAD, Chunk, FileOptions
from bottomk.records.files.lines import whole_lines
from bottomk.records.files.tables.csv_layout import find_layout
from bottomk.records.files.tables.csv_rows import Dialect, RowReader
from bottomk.records.files.tables.csv_table import Table
from bottomk.records.formats.rows.names import listed
from bottomk.records.paths import FieldPath

_CONTENT = re.compile(rb'[^\s,;|"]')


def read_csv(
    blocks: Iterable[bytes], options: FileOptions, fields: Sequence[FieldPath], notes: list[str]
) -> Iterator[Chunk]:
    rest = whole_lines(blocks)
    head, _ = next(rest, (b"", 1))
    text = head.decode(errors="replace")
    layout = find_layout(text, options.delimiter, fields, options.columns)
    if not layout:
        if _CONTENT.search(head) or any(_CONTENT.search(block) for block, _ in rest):
            raise DataError("has no header in its first lines")
        return
    dialect, first, last, caution = layout
    *top, head = head.split(b"\n", last)
    above, header_lines = top[: first - 1], top[first - 1 :]
    titles = [line for line in above if _CONTENT.search(line)]
    if titles and header_lines:
        shown = listed([title.decode(errors="replace") for title in titles[:3]])
        notes.append(f"took line {first} for the header, and skipped {shown}")
    header = list(options.columns)
    if header_lines:
        rows = RowReader(dialect).read(b"\n".join([*header_lines, b""]), first)
        if rows.broken or not rows.cells:
            raise DataError(f"line {first}: the header has a stray quote or carriage return")
        header = rows.cells[0]
    title_rows = RowReader(dialect).read(b"\n".join([*titles, b""]), 1).cells
    table = Table(header, title_rows, dialect, fields, options, notes)
    if caution:
        notes.append(caution)
    elif not options.columns and PAYLOAD not in fields:
        unaided = find_layout(text, options.delimiter, [])
        if unaided and unaided[:3] != layout[:3]:
            notes.append(
                "only the wanted names show which row is the header; `send` needs --columns"
            )
    skipped = len(above)
    for chunk in _chunks(table, dialect, chain([(head, last + 1)], rest)):
        yield chunk._replace(skipped=chunk.skipped + skipped)
        skipped = 0


def _chunks(table: Table, dialect: Dialect, blocks: Iterable[tuple[bytes, int]]) -> Iterator[Chunk]:
    reader = RowReader(dialect)
    for block, first_line in blocks:
        quick = None if reader.in_quotes else table.of_block(block, first_line)
        yield quick or table.of_rows(reader.read(block, first_line))
    if reader.in_quotes:
        yield table.of_rows(reader.finish())
