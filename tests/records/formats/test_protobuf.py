import random
from base64 import b64encode
from dataclasses import replace

import pytest
from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from bottomk.errors import RegistryUnavailable
from bottomk.records.formats.decoders import Formats
from bottomk.records.times.clock import Clock
from tests.support.columns import decode, read, table
from tests.support.registry import Registry
from tests.support.serialisers import Serialisers, proto_class, proto_classes, proto_message

COMMON = f"""
name: "shop/common.proto" package: "shop" syntax: "proto3"
dependency: "google/protobuf/timestamp.proto"
message_type {proto_message("Actor", id="int64", since=".google.protobuf.Timestamp")}
enum_type {{ name: "Kind" value {{ name: "VIEW" number: 0 }} value {{ name: "BUY" number: 1 }} }}
"""
EVENT = proto_message(
    "Event",
    'oneof_decl { name: "target" } oneof_decl { name: "_age" }',
    "nested_type "
    + proto_message("LabelsEntry", "options { map_entry: true }", key="int32", value="string"),
    "nested_type " + proto_message("Part", name="string"),
    user="uint64",
    name="string",
    paid="bool",
    price="float",
    kind=".shop.Kind",
    actor=".shop.Actor",
    others="repeated .shop.Actor",
    tags="repeated string",
    labels="repeated .shop.Event.LabelsEntry",
    page="string oneof_index: 0",
    item="int32 oneof_index: 0",
    age="int32 oneof_index: 1 proto3_optional: true",
    at=".google.protobuf.Timestamp",
    wrapped=".google.protobuf.Int64Value",
    extra=".google.protobuf.Struct",
    day=".google.type.Date",
    total=".confluent.type.Decimal",
    parent=".shop.Event",
)
EVENTS = f"""
name: "shop/events.proto" package: "shop" syntax: "proto3"
dependency: ["shop/common.proto", "google/protobuf/timestamp.proto", "google/type/date.proto",
    "google/protobuf/wrappers.proto", "google/protobuf/struct.proto",
    "confluent/type/decimal.proto"]
message_type {EVENT}
message_type {proto_message("Second", pad="int32", name="string")}
"""
message_class = proto_classes(COMMON, EVENTS)


@pytest.fixture(scope="module")
def formats(registry):
    return Formats("protobuf", "protobuf", {"url": registry.url})


@pytest.fixture(scope="module")
def write(registry):
    return Serialisers(registry.url).protobuf(message_class("shop.Event"))


@pytest.mark.parametrize(
    ("field", "event", "when_set", "when_unset"),
    [
        ("user", {"user": 2**64 - 1}, str(2**64 - 1), "0"),
        ("name", {"name": "ø"}, "ø", ""),
        ("paid", {"paid": True}, "true", "false"),
        ("price", {"price": 0.1}, "0.1", "0"),
        ("kind", {"kind": 1}, "BUY", "VIEW"),
        ("kind", {"kind": 7}, "7", "VIEW"),
        ("actor.id", {"actor": {}}, "0", ""),
        ("actor", {"actor": {}}, {"an object"}, ""),
        ("others.id", {"others": [{"id": 1}, {"id": -2}]}, ["1", "-2"], []),
        ("tags", {"tags": ["a", "b"]}, ["a", "b"], []),
        ("labels.7", {"labels": {7: "seven", 8: "eight"}}, "seven", ""),
        ("item", {"item": 0}, "0", ""),
        ("item", {"page": "home"}, "", ""),
        ("age", {"age": 0}, "0", ""),
        ("actor.since", {"actor": {"since": {"seconds": 1}}}, "1970-01-01T00:00:01+00:00", ""),
        ("wrapped", {"wrapped": {"value": 0}}, "0", ""),
        ("extra.a.b", {"extra": {"a": {"b": [42, "c", None, True]}}}, ["42", "c", "", "true"], ""),
        ("day", {"day": {"year": 2026, "month": 1, "day": 5}}, "2026-01-05", ""),
        ("total", {"total": {"value": (4250).to_bytes(2), "scale": 2}}, "42.5", ""),
        ("parent.parent.user", {"parent": {"parent": {"user": 3}}}, "3", ""),
    ],
)
def test_fields_set_and_unset(formats, write, field, event, when_set, when_unset):
    assert read(formats, [write(event), write({}), None], field) == [when_set, when_unset, ""]


