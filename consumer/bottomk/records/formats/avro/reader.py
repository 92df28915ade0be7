"""Avro records, read by fastavro, within a budget where a damaged one could run away."""

from io import BytesIO
from typing import Any

from fastavro import _read_py, schemaless_reader

from bottomk.records.formats.avro.schemas import ROOT_FIELD, Prepared
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import Reader

_MAX_READS = 2_000_000
_SPARE_READS = 1000


class _Metered(BytesIO):
    """A value takes at most two reads for each of its bytes, unless it has no bytes at all."""

    def __init__(self, body: bytes) -> None:
        super().__init__(body)
        self._reads_left = min(2 * len(body) + _SPARE_READS, _MAX_READS)

    def read(self, size: int | None = -1, /) -> bytes:
        self._reads_left -= 1
        if self._reads_left < 0:
            raise ValueError("it holds too many values")
        return super().read(size)


def avro_reader(sources: Sources, names: frozenset[str]) -> Reader:
    try:
        prepared = Prepared(sources, names)
    except Exception as error:
        raise UnusableSchema(f"is not an Avro schema that can be read: {error!r:.200}") from None
    if prepared.is_bytes:
        # The serialisers write these bare, without Avro's length.
        return bytes
    schema, unbounded = prepared.schema, prepared.unbounded
    # Deep nesting overflows the C stack in the compiled reader, and raises in the plain one.
    parse: Any = _read_py.schemaless_reader if unbounded else schemaless_reader

    def read(body: bytes) -> Any:
        stream = _Metered(body) if unbounded or 2 * len(body) > _MAX_READS else BytesIO(body)
        try:
            document = parse(stream, schema)[ROOT_FIELD]
        except Exception as error:
            # fastavro has no error of its own for damage: it raises whatever it runs into.
            raise ValueError(_cause(error)) from None
        if stream.tell() < len(body):
            raise ValueError("bytes are left over at its end")
        return document

    return read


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
