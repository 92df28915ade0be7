"""Reads a file of any format, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain

import numpy as np

from bottomk.errors import BottomkError, ConfigError, DataError
from bottomk.records.batch import NOT_TEXT, Records
from bottomk.records.files import detection
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.encodings import marked_encoding, utf8_blocks
from bottomk.records.files.folders import add_folder_fields, folder_values
from bottomk.records.files.json_files import read_json
from bottomk.records.files.lines import Batch, split_lines, whole_lines
from bottomk.records.files.source import ZIP_MARKS, Source, damage_reported, open_source
from bottomk.records.files.tables.csv_files import read_csv
from bottomk.records.formats.plain_formats import decode_u64, paths_in_value, with_paths
from bottomk.records.formats.recognition import advice_for
from bottomk.records.formats.rows.access_log import AccessLog
from bottomk.records.formats.rows.columns import table_records
from bottomk.records.paths import ROOT, FieldPath
from bottomk.sketch.texts import Texts

__all__ = ["Chunk", "FileOptions", "display_name", "read_file"]

_BINARY_FORMATS = ("u64", "parquet", "avro", "protobuf-delimited")
_EXTRAS = {"parquet": ("pyarrow",), "avro": ("fastavro", "cramjam"), "protobuf": ("grpc_tools",)}
Fields = Sequence[FieldPath]


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


def read_file(path: str, options: FileOptions, fields: Fields) -> Iterator[Chunk]:
    """The path "-" is standard input. A chunk may have no rows. Errors name the file."""
    if options.format not in (None, *(formats := detection.TEXT_FORMATS + _BINARY_FORMATS)):
        raise ConfigError(f"a file cannot be read as {options.format}; use {', '.join(formats)}")
    with _errors_naming(path), open_source(path) as source:
        for chunk in _read_any(source, options, fields):
            chunk.bytes_read, chunk.notes = source.bytes_read, tuple(source.notes)
            chunk.file = display_name(path)
            source.notes.clear()
            yield chunk


@contextmanager
def _errors_naming(path: str) -> Iterator[None]:
    try:
        yield
    except BottomkError as error:
        raise type(error)(f"{display_name(path)}: {error}") from None
    except OSError as error:
        raise DataError(f"{display_name(path)}: cannot be read: {error}") from None


def _read_any(source: Source, options: FileOptions, fields: Fields) -> Iterator[Chunk]:
    name, head = source.name.lower(), next(rest := source.blocks(), b"")
    is_packed = name.endswith(".u64") or (options.format == "u64" and not name.endswith(".zip"))
    if is_packed or not head.startswith(ZIP_MARKS):
        yield from _read_one(source, source.name, chain([head], rest), options, fields)
        return
    for member in source.members(chain([head], rest)):
        with _errors_naming(member.name), damage_reported():
            path = f"{source.name}/{member.name}"
            for chunk in _read_one(member, path, member.blocks(), options, fields):
                yield replace(chunk, member=display_name(member.name))


def _read_one(
    source: Source, path: str, rest: Iterator[bytes], options: FileOptions, fields: Fields
) -> Iterator[Chunk]:
    folders, head = folder_values(path), next(rest, b"")
    options = replace(options, folder_fields=folders, map=source.keeping_step(options.map))
    name, other = options.format or detection.format_by_name(path, head), ""
    if name not in _BINARY_FORMATS:
        head, rest = _as_text(source, head, rest, options)
        name = name or detection.format_by_content(head, options, fields)
        other = detection.other_format(head, name)
        if name == "text" and not options.format:
            source.notes += detection.doubts_about_lines(head, options.payloads)
    if options.columns and name != "csv":
        source.warn(f"--columns is ignored, since the file is read as {name}")
    advice = f" ({advice_for(other)})" if other else ""
    try:
        for chunk in _chunks(name, source, head, chain([head], rest), options, fields):
            add_folder_fields(chunk.records, folders, fields)
            for row, cause in chunk.records.rejected.items():
                if name in detection.TEXT_FORMATS and cause.endswith(NOT_TEXT):
                    chunk.records.rejected[row] += "; name the file's encoding with --encoding"
            chunk.format, chunk.likely_format, chunk.folder_fields = name, other, folders
            yield chunk
            # Only an error before the first chunk is likely to come from the wrong format.
            advice = ""
    except (ConfigError, DataError) as error:
        raise type(error)(f"{error}{advice}") from None


def _as_text(
    source: Source, head: bytes, rest: Iterator[bytes], options: FileOptions
) -> tuple[bytes, Iterator[bytes]]:
    detection.refuse_foreign(head)
    if not (options.format or options.encoding or marked_encoding(head)):
        detection.refuse_binary(head)
    texts = utf8_blocks(head, rest, options.encoding, source.notes)
    head = next(texts, b"") + next(texts, b"")
    if not options.format:
        detection.refuse_binary(head)
    return head, texts


def _chunks(
    name: str,
    source: Source,
    head: bytes,
    blocks: Iterable[bytes],
    options: FileOptions,
    fields: Fields,
) -> Iterator[Chunk]:
    if name == "json":
        return read_json(head, blocks, options, fields)
    if name == "csv":
        return read_csv(blocks, options, fields, source.notes)
    if name == "access-log":
        log = AccessLog(fields, options.folder_fields)
        return _read_lines(blocks, options, log.decode_lines)
    if name in ("text", "u64"):
        own = [field for field in fields if field.spelling not in options.folder_fields]
        paths = paths_in_value(own, f"a {name} file", "leave it out, or use another --format")
        if name == "u64":
            return _read_u64(blocks, paths)
        places = {field: (0, path) for field, path in (paths or {ROOT: ROOT}).items()}
        return _read_lines(
            blocks, options, lambda lines: table_records(lines.size, {0: lines}, places, [])
        )
    if not all(map(find_spec, _EXTRAS[extra := name.removesuffix("-delimited")])):
        raise ConfigError(
            f"{extra.title()} needs an extra: run `pip install '.[{extra}]'` in a clone"
        )
    if name == "protobuf-delimited":
        return _read_delimited(blocks, options, fields)
    if name == "avro":
        from bottomk.records.files.tables.avro_files import read_avro

        return read_avro(source, blocks, fields, options)
    from bottomk.records.files.tables.parquet_files import read_parquet

    return read_parquet(source, blocks, fields, options)


def _read_lines(
    blocks: Iterable[bytes], options: FileOptions, decode: Callable[[Texts], Records]
) -> Iterator[Chunk]:
    def chunk_of(batch: Batch) -> Chunk:
        texts, numbers, blank = split_lines(batch)
        return Chunk(decode(texts), numbers, blank, texts)

    return options.map(chunk_of, whole_lines(blocks, options.batch_blocks))


def _read_delimited(
    blocks: Iterable[bytes], options: FileOptions, fields: Fields
) -> Iterator[Chunk]:
    from bottomk.records.formats.protobuf.delimited import DelimitedDecoder

    done = 0
    decoder = DelimitedDecoder(options.schema, fields, options.legacy)
    for records, written in decoder.decode_file(blocks):
        yield Chunk(records, done + 1 + np.arange(records.size), payloads=written)
        done += records.size


def _read_u64(blocks: Iterable[bytes], paths: dict[FieldPath, FieldPath]) -> Iterator[Chunk]:
    """Each block becomes one row, which holds a batch of keys."""
    size = 0
    for block in filter(None, blocks):
        first_key, size = size // 8 + 1, size + len(block)
        if size % 8:
            raise DataError(f"{size:,} bytes are not a whole number of 8-byte keys")
        yield Chunk(with_paths(decode_u64([block]), paths), np.array([first_key]))
