"""CSV and TSV. Every cell is text, so `007` stays as it is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from bottomk.errors import DataError
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.lines import whole_lines
from bottomk.records.files.tables.csv_layout import find_layout
from bottomk.records.files.tables.csv_rows import Dialect, RowReader
from bottomk.records.files.tables.csv_table import Table
from bottomk.records.files.tables.names import listed

_CONTENT = re.compile(rb'[^\s,;|"]')


def read_csv(
    blocks: Iterable[bytes], options: FileOptions, fields: Sequence[str], notes: list[str]
) -> Iterator[Chunk]:
    rest = whole_lines(blocks)
    head, _ = next(rest, (b"", 1))
    layout = find_layout(head.decode(errors="replace"), options.delimiter, fields)
    if not layout:
        if _CONTENT.search(head) or any(_CONTENT.search(block) for block, _ in rest):
            raise DataError("has no header in its first lines")
        return
    dialect, first, last = layout
    *top, head = head.split(b"\n", last)
    above, header_lines = top[: first - 1], top[first - 1 :]
    if titles := [line.decode(errors="replace") for line in above if _CONTENT.search(line)]:
        notes.append(f"took line {first} for the header, and skipped {listed(titles[:3])}")
    header = RowReader(dialect).read(b"\n".join([*header_lines, b""]), first)
    if header.broken or not header.cells:
        raise DataError(f"line {first}: the header has a stray quote or carriage return")
    table = Table(header.cells[0], dialect, fields, options.unitless_times, notes)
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
