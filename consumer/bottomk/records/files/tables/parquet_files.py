"""Parquet, through pyarrow. Only the wanted columns are read."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain
from threading import Lock
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bottomk.errors import BottomkError, DataError, LimitError
from bottomk.records.batch import MAX_RECORD_BYTES, Records
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.source import (
    FREE_EXPANSION_BYTES,
    MAX_EXPANSION,
    Source,
    expands_too_far,
)
from bottomk.records.files.tables.arrow_values import column_of, objects_of, whole_int96, with_times
from bottomk.records.formats.compression import BLOCK_BYTES
from bottomk.records.formats.rows.columns import find_places
from bottomk.records.paths import ROOT, FieldPath
from bottomk.threads import prefetched

_BATCH_ROWS, _BATCH_BYTES = 1 << 17, 8 << 20
# So much of a row group is read ahead. It covers one of the usual million rows.
_BATCHES_AHEAD = 8


class _Cursor(io.IOBase):
    """A position of its own in a file that threads share. pyarrow moves it with no lock."""

    def __init__(self, file: IO[bytes], size: int, lock: Any) -> None:
        self._file, self._size, self._lock, self._at = file, size, lock, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        with self._lock:
            self._file.seek(self._at)
            data = self._file.read(size)
        self._at += len(data)
        return data


def read_parquet(
    source: Source, blocks: Iterable[bytes], fields: Sequence[FieldPath], options: FileOptions
) -> Iterator[Chunk]:
    try:
        with source.seekable(blocks) as file:
            size = file.seek(0, 2)
            for chunk, share in _read(
                source, partial(_Cursor, file, size, Lock()), fields, options
            ):
                if source.is_seekable:
                    source.bytes_read = int(share * size)
                yield chunk
    except BottomkError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError, TypeError) as error:
        raise DataError(f"cannot be read as Parquet: {str(error).strip()!r}") from None


def _read(
    source: Source, cursor: Callable[[], _Cursor], fields: Sequence[FieldPath], options: FileOptions
) -> Iterator[tuple[Chunk, float]]:
    """Yields each chunk with the share of the rows that has been read so far."""
    whole = pq.ParquetFile(cursor(), arrow_extensions_enabled=True)
    metadata, names = whole.metadata, whole.schema_arrow.names
    places = {} if options.payloads else find_places(fields, names, options.folder_fields)
    wanted = names if options.payloads else list({names[at]: 0 for at, _ in places.values()})
    paths = [path for field in whole.schema_arrow for path in _paths(field)]
    groups = range(metadata.num_row_groups)
    firsts = [0, *accumulate(metadata.row_group(group).num_rows for group in groups)]

    def read_group(group: int) -> Iterator[tuple[Chunk, float]]:
        done = firsts[group]
        for batch, in_us in _batches(cursor(), metadata, group, wanted):
            # As a key, an INT96 time has no zone. As a time, it is in UTC.
            in_utc = {name: whole_int96(batch[name], each, "UTC") for name, each in in_us.items()}
            arrays = {name: whole_int96(batch[name], each, None) for name, each in in_us.items()}
            columns = {}
            for field, (at, path) in places.items():
                columns[field] = column_of(arrays.get(name := names[at], batch[name]), path)
                if name in in_utc:
                    columns[field] = with_times(columns[field], column_of(in_utc[name], path))
            payloads = None
            if options.payloads:
                for name, array in arrays.items():
                    batch = batch.set_column(names.index(name), name, array)
                    source.warn(
                        f"the INT96 times in {name!r} are in UTC, and are sent with no zone; under "
                        f"another --timezone, read them with --field \"at=concat({name}, 'Z')\""
                    )
                payloads = objects_of(batch)
            rows = np.arange(done + 1, done + 1 + len(batch))
            done += len(batch)
            for texts in [payloads] if payloads else [each.texts for each in columns.values()]:
                if (long := np.flatnonzero(texts.lengths > MAX_RECORD_BYTES)).size:
                    limit = f"{MAX_RECORD_BYTES >> 20} MiB"
                    raise LimitError(f"row {rows[long[0]]} is longer than the limit of {limit}")
            records = Records(len(batch), columns, field_names=paths.copy)
            yield Chunk(records, rows, payloads=payloads), done / max(done, metadata.num_rows)

    ahead = 0 if options.payloads else _BATCHES_AHEAD
    return chain.from_iterable(options.map(lambda at: prefetched(read_group(at), ahead), groups))


def _paths(field: Any) -> list[str]:
    kind = field.type
    while pa.types.is_nested(kind) and hasattr(kind, "value_type"):
        kind = kind.value_type
    inner = [path for child in kind for path in _paths(child)] if pa.types.is_struct(kind) else []
    return [f"{field.name}.{path}" for path in inner] or [field.name]


def _batches(
    file: _Cursor, metadata: Any, group: int, wanted: list[str]
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yields each batch, and those of its columns that hold INT96 once more, in microseconds."""
    rows = metadata.row_group(group)
    prefixes = tuple(f"{name}." for name in wanted)
    parts = map(rows.column, range(rows.num_columns))
    parts_read = [part for part in parts if f"{part.path_in_schema}.".startswith(prefixes)]
    size = sum(part.total_uncompressed_size for part in parts_read)
    if expands_too_far(sum(part.total_compressed_size for part in parts_read), size):
        raise LimitError(
            f"row group {group + 1} expands more than {MAX_EXPANSION} times, which is the limit; "
            "write the file with smaller row groups or no compression"
        )
    # A long text that many rows share is stored once, and must not be copied for each of them.
    shared = [
        part.path_in_schema
        for part in parts_read
        if part.physical_type == "BYTE_ARRAY"
        and part.has_dictionary_page
        and part.total_uncompressed_size <= FREE_EXPANSION_BYTES
        and part.path_in_schema in wanted
    ]
    int96 = [f"{part.path_in_schema}." for part in parts_read if part.physical_type == "INT96"]
    twice = [name for name in wanted if any(path.startswith(f"{name}.") for path in int96)]
    reader = partial(
        pq.ParquetFile,
        file,
        metadata=metadata,
        read_dictionary=shared,
        buffer_size=BLOCK_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        arrow_extensions_enabled=True,
    )
    batch_rows = min(_BATCH_ROWS, 1 + _BATCH_BYTES * rows.num_rows // max(size, 1))
    coarse = reader(coerce_int96_timestamp_unit="us") if twice else None
    in_us = coarse and coarse.iter_batches(batch_rows, [group], twice, use_threads=False)
    for batch in reader().iter_batches(batch_rows, [group], wanted, use_threads=False):
        step = 1 + _BATCH_BYTES // max(1, sum(map(_longest_shared, batch.columns)))
        again: Any = in_us and next(in_us)
        for start in range(0, len(batch), step):
            yield batch.slice(start, step), {name: again[name].slice(start, step) for name in twice}


def _longest_shared(array: Any) -> int:
    if not pa.types.is_dictionary(array.type) or not len(array.dictionary):
        return 0
    return int(column_of(array.dictionary, ROOT).texts.lengths.max())
