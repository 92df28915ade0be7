"""Avro and Protobuf with --schema and no registry."""

import json

import pytest
from fastavro.schema import fingerprint, to_parsing_canonical_form
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from bottomk.errors import ConfigError
from bottomk.records.formats.decoders import Formats
from tests.support.columns import decode, read, table
from tests.support.file_commands import written
from tests.support.serialisers import avro_record, proto_class

EVENT = avro_record("Event", user="long", city="string")
PROTO = """
syntax = "proto3";
package shop;
import "common/actor.proto";
import "confluent/meta.proto";
import "google/protobuf/timestamp.proto";
message Item { string sku = 1; }
message Order {
  common.Actor actor = 1;
  repeated Item items = 2;
  google.protobuf.Timestamp at = 3;
  int32 count = 4 [(confluent.field_meta) = { params: [{key: "connect.type", value: "int16"}] }];
  string note = 5;
}
"""
ORDER = b"\x0a\x02\x08\x07" + b"\x12\x03\x0a\x01a" + b"\x1a\x02\x08\x05" + b"\x2a\x01\xff"


def with_schema(name, path, content):
    return Formats(name, schema=str(written(path, content)))


def test_avro_is_read_bare_as_a_single_object_or_framed(tmp_path):
    formats = with_schema("avro", tmp_path / "e.avsc", json.dumps(EVENT).encode("utf-16"))
    mark = bytes.fromhex(fingerprint(to_parsing_canonical_form(EVENT), "CRC-64-AVRO"))
    body = b"\x54\x02\xff"
    values = [body, b"\xc3\x01" + mark + body, b"\0\0\0\0\x07" + body, b"\0\0"]
    assert read(formats, values, "user") == ["42", "42", "42", "0"]
    others = [b"\xc3\x01" + bytes(8) + body, body + b"\0", b'{"user":1}']
    assert list(decode(formats, others, "user").rejected) == [0, 1, 2]


def test_an_app_may_go_on_with_a_schema_that_has_evolved(tmp_path):
    assert with_schema("avro", tmp_path / "e.avsc", json.dumps(EVENT)).stored == "avro"


def test_a_proto_file_with_imports(tmp_path):
    for folder in "common", "shop":
        (tmp_path / folder).mkdir()
    actor = 'syntax = "proto3"; package common; message Actor { int64 id = 1; }'
    written(tmp_path / "common" / "actor.proto", actor)
    formats = with_schema("protobuf", tmp_path / "shop" / "order.proto", PROTO)
    framed = b"\0\0\0\0\x07" + b"\x02\x02" + ORDER
    records = decode(formats, [ORDER, framed, b'{"a":1}'], "actor.id", "items.sku", "at", "count")
    assert table(records) == {
        "actor.id": ["7", "7", ""],
        "items.sku": [["a"], ["a"], ""],
        "at": ["1970-01-01T00:00:05+00:00"] * 2 + [""],
        "count": ["0", "0", ""],
    }
    assert list(records.rejected) == [2]
    items = Formats("protobuf", schema=f"{formats.schema}:Item")
    assert read(items, [b"\x0a\x01a"], "sku") == ["a"]


def test_a_descriptor_set(tmp_path):
    event, files = proto_class(user="int64"), FileDescriptorSet()
    event.DESCRIPTOR.file.CopyToProto(files.file.add())
    formats = with_schema("protobuf", tmp_path / "e.desc", files.SerializeToString())
    assert read(formats, [event(user=7).SerializeToString()], "user") == ["7"]


@pytest.mark.parametrize(
    ("name", "file", "content", "message"),
    [
        ("avro", "e.avsc", "record Event {}", "is not JSON"),
        ("avro", "e.avsc", '"Nowhere"', "not an Avro schema"),
        ("avro", "e.avsc", "[" * 100_000, "is not JSON"),
        ("protobuf", "e.proto", "message {", "does not compile: .*e.proto:1"),
        ("protobuf", "e.proto", "message A {} message B {}", r"e.proto:NAME; it has A, B"),
        ("protobuf", "e.avsc", "{}", "neither a .proto file nor"),
    ],
    ids=lambda value: value[:16],
)
def test_an_unusable_schema_is_refused_at_the_start(tmp_path, name, file, content, message):
    with pytest.raises(ConfigError, match=message):
        decode(with_schema(name, tmp_path / file, content), [], "user")
