"""Record keys, headers, and the formats that wrap JSON."""

from base64 import b64encode

import pytest

from bottomk.errors import ConfigError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import Message
from bottomk_kernels.parsing import csv_scan
from tests.support.columns import decode, field_paths, read, table
from tests.support.serialisers import Serialisers, avro_record, connect_envelope

CONNECT = Formats("connect", "connect")


def test_metadata_beside_the_value():
    messages = [
        Message(b'{"a": 1}', b"k\n1", [("trace", b"old"), ("trace", b"new")]),
        Message(None, None, [("trace", None)]),
    ]
    records = decode(Formats(), messages, "a", "@key", "@topic", "@header.trace")
    assert table(records) == {
        "a": ["1", ""],
        "@key": ["k\n1", ""],
        "@topic": ["events", "events"],
        "@header.trace": ["new", ""],
    }
    assert records.tombstones == [1]


@pytest.mark.parametrize(("name", "width"), [("long", 8), ("int", 4)])
def test_java_integers_as_record_keys(name, width):
    keys = [(42).to_bytes(width), (-1).to_bytes(width, signed=True), None, b"abc"]
    records = decode(Formats(key=name), [Message(key=key) for key in keys], "@key")
    assert table(records) == {"@key": ["42", "-1", "", ""]}
    assert records.rejected == {3: f"record key: 3 bytes where a big-endian integer takes {width}"}


def test_a_part_that_is_not_read_needs_no_registry():
    assert read(Formats("avro"), [Message(b"\0\0\0\0\1\2", b"42")], "@key") == ["42"]


def test_a_format_without_fields_says_so():
    with pytest.raises(ConfigError, match="use @key, or another --key-format"):
        decode(Formats(), [], "@key.id")


def test_a_record_over_the_size_limit_is_rejected():
    records = decode(Formats("text"), [b"a" * (MAX_RECORD_BYTES + 1), b"b"], "@value")
    assert table(records) == {"@value": ["", "b"]}
    assert "over the limit" in records.rejected[0]


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(("part", "field"), [("value", "a.b"), ("key", "@key.a.b")])
def test_framed_json_needs_no_registry(registry, part, field, in_header):
    write = Serialisers(registry.url, part, in_header).json_schema()
    messages = [write({"a": {"b": 42}}), None, write({"a": {"b": ["x", "y"]}})]
    assert read(Formats("json-schema", "json-schema"), messages, field) == ["42", "", ["x", "y"]]


@pytest.mark.parametrize(
    ("name", "written", "remedy"),
    [
        ("json", "avro", "use --format avro, protobuf or json-schema"),
        ("json", "avro with a header", "use --format avro or protobuf"),
        ("json-schema", "avro", "use --format avro or protobuf"),
        ("json-schema", "json", "use --format json"),
        ("connect", "json", "use --format json"),
        ("connect", "avro", "use --format avro"),
    ],
)
def test_the_wrong_format_names_the_right_option(registry, name, written, remedy):
    for part, field, option in [("value", "a", "--format"), ("key", "@key.a", "--key-format")]:
        writers = Serialisers(registry.url, part, in_header="header" in written)
        message = writers.avro(avro_record("Event", a="int"))({"a": 1})
        if written == "json":
            message = Message(**{part: b'{"a": 1}'})
        rejected = decode(Formats(name, name), [message], field).rejected
        assert remedy.replace("--format", option) in rejected[0]


def test_connect_fields_are_named_as_inside_the_payload():
    payloads = [{"after": {"id": 42}}, {"after": None}, None, {"after": {"id": [1, 2]}}]
    records = decode(CONNECT, [*map(connect_envelope, payloads), None], "after.id", "schema")
    assert table(records) == {"after.id": ["42", "", "", ["1", "2"], ""], "schema": [""] * 5}
    assert records.rejected == {}
    assert records.field_names() == ["after.id", "after"]
    assert read(CONNECT, [Message(key=connect_envelope(42, {"type": "int64"}))], "@key") == ["42"]


def test_connect_decimals_and_dates_are_read_by_their_schema():
    decimal = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    decimal["parameters"] = {"scale": "2"}
    fields = [
        {"field": "id", **decimal},
        {"field": "days", "type": "array", "items": {"name": "org.apache.kafka.connect.data.Date"}},
        {"field": "long", "type": "int64"},
    ]
    payloads = [
        {"id": b64encode((4200).to_bytes(2)).decode(), "days": [20458], "long": 2**70 + 1},
        {"id": 42.50, "days": None},
        {"id": "not base64"},
    ]
    values = [connect_envelope(each, {"type": "struct", "fields": fields}) for each in payloads]
    records = decode(CONNECT, [*values, values[0][:-1]], "id", "days", "long")
    assert table(records) == {
        "id": ["42", "42.5", "", ""],
        "days": [["2026-01-05"], "", "", ""],
        "long": [str(2**70 + 1), "", "", ""],
    }
    assert "does not fit" in records.rejected[2]
    assert "not JSON" in records.rejected[3]


def test_a_kernel_is_compiled_when_its_decoder_is_made(monkeypatch):
    calls, kernel = [], csv_scan.split_rows
    monkeypatch.setattr(csv_scan, "split_rows", lambda *given: calls.append(1) or kernel(*given))
    MessageDecoder(Formats("csv", columns=("u",)), field_paths("u"), False)
    assert calls
