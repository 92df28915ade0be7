"""What must hold for any bytes as Avro or Protobuf: the kernel reads what the library reads."""

import json
import tempfile
from collections.abc import Sequence
from functools import cache, partial
from io import BytesIO
from pathlib import Path

import fastavro
import numpy as np

from bottomk.records.batch import Records
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.schema_files import FileReader, decode_with_schema, read_each
from bottomk.records.payloads import Payloads
from bottomk_kernels.parsing.schema_steps import READ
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


def reader_of(
    format_name: str, schema: str | bytes, suffix: str, fields: Sequence[str], message: str = ""
) -> FileReader:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "schema" + suffix)
        path.write_bytes(schema.encode() if isinstance(schema, str) else schema)
        return Formats(
            format_name, schema=f"{path}:{message}" if message else str(path)
        ).schema_file(field_paths(*fields))


def compare_with_library(reader: FileReader, values: list[bytes], fields: Sequence[str]) -> int:
    """Returns how many of the values the kernel read by itself."""

    def contents(records: Records) -> object:
        times = {
            field: (column.times or column.texts).tolist()
            for field, column in records.columns.items()
        }
        return table(records), times, records.rejected

    payloads = Payloads.of(values)
    ours = contents(decode_with_schema("", reader, payloads, field_paths(*fields)))
    theirs = contents(read_each("", reader.read, values, field_paths(*fields)))
    assert ours == theirs
    return sum(int(np.sum(part.scanned.verdicts == READ)) for part in reader.scan(payloads))


def avro_bytes(schema: object, datum: object) -> bytes:
    fastavro.schemaless_writer(file := BytesIO(), schema, datum)
    return file.getvalue()


@cache
def _reader(name: str) -> FileReader:
    source = (json.dumps(_AVRO), ".avsc") if name == "avro" else (_PROTO, ".proto")
    return reader_of(name, *source, _FIELDS)


def _check(name: str, data: bytes) -> None:
    compare_with_library(_reader(name), [data], _FIELDS)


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
