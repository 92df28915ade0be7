"""The files that have no header or structure to find: lines of text, logs and packed keys."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import Column, Records
from bottomk.records.fields.documents import inside
from bottomk.records.files.chunk import PAYLOAD, Chunk
from bottomk.records.files.encodings import NOT_UTF8, is_utf8
from bottomk.records.files.lines import split_lines, whole_lines
from bottomk.records.formats.plain_formats import decode_u64
from bottomk.records.formats.rows.access_log import decode_access_log
from bottomk.records.paths import ROOT, WHOLE_VALUE, FieldPath


def read_text(blocks: Iterable[bytes], fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    paths = _paths_in_value("text", fields)
    for block, first_line in whole_lines(blocks):
        texts, numbers, blank = split_lines(block, first_line)
        rejected = {}
        if not is_utf8(block):
            rejected = {
                row: NOT_UTF8 for row, text in enumerate(texts.tolist()) if not is_utf8(text)
            }
            texts.ends[list(rejected)] = texts.starts[list(rejected)]
        columns = {field: inside(Column(texts), path) for field, path in paths.items()}
        yield Chunk(Records(texts.size, columns, rejected), numbers, blank)


def read_access_log(blocks: Iterable[bytes], fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    wanted = [field for field in fields if field != PAYLOAD]
    for block, first_line in whole_lines(blocks):
        texts, numbers, blank = split_lines(block, first_line)
        records = decode_access_log(texts.tolist(), wanted)
        if PAYLOAD in fields:
            texts.ends[list(records.rejected)] = texts.starts[list(records.rejected)]
            records.columns[PAYLOAD] = Column(texts)
        yield Chunk(records, numbers, blank)


def read_u64(blocks: Iterable[bytes], fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    """Each block becomes one row, which holds a batch of keys."""
    paths = _paths_in_value("u64", fields)
    size = 0
    for block in blocks:
        first_key, size = size // 8 + 1, size + len(block)
        if size % 8:
            raise DataError(f"{size:,} bytes are not a whole number of 8-byte keys")
        if block:
            keys = decode_u64([block]).columns[ROOT]
            columns = {field: inside(keys, path) for field, path in paths.items()}
            yield Chunk(Records(1, {ROOT: keys, **columns}), np.array([first_key]))


def _paths_in_value(format_name: str, fields: Sequence[FieldPath]) -> dict[FieldPath, FieldPath]:
    paths = {}
    for field in fields:
        rests = [rest for name, rest in field.heads if name in (WHOLE_VALUE, str(PAYLOAD))]
        if not rests:
            raise ConfigError(
                f"a {format_name} file has no fields, so {str(field)!r} cannot be read; "
                "leave it out, or use another --format"
            )
        paths[field] = rests[0]
    return paths
