"""What must hold for any bytes as Avro or Protobuf: the kernel reads what the library reads."""

import json
import tempfile
from collections.abc import Sequence
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fastavro

from bottomk.records.batch import Records
from bottomk.records.formats.avro.reader import AVRO
from bottomk.records.formats.protobuf.reader import PROTOBUF
from bottomk.records.formats.registry.decoder import Reader, SchemaDecoder, SchemaFormat
from bottomk.records.formats.registry.framing import Frame
from bottomk.records.payloads import ListedMessages
from tests.support.columns import field_paths, table
from tests.support.serialisers import avro_record

_AVRO = avro_record(
    "Row",
    a=["null", "string", "double", "Row"],
    b={"type": "array", "items": avro_record("Item", c="long")},
    d={"type": "map", "values": {"type": "long", "logicalType": "timestamp-millis"}},
)
_PROTO = """
syntax = "proto3";
message Row { oneof one { string a = 1; Row e = 2; } repeated Row b = 3; sint64 c = 4;
              map<string, float> d = 5; repeated int32 f = 300; }
"""
_FIELDS = ["a", "b.c", "d.x", "f"]


class Decoders:
    """A decoder as it is, and one that has no kernel."""

    def __init__(self, format: SchemaFormat, location: str, fields: Sequence[str]) -> None:
        self.library_reads, self._format = 0, format
        formats = [format._replace(prepare=partial(self._prepare, each)) for each in (True, False)]
        self.both = [
            SchemaDecoder(each, location, "value", field_paths(*fields)) for each in formats
        ]
        for decoder in self.both:
            # So that what a value is read as does not depend on those before it.
            decoder._bare_first = True

    def _prepare(self, has_kernel: bool, *arguments: Any) -> Any:
        schema = self._format.prepare(*arguments)

        def reader(frame: Frame) -> Reader:
            read, scanner, _ = schema.reader(frame)

            def counting(body: bytes) -> Any:
                self.library_reads += has_kernel
                return read(body)

            return Reader(counting, scanner if has_kernel else None)

        return SimpleNamespace(tags={}, reader=reader)


def reader_of(
    format_name: str, schema: str | bytes, suffix: str, fields: Sequence[str], message: str = ""
) -> Decoders:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "schema" + suffix)
        path.write_bytes(schema.encode() if isinstance(schema, str) else schema)
        location = f"{path}:{message}" if message else str(path)
        return Decoders(AVRO if format_name == "avro" else PROTOBUF, location, fields)


def compare_with_library(decoders: Decoders, values: list[bytes]) -> int:
    """Returns how many of the values the kernel read by itself."""

    def contents(records: Records) -> object:
        times = {
            field: (column.times or column.texts).tolist()
            for field, column in records.columns.items()
        }
        return table(records), times, records.rejected

    decoders.library_reads, messages = 0, ListedMessages(values)
    ours, theirs = (contents(each.decode(messages.values(), messages)) for each in decoders.both)
    assert ours == theirs
    return len(values) - decoders.library_reads


def avro_bytes(schema: object, datum: object) -> bytes:
    fastavro.schemaless_writer(file := BytesIO(), schema, datum)
    return file.getvalue()


@cache
def _reader(name: str) -> Decoders:
    source = (json.dumps(_AVRO), ".avsc") if name == "avro" else (_PROTO, ".proto")
    return reader_of(name, *source, _FIELDS)


def _check(name: str, data: bytes) -> None:
    compare_with_library(_reader(name), [data])


TARGETS = {
    "avro": (
        partial(_check, "avro"),
        [avro_bytes(_AVRO, {"a": a, "b": [{"c": 1}], "d": {"x": 5}}) for a in (None, "é", 1.5)],
    ),
    "protobuf": (
        partial(_check, "protobuf"),
        [b"\x0a\x01a\x1a\x02\x20\x03\x2a\x08\x0a\x01x\x15\0\0\xc0\x3f\xe2\x12\x02\x01\x02"],
    ),
}
