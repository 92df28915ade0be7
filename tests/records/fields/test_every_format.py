"""Arrays, indexes, `whole` and JSON inside text give the same counts in every format."""

import csv
import json

import fastavro
import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.records.formats.decoders import Formats
from tests.support.expressions import Counted, estimates
from tests.support.file_commands import counts, written
from tests.support.serialisers import (
    Serialisers,
    avro_record,
    connect_envelope,
    proto_classes,
    proto_message,
)

BOOK, TOY = {"sku": "a", "price": 0.1}, {"sku": "b", "price": 20.0}
ORDERS = [
    {"items": [BOOK, TOY], "note": '{"by": "ann"}', "paid": True},
    {"items": [TOY], "note": '{"by": "bob"}', "paid": False},
    {"items": [], "note": "none", "paid": True},
]
COUNTERS = {
    "each": {"each": "items", "key": "note.by", "group_by": "items.sku", "where": "paid == true"},
    "index": {"key": "note.by", "group_by": "items[-1].price", "where": "items[0].sku exists"},
    "whole": {"key": "note", "field": "first=whole(items[0])", "group_by": "first"},
}
EXPECTED = {
    "each": {"a": 1, "b": 1},
    "index": {"20": 2},
    "whole": {'{"price":0.1,"sku":"a"}': 1, '{"price":20,"sku":"b"}': 1, "None": 1},
}
AVRO = avro_record(
    "Order",
    items={"type": "array", "items": avro_record("Item", sku="string", price="float")},
    note="string",
    paid="boolean",
)


def protobuf_writer(serialisers):
    item = proto_message("Item", sku="string", price="float")
    order = proto_message("Order", items="repeated .Item", note="string", paid="bool")
    file = f'name: "order.proto" syntax: "proto3" message_type {order} message_type {item}'
    return serialisers.protobuf(proto_classes(file)("Order"))


WRITERS = {
    "json": lambda _: lambda order: order,
    "connect": lambda _: connect_envelope,
    "msgpack": lambda _: msgspec.msgpack.encode,
    "json-schema": Serialisers.json_schema,
    "avro": lambda serialisers: serialisers.avro(AVRO),
    "protobuf": protobuf_writer,
}


@pytest.mark.parametrize("format_name", WRITERS)
def test_on_a_topic(registry, format_name):
    values = list(map(WRITERS[format_name](Serialisers(registry.url)), ORDERS))
    formats = Formats(format_name, registry={"url": registry.url})
    # One at a time, since a reader converts only the fields that are asked for.
    for name, options in COUNTERS.items():
        assert Counted(values, formats, **options).cells() == EXPECTED[name], name


def write_csv(path):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(ORDERS[0]))
        writer.writeheader()
        writer.writerows(order | {"items": json.dumps(order["items"])} for order in ORDERS)


def write_avro(path):
    with path.open("wb") as file:
        fastavro.writer(file, AVRO, ORDERS)


FILES = {
    "json": lambda path: path.write_text(json.dumps(ORDERS, indent=1)),
    "csv": write_csv,
    "avro": write_avro,
    "parquet": lambda path: pq.write_table(pa.Table.from_pylist(ORDERS), path),
}


@pytest.mark.parametrize("kind", FILES)
def test_in_a_file(tmp_path, kind):
    FILES[kind](path := tmp_path / f"orders.{kind}")
    for name, options in COUNTERS.items():
        lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in options.items())
        config = written(tmp_path / "app.toml", lines)
        assert estimates(counts(path, "--config", config)) == EXPECTED[name], name