def test_a_timestamp_is_an_event_time(formats, write):
    records = decode(
        formats, [write({"at": {"seconds": 1_767_614_400, "nanos": 250_000_001}})], "at"
    )
    times_ms, causes = Clock("at", None, "Asia/Tokyo").read(records, 2**42)
    assert (times_ms.tolist(), causes) == ([1_767_614_400_250], {})


def test_the_fields_seen_include_those_that_are_unset(formats, write):
    assert {"user", "actor.id", "at"} <= set(decode(formats, [write({})], "usr").field_names())


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(("part", "field"), [("value", "name"), ("key", "@key.name")])
def test_message_indexes_pick_the_type(registry, formats, part, field, in_header):
    writers = Serialisers(registry.url, part, in_header)
    names = ["shop.Event", "shop.Second", "shop.Event.Part", "shop.Event"]
    messages = [writers.protobuf(message_class(name))({"name": name}) for name in names]
    assert read(formats, messages, field) == names


def test_a_message_of_defaults_has_no_bytes_when_its_schema_is_in_a_header(registry, formats):
    message = Serialisers(registry.url, in_header=True).protobuf(proto_class(user="int64"))({})
    assert message.value == b""
    assert read(formats, [message, b""], "user") == ["0", ""]


def test_a_wrapper_as_the_whole_record_key(registry, formats):
    write = Serialisers(registry.url, "key").protobuf(message_class("google.protobuf.StringValue"))
    assert read(formats, [write({"value": "42"})], "@key") == ["42"]


def test_a_schema_that_evolves_within_a_batch(registry, formats):
    old = Serialisers(registry.url).protobuf(proto_class(user="int32"))
    new = Serialisers(registry.url).protobuf(proto_class(user="int64", visits="int32"))
    messages = [old({"user": 1}), new({"user": 2**40, "visits": 3}), old({"user": 2})]
    assert table(decode(formats, messages, "user", "visits")) == {
        "user": ["1", str(2**40), "2"],
        "visits": ["", "3", ""],
    }


@pytest.mark.parametrize(
    ("kind", "unset"),
    [
        ('int32 default_value: "5"', "5"),
        ('string default_value: "Køge"', "Køge"),
        ('float default_value: "0.1"', "0.1"),
        ("int32", ""),
        ('int32 default_value: "5" oneof_index: 0', ""),
    ],
)
def test_an_unset_proto2_field_has_its_declared_default(registry, formats, kind, unset):
    message = proto_message("Old", 'oneof_decl { name: "one" }' * ("oneof" in kind), user=kind)
    old = proto_classes(f'name: "old.proto" message_type {message}')("Old")
    write = Serialisers(registry.url).protobuf(old)
    messages = [write({}), write({"user": "0" if "string" in kind else 0}), None]
    assert read(formats, messages, "user") == [unset, "0", ""]
    assert read(replace(formats, legacy=True), messages, "user") == ["", "0", ""]


@pytest.mark.parametrize("others", [[], ["extra"]], ids=["kernel", "library"])
def test_nanoseconds_are_kept_except_by_an_earlier_app(formats, write, others):
    ticks = [write({"at": {"seconds": 1, "nanos": at}, "extra": {"a": 1}}) for at in (7, 2000)]
    for legacy, fraction in (False, ".000000007"), (True, ""):
        assert table(decode(replace(formats, legacy=legacy), ticks, "at", *others))["at"] == [
            f"1970-01-01T00:00:01{fraction}+00:00",
            "1970-01-01T00:00:01.000002+00:00",
        ]


