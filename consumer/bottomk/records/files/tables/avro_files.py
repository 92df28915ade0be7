"""Avro container files: a header that holds the schema, and then blocks of records.

fastavro's own reader of containers expands a block without limit, so the framing is read here.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from math import inf
from typing import Any, cast

import cramjam
import numpy as np
import orjson
from fastavro import schemaless_reader

from bottomk.errors import DataError, LimitError
from bottomk.json_bytes import json_bytes
from bottomk.records.batch import MAX_RECORD_BYTES, Records
from bottomk.records.fields.documents import field_names, records_of
from bottomk.records.fields.json_text import json_value
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.detection import AVRO_MARK
from bottomk.records.files.source import Source
from bottomk.records.formats.avro.reader import AvroReader
from bottomk.records.formats.compression import BLOCK_BYTES, decompressed
from bottomk.records.formats.logical_types import DEBEZIUM_DATE
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.paths import ROOT, WHOLE, FieldPath
from bottomk.sketch.texts import Texts

_STREAM_CODECS = {"deflate": "deflate", "bzip2": "bzip2", "xz": "xz", "zstandard": "zstd"}
_MAX_BLOCK_BYTES = 4 * MAX_RECORD_BYTES
_SYNC_BYTES, _CHUNK_RECORDS = 16, 10_000


class _Stream:
    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._blocks, self._held = iter(blocks), bytearray()
        # How many more bytes the header may take.
        self.limit: float = MAX_RECORD_BYTES

    def has(self, size: int) -> bool:
        while len(self._held) < size and (block := next(self._blocks, None)) is not None:
            self._held += block
        return len(self._held) >= size

    def read(self, size: int) -> bytes:
        if size < 0:
            raise DataError("the Avro container is damaged: a length is negative")
        _check_size(size)
        if not self.has(size):
            raise DataError("the Avro container is cut short")
        data = bytes(self._held[:size])
        del self._held[:size]
        self.limit -= max(size, 16)
        if self.limit < 0:
            raise LimitError("the Avro header is too large")
        return data

    def value(self, schema: Any) -> Any:
        try:
            return schemaless_reader(cast(Any, self), schema)
        except (OverflowError, UnicodeDecodeError):
            raise DataError("the Avro container is damaged") from None


def read_avro(
    source: Source, blocks: Iterable[bytes], fields: Sequence[FieldPath], options: FileOptions
) -> Iterator[Chunk]:
    stream = _Stream(blocks)
    if not stream.has(len(AVRO_MARK)) or stream.read(len(AVRO_MARK)) != AVRO_MARK:
        raise DataError("is not an Avro container file, which begins with 'Obj'")
    header, sync = stream.value({"type": "map", "values": "bytes"}), stream.read(_SYNC_BYTES)
    schema = header.get("avro.schema", b"").decode(errors="replace")
    codec, stream.limit = header.get("avro.codec", b"null").decode(errors="replace"), inf
    try:
        reader = AvroReader(
            Sources(schema), [ROOT + WHOLE] if options.payloads else fields, options.legacy
        )
    except UnusableSchema as problem:
        raise DataError(f"the schema in its header {problem}") from None
    if options.payloads and f'"{DEBEZIUM_DATE}"' in schema:
        source.warn("its dates are sent as day numbers; read them with --time-format days")
    documents: list[Any] = []
    done = held_bytes = 0
    for number in count(1):
        if not stream.has(1):
            break
        size, stored = stream.value("long"), stream.value("bytes")
        if stream.read(_SYNC_BYTES) != sync:
            raise DataError(f"block {number} is damaged: the sync marker does not follow it")
        block = _expanded(codec, stored)
        source.count_expanded(len(block), "write it again with no codec")
        held_bytes += len(block)
        unread = _documents(reader, block, size, number)
        while part := list(islice(unread, _CHUNK_RECORDS)):
            documents += part
            if len(documents) >= _CHUNK_RECORDS or held_bytes >= BLOCK_BYTES:
                yield _chunk(documents, done, fields, options)
                done, documents, held_bytes = done + len(documents), [], 0
    yield _chunk(documents, done, fields, options)


def _check_size(size: int) -> None:
    if size > _MAX_BLOCK_BYTES:
        raise LimitError(f"an Avro block is larger than the limit of {_MAX_BLOCK_BYTES >> 20} MiB")


def _expanded(codec: str, stored: bytes) -> bytes:
    if codec == "null":
        return stored
    if codec == "snappy":
        return _from_snappy(stored[:-4], int.from_bytes(stored[-4:]))
    if codec not in _STREAM_CODECS:
        raise DataError(f"has the Avro codec {codec!r:.40}, which bottomk does not read")
    block = bytearray()
    for part in decompressed(_STREAM_CODECS[codec], [stored]):
        block += part
        _check_size(len(block))
    return bytes(block)


def _from_snappy(data: bytes, checksum: int) -> bytes:
    library: Any = cramjam
    try:
        _check_size(library.snappy.decompress_raw_len(data))
        block = bytes(library.snappy.decompress_raw(data))
    except library.DecompressionError:
        raise DataError("the snappy data is damaged") from None
    if zlib.crc32(block) != checksum:
        raise DataError("the snappy data is damaged: its checksum is wrong")
    return block


def _documents(reader: AvroReader, block: bytes, size: int, number: int) -> Iterator[Any]:
    try:
        yield from reader.read_block(block, size)
    except ValueError as problem:
        # Records have no lengths, so nothing after a damaged one can be found.
        raise DataError(f"block {number} cannot be read: {problem}") from None


def _chunk(
    documents: list[Any], done: int, fields: Sequence[FieldPath], options: FileOptions
) -> Chunk:
    numbers = np.arange(done + 1, done + 1 + len(documents))
    if not options.payloads:
        return Chunk(records_of(documents, fields), numbers)
    payloads, rejected = [b""] * len(documents), {}
    for row, document in enumerate(documents):
        try:
            payloads[row] = json_bytes(json_value(document))
        except (RecursionError, orjson.JSONEncodeError):
            rejected[row] = "nested too deeply to be sent as JSON"
    records = Records(len(documents), {}, rejected, lambda: field_names(documents))
    return Chunk(records, numbers, payloads=Texts.pack(payloads))
