"""Reads a file of any format, a chunk at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain

from bottomk.errors import BottomkError, ConfigError, DataError, LimitError
from bottomk.records.files import detection
from bottomk.records.files.chunk import PAYLOAD, Caution, Chunk, FileOptions
from bottomk.records.files.encodings import marked_encoding, utf8_blocks
from bottomk.records.files.folder_fields import with_folder_fields, with_folder_fields_in_payloads
from bottomk.records.files.json_files import read_json
from bottomk.records.files.plain_files import read_access_log, read_text, read_u64
from bottomk.records.files.storage.folders import folder_values
from bottomk.records.files.storage.source import Source, open_source
from bottomk.records.files.storage.zip_archives import ZIP_MARKS, damage_reported, zip_members
from bottomk.records.files.tables.csv_files import read_csv
from bottomk.records.formats.rows import access_log
from bottomk.records.paths import FieldPath

__all__ = ["PAYLOAD", "Caution", "Chunk", "FileOptions", "display_name", "read_file"]

_FORMATS = ("json", "text", "u64", "csv", "access-log", "parquet", "avro")
_EXTRAS = {"parquet": ("pyarrow",), "avro": ("fastavro", "cramjam")}


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


def read_file(path: str, options: FileOptions, fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    """The path "-" is standard input. A chunk may have no rows. Errors name the file."""
    if options.format not in (None, *_FORMATS):
        raise ConfigError(f"a file cannot be read as {options.format}; use {', '.join(_FORMATS)}")
    with _errors_naming(path), open_source(path) as source:
        blocks = _blocks(source, path)
        head = next(blocks, b"")
        name = path.lower()
        is_packed = name.endswith(".u64") or (options.format == "u64" and not name.endswith(".zip"))
        if head.startswith(ZIP_MARKS) and not is_packed:
            chunks = _read_archive(source, path, chain([head], blocks), options, fields)
        else:
            chunks = _read_one(source, path, head, blocks, options, fields)
        for chunk in chunks:
            notes = tuple(source.notes)
            source.notes.clear()
            yield chunk._replace(bytes_read=source.bytes_read, notes=notes)


@contextmanager
def _errors_naming(path: str) -> Iterator[None]:
    try:
        yield
    except BottomkError as error:
        raise type(error)(f"{display_name(path)}: {error}") from None
    except OSError as error:
        raise DataError(f"{display_name(path)}: cannot be read: {error}") from None


def _blocks(source: Source, path: str) -> Iterator[bytes]:
    if path.lower().endswith(".u64"):
        # A key can look like any mark.
        source.compression = None
    return source.blocks()


def _read_archive(
    source: Source,
    path: str,
    blocks: Iterator[bytes],
    options: FileOptions,
    fields: Sequence[FieldPath],
) -> Iterator[Chunk]:
    for name, member in zip_members(source, blocks):
        with _errors_naming(name), damage_reported():
            inner = _blocks(member, name)
            head = next(inner, b"")
            for chunk in _read_one(member, f"{path}/{name}", head, inner, options, fields):
                yield chunk._replace(member=display_name(name))


def _read_one(
    source: Source,
    path: str,
    head: bytes,
    rest: Iterator[bytes],
    options: FileOptions,
    fields: Sequence[FieldPath],
) -> Iterator[Chunk]:
    values = folder_values(path)
    options = replace(options, folder_fields=tuple(values))
    name, advice = options.format or detection.format_by_name(path, head), ""
    if name in ("u64", "parquet", "avro"):
        chunks = _read_binary(name, source, chain([head], rest), options, fields)
    else:
        head, rest = _as_text(source, head, rest, options)
        name = name or detection.format_by_content(head, options, fields)
        if name == "text" and not options.format:
            source.notes += filter(None, [detection.doubt_about_lines(head, PAYLOAD in fields)])
        advice = detection.other_format(head, name)
        chunks = _read_text(name, source, head, rest, options, fields)
    if options.columns and name != "csv":
        source.notes.append(Caution(f"--columns is ignored, since the file is read as {name}"))
    for chunk in _with_advice_in_errors(chunks, advice):
        records = chunk.records
        if values and PAYLOAD not in fields:
            records = with_folder_fields(records, values, fields)
        elif values:
            is_json = name not in ("text", "u64", "access-log")
            if is_json and (extended := with_folder_fields_in_payloads(records, values)):
                records = extended
            else:
                problem = "are not sent, since only a JSON object can hold them"
                source.notes.append(Caution(f"its folders' fields {', '.join(values)} {problem}"))
        yield chunk._replace(records=records, format=name, advice=advice)


def _with_advice_in_errors(chunks: Iterator[Chunk], advice: str) -> Iterator[Chunk]:
    """An error before the first chunk may well come from reading the wrong format."""
    try:
        first = next(chunks, None)
    except BottomkError as error:
        if advice and not isinstance(error, LimitError):
            raise type(error)(f"{error} ({advice})") from None
        raise
    if first:
        yield first
        yield from chunks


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


def _read_text(
    name: str,
    source: Source,
    head: bytes,
    rest: Iterator[bytes],
    options: FileOptions,
    fields: Sequence[FieldPath],
) -> Iterator[Chunk]:
    if name == "json":
        return read_json(head, rest, fields)
    blocks = chain([head], rest)
    if name == "csv":
        return read_csv(blocks, options, fields, source.notes)
    if name == "access-log":
        return read_access_log(blocks, _own_fields(fields, options, access_log.FIELDS))
    return read_text(blocks, _own_fields(fields, options))


def _read_binary(
    name: str,
    source: Source,
    blocks: Iterator[bytes],
    options: FileOptions,
    fields: Sequence[FieldPath],
) -> Iterator[Chunk]:
    if name == "u64":
        return read_u64(blocks, _own_fields(fields, options))
    if not all(map(find_spec, _EXTRAS[name])):
        raise ConfigError(
            f"{name.title()} needs an extra: run `pip install '.[{name}]'` in a clone"
        )
    if name == "avro":
        from bottomk.records.files.tables.avro_files import read_avro

        return read_avro(source, blocks, fields)
    from bottomk.records.files.tables.parquet_files import read_parquet

    return read_parquet(source, blocks, fields, options)


def _own_fields(
    fields: Sequence[FieldPath], options: FileOptions, fixed: Sequence[str] = ()
) -> list[FieldPath]:
    """Leaves out what only the folders give, for a format whose fields are fixed."""
    only_folders = set(options.folder_fields).difference(fixed)
    return [field for field in fields if field.spelling not in only_folders]
