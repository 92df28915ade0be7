"""Reads Avro records with fastavro, within a budget where a damaged one could run away."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

from fastavro import schemaless_reader, schemaless_writer
from fastavro.schema import fingerprint, to_parsing_canonical_form

from bottomk.errors import BottomkError, ConfigError
from bottomk.records.formats.avro.compiler import avro_scanner
from bottomk.records.formats.avro.schemas import ROOT_FIELD, PreparedSchema, load_schema
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import Reader, SchemaFormat, read_schema_file
from bottomk.records.formats.registry.framing import FINGERPRINT, GUID, ID, Frame
from bottomk.records.formats.steps import Scanner
from bottomk.records.paths import FieldPath

_MAX_READS = 2_000_000
_SPARE_READS = 1000

# Deep nesting overflows the C stack in fastavro's compiled reader, and raises in its plain one.
# That one is private. Without it, nesting is bounded by allowing a record only a few reads.
_plain_reader: Any = None
with suppress(AttributeError, ImportError):
    _plain_reader = import_module("fastavro._read_py").schemaless_reader


class _Metered(BytesIO):
    """Limits the number of reads. A value takes at most two for each byte, unless it has none."""

    def __init__(self, body: bytes, max_reads: int) -> None:
        super().__init__(body)
        self._max_reads = max_reads
        self._reads_left = 2 * len(body) + _SPARE_READS
        self.begin_record()

    def begin_record(self) -> None:
        self._floor = max(0, self._reads_left - self._max_reads)

    def read(self, size: int | None = -1, /) -> bytes:
        self._reads_left -= 1
        if self._reads_left < self._floor:
            raise ValueError("it holds too many values")
        return super().read(size)


class AvroReader:
    """Its methods raise ValueError, with the cause, for bytes that do not fit the schema."""

    def __init__(self, sources: Sources, fields: Sequence[FieldPath], legacy: bool = False) -> None:
        try:
            self._prepared = prepared = PreparedSchema(sources, fields, legacy)
        except BottomkError:
            raise
        except Exception as error:
            raise UnusableSchema(
                f"is not an Avro schema that can be read: {error!r:.200}"
            ) from None
        self._sources, self._fields, self.tags = sources, fields, prepared.tags
        self._parse: Any = (prepared.unbounded and _plain_reader) or schemaless_reader
        is_risky = prepared.unbounded and self._parse is schemaless_reader
        self._max_reads = _SPARE_READS if is_risky else _MAX_READS
        # Confluent's serialisers write a schema of bytes without Avro's length.
        is_bytes = (
            prepared.root["type"] == "bytes"
            if type(prepared.root) is dict
            else prepared.root == "bytes"
        )
        was_read_so = prepared.is_plain_bytes and sources.origin != "file"
        self._lacks_length = was_read_so if legacy else is_bytes and sources.origin != "apicurio"

    def reader(self, frame: Frame) -> Reader:
        if frame.kind == FINGERPRINT and frame.id != self._fingerprint:
            raise ValueError("its fingerprint is that of another schema")
        if self._lacks_length and frame.kind in (ID, GUID):
            return Reader(bytes if self._prepared.is_plain_bytes else self._read_without_length)
        return Reader(self.read, self._scanner)

    @cached_property
    def _scanner(self) -> Scanner:
        return avro_scanner(self._prepared.root, self._prepared.named, self._fields)

    @cached_property
    def _fingerprint(self) -> int:
        canonical = to_parsing_canonical_form(load_schema(self._sources.text))
        return int(fingerprint(canonical, "CRC-64-AVRO"), 16)

    def _read_without_length(self, body: bytes) -> Any:
        schemaless_writer(stream := BytesIO(), "bytes", body)
        return self.read(stream.getvalue())

    def read(self, body: bytes) -> Any:
        stream = self._stream(body)
        document = self._next(stream)
        if stream.tell() < len(body):
            raise ValueError("bytes are left over at its end")
        return document

    def read_block(self, block: bytes, count: int) -> Iterator[Any]:
        """Yields the records of a container file's block, which follow one another unframed."""
        if not 0 <= count <= len(block) + _SPARE_READS:
            raise ValueError("its number of records does not fit its size")
        stream = self._stream(block)
        for _ in range(count):
            if isinstance(stream, _Metered):
                stream.begin_record()
            yield self._next(stream)
        if stream.tell() < len(block):
            raise ValueError("bytes are left over at its end")

    def _stream(self, body: bytes) -> BytesIO:
        is_metered = self._prepared.unbounded or 2 * len(body) > _MAX_READS
        return _Metered(body, self._max_reads) if is_metered else BytesIO(body)

    def _next(self, stream: BytesIO) -> Any:
        try:
            return self._parse(stream, self._prepared.schema)[ROOT_FIELD]
        except Exception as error:
            # fastavro has no error of its own for damage: it raises whatever it runs into.
            raise ValueError(_cause(error)) from None


def _load(location: str) -> Sources:
    content = read_schema_file(Path(location))
    try:
        json.loads(text := content.decode(json.detect_encoding(content)))
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{location} is not JSON, as an Avro schema is: {error}") from None
    return Sources(text, origin="file")


AVRO = SchemaFormat("avro", AvroReader, _load, lambda: avro_scanner("null", {}, ()))


def _cause(error: Exception) -> str:
    match error:
        case EOFError():
            return "it ends too soon"
        case RecursionError():
            return "it is nested too deeply"
        case UnicodeDecodeError():
            return "a string is not UTF-8"
        case ValueError():
            return str(error)
    return "its bytes do not fit the schema"
