"""Avro and Protobuf with --schema and no registry."""

import gzip
import json
import zlib
from dataclasses import replace
from itertools import repeat

import pytest
from fastavro.schema import fingerprint, to_parsing_canonical_form
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from bottomk.errors import ConfigError, DataError
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.protobuf.delimited import DelimitedDecoder
from tests.support.columns import decode, field_paths, read, table
from tests.support.file_commands import written
from tests.support.serialisers import avro_record, proto_class, proto_classes, proto_message

EVENT = avro_record("Event", user="long", city="string")
PROTO = """
syntax = "proto3";
package shop;
import "common/actor.proto";
import "confluent/meta.proto";
import "google/protobuf/timestamp.proto";
import "google/type/interval.proto";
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


GLUE = b"\3\0" + bytes(range(16))
ZLIB_GLUE = b"\3\5" + bytes(range(16))


def test_the_frames_of_glue_and_apicurio(tmp_path):
    formats, body = with_schema("avro", tmp_path / "e.avsc", json.dumps(EVENT)), b"\x54\x02a"
    packed = ZLIB_GLUE + zlib.compress(body)
    values = [GLUE + body, packed, b"\0" + (300).to_bytes(8) + body, None]
    assert read(formats, values, "user") == ["42", "42", "42", ""]
    assert read(formats, [body, *values], "user") == ["42", "42", "42", "42", ""]
    too_large = ZLIB_GLUE + zlib.compress(bytes(17 << 20), 1)
    causes = decode(formats, [packed[:-1], too_large], "user").rejected
    assert ["zlib data" in cause for cause in causes.values()] == [True, True]


def test_json_behind_the_frames_of_glue_and_apicurio():
    body = b'{"user":42}'
    values = [GLUE + body, ZLIB_GLUE + zlib.compress(body), b"\0" + (7).to_bytes(8) + body]
    assert read(Formats("json-schema"), [*values, bytes(5) + body], "user") == ["42"] * 4
    assert list(decode(Formats("json-schema"), [GLUE + body * 2], "user").rejected) == [0]


def test_avro_that_is_valid_with_and_without_a_frame_goes_with_its_topic(tmp_path, caplog):
    schema = avro_record("Event", a="int", b="int", c="int", d="int", user="string")
    formats = with_schema("avro", tmp_path / "e.avsc", json.dumps(schema))
    # Read bare, the id is the length of a string that takes all the rest.
    either = b"\0\0\0\0\x0c" + b"\x02\x02\x02\x02\x02x"
    assert read(formats, [either, either[:-2] + b"\x04xy"], "user") == ["x", "xy"]
    assert read(formats, [either, b"\0\0\0\0\x02y"], "user") == ["\x02" * 5 + "x", "y"]
    assert caplog.messages == []
    assert read(replace(formats, legacy=True), [either], "user") == ["\x02" * 5 + "x"]
    assert "earlier release" in caplog.text


@pytest.mark.parametrize("frame", [b"\0" * 8 + b"\x12", b"\3\0" + b"\0" * 6 + b"\x24" + b"a" * 9])
def test_an_earlier_app_sees_no_newer_frame_in_a_bare_record(tmp_path, frame):
    schema = avro_record("Event", **dict.fromkeys("abcdefgh", "int"), user="string")
    formats = with_schema("avro", tmp_path / "e.avsc", json.dumps(schema))
    either = frame + b"\x02" * 8 + b"\0"
    assert read(formats, [either], "user") == [""]
    assert read(replace(formats, legacy=True), [either], "user") == [either[9:].decode()]


def test_avro_of_only_bytes_has_a_length_unless_confluent_framed_it(tmp_path):
    formats = with_schema("avro", tmp_path / "e.avsc", '{"type": "bytes", "connect.version": 1}')
    assert (
        read(formats, [b"\0\0\0\0\x07tok", GLUE + b"\x06tok", b"\x06tok"], "@value") == ["tok"] * 3
    )


@pytest.fixture(scope="module")
def two_messages(tmp_path_factory):
    login, click = (
        proto_message("Login", user="string"),
        proto_message("Click", page="string", user="string"),
    )
    files = FileDescriptorSet()
    text = f'name: "e.proto" syntax: "proto3" message_type {login} message_type {click}'
    proto_classes(text)("Click").DESCRIPTOR.file.CopyToProto(files.file.add())
    return written(tmp_path_factory.mktemp("schema") / "e.desc", files.SerializeToString())


CLICK = b"\x0a\x01/\x12\x02u1"


@pytest.mark.parametrize(
    ("message", "legacy", "frame", "user", "warns"),
    [
        ("Click", False, b"\0\0\0\0\x07\0", "u1", True),
        ("Click", False, b"\0\0\0\0\x07\x02\x08", "u1", True),
        ("Click", False, b"\0\0\0\0\x07\x02\x02", "u1", False),
        ("Click", False, bytes(5) + b"\x02\x02", "u1", False),
        ("Click", True, b"\0\0\0\0\x07\0", "/", True),
        ("*", False, b"\0\0\0\0\x07\0", "/", False),
        # Glue numbers the messages in the order of their names.
        ("*", False, GLUE + b"\0", "u1", False),
        ("*", False, GLUE + b"\1", "/", False),
        ("*", False, b"\0" + (7).to_bytes(8) + b"\x07\x0a\x05Click", "u1", False),
    ],
)
def test_which_message_a_framed_record_is(
    two_messages, caplog, message, legacy, frame, user, warns
):
    formats = Formats("protobuf", schema=f"{two_messages}:{message}", legacy=legacy)
    assert read(formats, [frame + CLICK] * 2, "user") == [user] * 2
    assert caplog.text.count("have the index of") == warns


def test_compressed_protobuf_from_glue(two_messages):
    values = [ZLIB_GLUE + zlib.compress(number + CLICK) for number in (b"\0", b"\1")]
    assert read(Formats("protobuf", schema=f"{two_messages}:*"), values, "user") == ["u1", "/"]


@pytest.mark.parser
def test_delimited_messages_are_each_an_event(two_messages):
    formats = Formats("protobuf-delimited", schema=f"{two_messages}:Click")
    one, long = b"\x07" + CLICK, b"\xcb\x01\x12\xc8\x01" + b"x" * 200
    values = [one + b"\0" + long, None, one, one + one[:-1], one + b"\x01\xff", b"\xff" * 11]
    records = decode(formats, values, "user")
    assert records.record_rows.tolist() == [0, 0, 0, 1, 2, 3, 3, 4, 4, 5]
    assert table(records)["user"][:5] == ["u1", "", "x" * 200, "", "u1"]
    assert (sorted(records.rejected), records.tombstones) == ([5, 6, 7, 8, 9], [3])
    assert "behind their lengths" in records.rejected[6]
    with pytest.raises(ConfigError, match="needs --schema"):
        decode(Formats("protobuf-delimited"), [], "user")


@pytest.mark.parser
def test_a_file_of_delimited_messages(two_messages, tmp_path):
    decoder = DelimitedDecoder(f"{two_messages}:Click", field_paths("user"))
    messages = [b"\x07" + CLICK, b"\0", b"\x01\xff", b"\x04\x12\x02u2"]
    whole = b"".join(messages)
    for cut in range(len(whole)):
        batches = list(decoder.decode_file([whole[:cut], whole[cut:]]))
        assert [user for each, _ in batches for user in table(each)["user"]] == ["u1", "", "", "u2"]
        assert [message for _, each in batches for message in each.tolist()] == messages
        assert sum(len(each.rejected) for each, _ in batches) == 1
    with pytest.raises(DataError, match="cut short"):
        list(decoder.decode_file([whole[:-1]]))
    with pytest.raises(DataError, match="a message of over"):
        list(decoder.decode_file(repeat(b"\xff" * (1 << 20))))
    path = written(tmp_path / "clicks.gz", gzip.compress(whole))
    options = FileOptions("protobuf-delimited", schema=f"{two_messages}:Click")
    (chunk,) = read_file(str(path), options, field_paths("user"))
    assert [chunk.place(row) for row in chunk.records.rejected] == ["row 3"]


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
