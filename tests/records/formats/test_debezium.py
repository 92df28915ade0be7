"""One Debezium row means the same in Avro, Protobuf and Connect JSON, and keeps its keys."""

import json
from base64 import b64encode

import pytest

from bottomk.records.formats.decoders import Formats
from bottomk.records.times.clock import Clock
from tests.support.columns import decode, read
from tests.support.serialisers import (
    Serialisers,
    avro_record,
    connect_envelope,
    proto_classes,
    proto_message,
)

DECIMAL = "io.debezium.data.VariableScaleDecimal"
# Early in 1970, the size of a number does not tell its unit.
ROW = {"day": 20458, "ms": 5000, "us": 5_000_000, "ns": 5_000_000_000}
TYPES = {"day": "Date", "ms": "Timestamp", "us": "MicroTimestamp", "ns": "NanoTimestamp"}
NAMES = {field: f"io.debezium.time.{name}" for field, name in TYPES.items()}
SUM = {"scale": 2, "value": (-2550).to_bytes(2, signed=True)}
CONNECT_SUM = {
    "type": "struct",
    "name": DECIMAL,
    "field": "sum",
    "fields": [{"type": "int32", "field": "scale"}, {"type": "bytes", "field": "value"}],
}


def as_avro(url):
    times = {field: ["null", {"type": "long", "connect.name": NAMES[field]}] for field in ROW}
    number = avro_record(DECIMAL, scale="int", value="bytes")
    schema = avro_record("Row", other=["null", number], **times, sum=["null", DECIMAL])
    return Serialisers(url).avro(schema)(ROW | {"sum": SUM, "other": None})


def as_protobuf(url):
    option = (
        'options {{ [confluent.field_meta] {{ params {{ key: "connect.name" value: "{}" }} }} }}'
    )
    times = {field: f"int64 {option.format(NAMES[field])}" for field in ROW}
    number = proto_message("VariableScaleDecimal", scale="int32", value="bytes")
    row = proto_message("Row", f"nested_type {number}", **times, sum=".Row.VariableScaleDecimal")
    row_class = proto_classes(f'name: "row.proto" syntax: "proto3" message_type {row}')("Row")
    return Serialisers(url).protobuf(row_class)(ROW | {"sum": SUM})


def as_connect(_url):
    fields = [{"type": "int64", "name": NAMES[field], "field": field} for field in ROW]
    payload = ROW | {"sum": SUM | {"value": b64encode(SUM["value"]).decode()}}
    return connect_envelope(payload, {"type": "struct", "fields": [*fields, CONNECT_SUM]})


WRITERS = {"avro": as_avro, "protobuf": as_protobuf, "connect": as_connect}


@pytest.fixture(params=WRITERS)
def row(request, registry):
    formats = Formats(request.param, registry={"url": registry.url})
    return formats, [WRITERS[request.param](registry.url)]


def test_times_are_the_same(row):
    records, found = decode(*row, *ROW), {}
    for field in ROW:
        clock = Clock(field, None, "Europe/Copenhagen")
        times_ms, causes = clock.read(records, 2**42)
        found[field] = (*times_ms.tolist(), causes, clock.doubt(records, times_ms))
    midnight_ms = 20458 * 86_400_000 - 3_600_000
    assert found == dict.fromkeys(ROW, (5000, {}, None)) | {"day": (midnight_ms, {}, None)}


def test_a_decimal_of_variable_scale_is_a_number(row):
    assert read(*row, "sum") == ["-25.5"]


def test_keys_stay_what_stored_sketches_hold(row):
    day = "2026-01-05" if row[0].value == "connect" else "20458"
    keys = [read(*row, field) for field in ("day", "us", "sum.scale")]
    assert keys == [[day], ["5000000"], ["2"]]


def test_junk_beside_a_connect_decimal_does_not_leave_it_in_base64():
    price = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "field": "price"}
    schema = json.dumps({"type": "struct", "fields": [price | {"parameters": {"scale": "1"}}]})
    values = [
        b'{"schema":%s,"payload":{"price":"Dw==","other":%s}}' % (schema.encode(), junk)
        for junk in (b"1", b"NaN", b'"\xff"', rb'"\ud83d"')
    ]
    assert read(Formats("connect"), values, "price") == ["1.5"] * 4
