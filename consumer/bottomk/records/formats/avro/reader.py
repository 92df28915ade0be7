"""Reads Avro records with fastavro, within a budget where a damaged one could run away."""

from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any

from fastavro import _read_py, schemaless_reader

from bottomk.records.formats.avro.compiler import avro_scanner
from bottomk.records.formats.avro.schemas import ROOT_FIELD, PreparedSchema
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import RegisteredFormat, RegisteredReader
from bottomk.records.formats.steps.scanner import Scanner
from bottomk.records.paths import FieldPath, names_in

_MAX_READS = 2_000_000
_SPARE_READS = 1000


class _Metered(BytesIO):
    """Limits the number of reads. A value takes at most two for each byte, unless it has none."""

    def __init__(self, body: bytes) -> None:
        super().__init__(body)
        self._reads_left = 2 * len(body) + _SPARE_READS
        self.begin_record()

    def begin_record(self) -> None:
        self._floor = max(0, self._reads_left - _MAX_READS)

    def read(self, size: int | None = -1, /) -> bytes:
        self._reads_left -= 1
        if self._reads_left < self._floor:
            raise ValueError("it holds too many values")
        return super().read(size)


class AvroReader:
    """Its methods raise ValueError, with the cause, for bytes that do not fit the schema."""

    def __init__(self, sources: Sources, names: frozenset[str]) -> None:
        try:
            prepared = PreparedSchema(sources, names)
        except Exception as error:
            raise UnusableSchema(
                f"is not an Avro schema that can be read: {error!r:.200}"
            ) from None
        self.is_bytes = prepared.is_bytes
        self._schema, self._unbounded = prepared.schema, prepared.unbounded
        # Deep nesting overflows the C stack in the compiled reader, and raises in the plain one.
        self._parse: Any = _read_py.schemaless_reader if self._unbounded else schemaless_reader

    def read(self, body: bytes) -> Any:
        stream = self._stream(body)
        document = self._next(stream)
        if stream.tell() < len(body):
            raise ValueError("bytes are left over at its end")
        return document

    def scanner(self, fields: Sequence[FieldPath]) -> Scanner:
        root = self._schema["fields"][0]["type"]
        return avro_scanner(root, self._schema["__named_schemas"], fields)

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
        return _Metered(body) if self._unbounded or 2 * len(body) > _MAX_READS else BytesIO(body)

    def _next(self, stream: BytesIO) -> Any:
        try:
            return self._parse(stream, self._schema)[ROOT_FIELD]
        except Exception as error:
            # fastavro has no error of its own for damage: it raises whatever it runs into.
            raise ValueError(_cause(error)) from None


def _registered_reader(sources: Sources, fields: Sequence[FieldPath]) -> RegisteredReader:
    reader = AvroReader(sources, names_in(fields))
    if reader.is_bytes:
        # The serialisers write a schema of bytes bare, without Avro's length.
        return RegisteredReader(bytes, lambda _: None)
    scanner = reader.scanner(fields)
    return RegisteredReader(reader.read, lambda indexes: None if indexes else scanner)


AVRO = RegisteredFormat(
    "avro", _registered_reader, lambda: avro_scanner("null", {}, ()), has_indexes=False
)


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