def nested(depth):
    body = b""
    for _ in range(depth):
        body = b"\x92\x01" + bytes([len(body) & 0x7F | 0x80, len(body) >> 7]) + body
    return body


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "indexes are damaged"),
        (b"\x01", "indexes are damaged"),
        (b"\x02\x01", "indexes are damaged"),
        (b"\xfe\xff\xff\x7f" + bytes(1000), "indexes are damaged"),
        (b"\xff" * 900_000, "indexes are damaged"),
        (b"\x02\x08", "names no message"),
        (b"\0\x12\xff\xff\xff\xff\x07a", "do not fit"),
        (b"\0" + nested(3000), "do not fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_rejects_one_record(formats, write, body, cause):
    good = write({"user": 1}).value
    records = decode(
        formats, [good, good[:5] + body, good[:5] + b"\0" + nested(5)], "user", "parent.user"
    )
    assert table(records) == {"user": ["1", "", "0"], "parent.user": ["", "", "0"]}
    assert list(records.rejected) == [1]
    assert cause in records.rejected[1]


@pytest.mark.parser
def test_mutated_records_are_read_or_rejected(formats, write):
    event = {
        "at": {"seconds": 2**40, "nanos": 5},
        "labels": {1: "a"},
        "extra": {"a": [1.5, {"b": None}]},
        "total": {"value": b"\1", "scale": 2**30},
        "day": {"year": 1},
    }
    whole = write(event).value
    chance = random.Random(0)
    places = (chance.randrange(5, len(whole)) for _ in range(5000))
    messages = [
        whole[:at] + chance.randbytes(chance.randrange(3)) + whole[at + 1 :] for at in places
    ]
    records = decode(formats, messages, "user", "at", "labels.1", "extra.a", "total", "day")
    assert 0 < len(records.rejected) < len(messages)
    assert not any(table(records)["user"][row] for row in list(records.rejected)[:50])


AS_TEXT = """
syntax = "proto3";
import "common/actor.proto";
import "google/type/money.proto";
message Login { string user = 1; }
message Click {
  map<string, string> labels = 1;
  optional int32 age = 2;
  common.Actor actor = 3;
  google.type.Money total = 4;
  repeated .Click.PrintedEntry printed = 5;
  message PrintedEntry { option map_entry = true; string key = 1; int32 value = 2; }
}
"""
ACTOR = 'syntax = "proto3"; package common; message Actor { int64 id = 1; }'
# As Karapace writes a map into a descriptor.
NO_MAPS = text_format.Parse(
    f"message_type {proto_message('Click', labels='map<string,string>')}", FileDescriptorProto()
)


def as_text(registry, text, **references):
    listed = [{"name": name, "subject": name, "version": 1} for name in references]
    for name, inner in references.items():
        registry.register(name, {"schemaType": "PROTOBUF", "schema": inner})
    schema = {"schemaType": "PROTOBUF", "schema": text, "references": listed}
    return b"\0" + registry.register("events-value", schema).to_bytes(4)


@pytest.mark.parametrize(
    "descriptor",
    [
        None,
        (500, {"error_code": 500}),
        (
            200,
            {"schemaType": "PROTOBUF", "schema": b64encode(NO_MAPS.SerializeToString()).decode()},
        ),
    ],
    ids=["text anyway", "an error", "a broken one"],
)
def test_a_registry_that_gives_no_usable_descriptor(descriptor):
    with Registry() as registry:
        registry.descriptor = descriptor
        start = as_text(registry, AS_TEXT, **{"common/actor.proto": ACTOR}) + b"\x02\x02"
        body = b"\x0a\x06\x0a\x01a\x12\x01b\x10\0\x1a\x02\x08\x07\x22\x05\x0a\x03DKK"
        messages = [start + body + b"\x2a\x05\x0a\x01a\x10\x09", start]
        fields = "labels.a", "age", "actor.id", "total.currency_code", "printed.a"
        records = decode(Formats("protobuf", registry={"url": registry.url}), messages, *fields)
    assert list(table(records).values()) == [[text, ""] for text in ("b", "0", "7", "DKK", "9")]


def test_text_that_cannot_be_compiled_rejects_its_records(registry, formats):
    starts = [as_text(registry, "message {"), as_text(registry, ACTOR, **{"../a.proto": ACTOR})]
    causes = decode(formats, [start + b"\0" for start in starts], "id").rejected
    assert "does not compile" in causes[0]
    assert "no relative path" in causes[1]


def test_a_passing_error_is_an_outage_even_if_the_text_does_not_compile():
    with Registry() as registry:
        registry.descriptor = 500, {"error_code": 500}
        message = as_text(registry, "message {") + b"\0"
        with pytest.raises(RegistryUnavailable):
            decode(Formats("protobuf", registry={"url": registry.url}), [message], "id")


def test_a_bad_byte_costs_the_record_only_in_a_wanted_field(formats, registry):
    write = Serialisers(registry.url).protobuf(proto_class(user="int64", city="string"))
    value = write({"user": 7, "city": "K?ln"}).value.replace(b"K?", b"K\xf6")
    assert read(formats, [value], "user") == ["7"]
    assert "do not fit" in decode(formats, [value], "city").rejected[0]
