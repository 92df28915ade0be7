"""The files that have no fields: a key to a line, and packed keys."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import WHOLE_VALUE, Column, Records
from bottomk.records.files.chunk import PAYLOAD, Chunk
from bottomk.records.files.encodings import NOT_UTF8, is_utf8
from bottomk.records.files.lines import split_lines, whole_lines
from bottomk.records.formats.plain_formats import decode_u64


def read_text(blocks: Iterable[bytes], fields: Sequence[str]) -> Iterator[Chunk]:
    _refuse_fields("text", fields)
    for block, first_line in whole_lines(blocks):
        texts, numbers, blank = split_lines(block, first_line)
        rejected = {}
        if not is_utf8(block):
            rejected = {
                row: NOT_UTF8 for row, text in enumerate(texts.tolist()) if not is_utf8(text)
            }
            texts.ends[list(rejected)] = texts.starts[list(rejected)]
        columns = dict.fromkeys(fields, Column(texts))
        yield Chunk(Records(texts.size, columns, rejected), numbers, blank)


def read_u64(blocks: Iterable[bytes], fields: Sequence[str]) -> Iterator[Chunk]:
    """A block is one row, which holds a batch of keys."""
    _refuse_fields("u64", fields)
    size = 0
    for block in blocks:
        first_key, size = size // 8 + 1, size + len(block)
        if size % 8:
            raise DataError(f"{size:,} bytes are not a whole number of 8-byte keys")
        if block:
            columns = dict.fromkeys(fields, decode_u64([block]).columns[WHOLE_VALUE])
            yield Chunk(Records(1, columns), np.array([first_key]))


def _refuse_fields(format_name: str, fields: Sequence[str]) -> None:
    if named := [field for field in fields if field not in (WHOLE_VALUE, PAYLOAD)]:
        raise ConfigError(
            f"a {format_name} file has no fields, so {named[0]!r} cannot be read; "
            "leave it out, or use another --format"
        )
