"""Reads a file of any format, a chunk at a time."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import chain

from bottomk.errors import BottomkError, ConfigError, DataError
from bottomk.records.files.chunk import PAYLOAD, Chunk, FileOptions
from bottomk.records.files.detection import (
    format_by_content,
    format_by_name,
    refuse_binary,
    refuse_foreign,
)
from bottomk.records.files.encodings import marked_encoding, utf8_blocks
from bottomk.records.files.json_files import read_json
from bottomk.records.files.plain_files import read_text, read_u64
from bottomk.records.files.storage.source import Source, open_source
from bottomk.records.files.tables.csv_files import read_csv

__all__ = ["PAYLOAD", "Chunk", "FileOptions", "display_name", "read_file"]

_FORMATS = ("json", "text", "u64", "csv", "parquet")


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


def read_file(path: str, options: FileOptions, fields: Sequence[str]) -> Iterator[Chunk]:
    """The path "-" is standard input. A chunk may have no rows. Errors name the file."""
    if options.format not in (None, *_FORMATS):
        raise ConfigError(f"a file cannot be read as {options.format}; use {', '.join(_FORMATS)}")
    try:
        with open_source(path) as source:
            format_name, chunks = _chunks(source, path, options, fields)
            for chunk in chunks:
                notes = tuple(source.notes)
                source.notes.clear()
                yield chunk._replace(bytes_read=source.bytes_read, notes=notes, format=format_name)
    except BottomkError as error:
        raise type(error)(f"{display_name(path)}: {error}") from None
    except OSError as error:
        raise DataError(f"{display_name(path)}: cannot be read: {error}") from None


def _chunks(
    source: Source, path: str, options: FileOptions, fields: Sequence[str]
) -> tuple[str, Iterator[Chunk]]:
    if path.lower().endswith(".u64"):
        # A key can look like any mark.
        source.compression = None
    blocks = source.blocks()
    head = next(blocks, b"")
    name = options.format or format_by_name(path, head)
    if name == "u64":
        return name, read_u64(chain([head], blocks), fields)
    if name == "parquet":
        if not find_spec("pyarrow"):
            raise ConfigError("Parquet needs an extra: run `pip install '.[parquet]'` in a clone")
        from bottomk.records.files.tables.parquet_files import read_parquet

        return name, read_parquet(source, chain([head], blocks), fields)
    refuse_foreign(head)
    if not (options.format or options.encoding or marked_encoding(head)):
        refuse_binary(head)
    texts = utf8_blocks(head, blocks, options.encoding, source.notes)
    head = next(texts, b"") + next(texts, b"")
    if not options.format:
        refuse_binary(head)
    name = name or format_by_content(head, options, fields)
    if name == "json":
        return name, read_json(head, texts, fields)
    if name == "csv":
        return name, read_csv(chain([head], texts), options, fields, source.notes)
    return name, read_text(chain([head], texts), fields)
