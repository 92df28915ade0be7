import json
import random
from dataclasses import replace
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import pytest

from bottomk.records.formats.avro import reader
from bottomk.records.formats.decoders import Formats
from bottomk.records.times.clock import Clock
from tests.support.columns import decode, read, table
from tests.support.registry import Registry
from tests.support.serialisers import Serialisers, avro_record

ID = "0F8FAD5B-D9CB-469F-A165-70867728950E"
NOON = datetime(2026, 1, 5, 12, 0, 0, 250_000, UTC)
HUGE_COUNT = b"\xfe" + b"\xff" * 7 + b"\x7f"


@pytest.fixture(scope="module")
def formats(registry):
    return Formats("avro", "avro", {"url": registry.url})


@pytest.fixture(scope="module")
def writers(registry):
    return Serialisers(registry.url)


def frame(registry, schema):
    return b"\0" + registry.register("raw", {"schema": json.dumps(schema)}).to_bytes(4)


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def test_nested_optional_and_repeated_fields(formats, writers):
    write = writers.avro(
        avro_record(
            "Event",
            actor=["null", avro_record("Actor", id=["null", "long", "string"])],
            kind={"type": "enum", "name": "Kind", "symbols": ["VIEW", "BUY"]},
            others={"type": "array", "items": "Actor"},
            labels={"type": "map", "values": "string"},
        )
    )
    events = [
        {"actor": {"id": 42}, "kind": "BUY", "others": [{"id": 1}, {"id": "b"}], "labels": {}},
        {"actor": {"id": "42"}, "kind": "VIEW", "others": [], "labels": {"os": "linux"}},
        {"actor": None, "kind": "VIEW", "others": [{"id": None}], "labels": {"x": "y"}},
    ]
    records = decode(
        formats, [*map(write, events), None], "actor.id", "kind", "others.id", "labels.os"
    )
    assert table(records) == {
        "actor.id": ["42", "42", "", ""],
        "kind": ["BUY", "VIEW", "VIEW", ""],
        "others.id": [["1", "b"], [], [""], ""],
        "labels.os": ["", "linux", "", ""],
    }
    assert (records.rejected, records.tombstones) == ({}, [3])
    assert {"actor.id", "kind", "others.id", "labels.os"} <= set(records.field_names())


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        ("long", -(2**63), str(-(2**63))),
        ("double", 42.0, "42"),
        ("float", 0.1, "0.1"),
        ("boolean", True, "true"),
        ("bytes", b"ab", "ab"),
        (logical("string", "uuid"), ID, ID),
        (logical("fixed", "uuid", name="Id", size=16), UUID(ID).bytes, ID.lower()),
        (logical("bytes", "decimal", precision=9, scale=2), Decimal("-42.00"), "-42"),
        (
            logical("fixed", "decimal", name="D", size=16, precision=38),
            Decimal(10**37 + 1),
            str(10**37 + 1),
        ),
        (logical("int", "date"), date(2026, 1, 5), "2026-01-05"),
        (logical("int", "time-millis"), time(12, 30), "12:30:00"),
        (logical("long", "time-micros"), time(0, 0, 1, 5), "00:00:01.000005"),
        (logical("long", "timestamp-millis"), 2**63 - 1, str(2**63 - 1)),
        (logical("long", "something-new"), 7, "7"),
    ],
)
@pytest.mark.parametrize("optional", [False, True])
def test_a_type_has_the_text_of_its_json_form(formats, writers, kind, value, text, optional):
    write = writers.avro(avro_record("Event", field=["null", kind] if optional else kind))
    assert read(formats, [write({"field": value})], "field") == [text]


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("timestamp-millis", NOON, NOON),
        ("timestamp-micros", NOON, NOON),
        ("timestamp-nanos", int(NOON.timestamp() * 1000) * 10**6, NOON),
        ("timestamp-millis", 1000, datetime(1970, 1, 1, 0, 0, 1, tzinfo=UTC)),
        ("local-timestamp-millis", int(NOON.timestamp() * 1000), NOON.replace(hour=11)),
    ],
)
def test_timestamps_are_event_times(formats, writers, name, value, expected):
    write = writers.avro(avro_record("Event", at=logical("long", name)))
    records = decode(formats, [write({"at": value})], "at")
    times_ms, causes = Clock("at", None, "Europe/Copenhagen").read(records, 2**42)
    assert (times_ms.tolist(), causes) == ([expected.timestamp() * 1000], {})


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(
    ("schema", "datum", "field"),
    [
        ("long", 42, "@key"),
        ("string", "42", "@key"),
        ("bytes", b"42", "@key"),
        (avro_record("Key", id="int"), {"id": 42}, "@key.id"),
    ],
)
def test_record_keys(registry, formats, schema, datum, field, in_header):
    write = Serialisers(registry.url, "key", in_header).avro(schema)
    assert read(formats, [write(datum), b"no key"], field) == ["42", ""]


def test_a_schema_that_evolves_within_a_batch(registry, formats, writers):
    old = writers.avro(avro_record("Event", user="int"))
    newer = avro_record("Event", country="string", user=["null", "string"])
    messages = [
        old({"user": 0}),
        writers.avro(newer)({"country": "DK", "user": "0"}),
        # Starts with a zero byte, as a frame does.
        Serialisers(registry.url, in_header=True).avro(newer)({"country": "", "user": "abcd"}),
        old({"user": 2}),
    ]
    assert table(decode(formats, messages, "user", "country")) == {
        "user": ["0", "0", "abcd", "2"],
        "country": ["", "DK", "", ""],
    }


def test_references_that_share_a_reference(formats, writers):
    user = writers.avro_reference(avro_record("shop.User", born=logical("int", "date")))
    view = writers.avro_reference(avro_record("shop.View", user="shop.User"), user)
    buy = writers.avro_reference(avro_record("shop.Buy", price="int", user="User"), user)
    write = writers.avro(["shop.View", "shop.Buy"], (view, buy))
    messages = [
        write(("shop.View", {"user": {"born": 0}})),
        write(("shop.Buy", {"price": 5, "user": {"born": 1}})),
    ]
    assert table(decode(formats, messages, "user.born", "price")) == {
        "user.born": ["1970-01-01", "1970-01-02"],
        "price": ["", "5"],
    }


def test_a_default_that_does_not_fit_its_type_is_no_obstacle(registry, formats):
    schema = avro_record("Event", user="string")
    schema["fields"][0]["default"] = None
    assert read(formats, [frame(registry, schema) + b"\x02a"], "user") == ["a"]


@pytest.mark.parametrize(
    "kind",
    [
        logical("bytes", "decimal", precision=2, scale=3),
        logical("bytes", "decimal", precision=5, scale=-1),
        logical("bytes", "decimal", precision=5, scale=None),
        logical("bytes", "decimal", precision="5", scale=1),
        logical("bytes", "decimal", precision=-5),
        logical("string", "decimal", precision=2, scale=3),
        logical("fixed", "decimal", name="F", size=2, precision=5),
        logical("fixed", "uuid", name="F", size=2),
        logical("string", "date"),
        logical("bytes", ["decimal"]),
    ],
    ids=str,
)
def test_an_invalid_logical_type_is_read_as_its_underlying_type(registry, formats, kind):
    body = b"ab" if kind["type"] == "fixed" else b"\x04ab"
    message = frame(registry, avro_record("Event", field=kind, user="int")) + body + b"\x02"
    assert [read(formats, [message], field) for field in ("field", "user")] == [["ab"], ["1"]]


def test_a_decimal_with_no_precision_is_still_a_number(registry, formats):
    start = frame(registry, logical("bytes", "decimal", scale=1))
    assert read(formats, [start + b"\x0f"], "@value") == ["1.5"]


def test_a_schema_of_only_bytes_has_no_length_whatever_its_attributes(registry, formats):
    number = frame(registry, logical("bytes", "decimal", precision=9)) + (519).to_bytes(2)
    token = frame(registry, {"type": "bytes", "connect.name": "Token"}) + b"tok"
    assert read(formats, [number, token], "@value") == ["519", "tok"]
    assert read(replace(formats, legacy=True), [number], "@value") == ["7"]


def test_a_big_decimal_has_its_scale_in_the_value(registry, formats):
    start = frame(registry, avro_record("Event", price=logical("bytes", "big-decimal")))
    # 4250 at scale 2, 425 at scale 1, -1 at scale -2, and one that is cut short.
    values = [b"\x08\x04\x10\x9a\x04", b"\x08\x04\x01\xa9\x02", b"\x06\x02\xff\x03", b"\x02\x04"]
    records = decode(formats, [start + value for value in values], "price")
    assert table(records) == {"price": ["42.5", "42.5", "-100", ""]}
    assert list(records.rejected) == [3]
    assert read(replace(formats, legacy=True), [start + values[2]], "price") == ["\x02\udcff\x03"]


@pytest.mark.parametrize(("name", "zone"), [("timestamp", "+00:00"), ("local-timestamp", "")])
def test_nanoseconds_are_kept_except_by_an_earlier_app(formats, writers, caplog, name, zone):
    write = writers.avro(avro_record("Tick", at=logical("long", f"{name}-nanos")))
    ticks = [write({"at": at}) for at in (1000, 1, 1001, -1)]
    seconds = ["1970-01-01T00:00:00"] * 3 + ["1969-12-31T23:59:59"]

    def texts(*fractions):
        return [f"{second}{part}{zone}" for second, part in zip(seconds, fractions, strict=True)]

    assert read(formats, ticks, "at") == texts(".000001", ".000000001", ".000001001", ".999999999")
    legacy = replace(formats, legacy=True)
    assert read(legacy, ticks[:1], "at") == [f"1970-01-01T00:00:00.000001{zone}"]
    assert caplog.messages == []
    assert read(legacy, ticks, "at") == texts(".000001", "", ".000001", ".999999")
    (warning,) = caplog.messages
    assert "reads 'at' as the earlier release" in warning


@pytest.mark.parametrize("field", ["user", "user_id", "who.user_id"])
@pytest.mark.parametrize("by_library", [False, True])
def test_a_renamed_field_is_found_under_either_name(field, by_library):
    old, new = avro_record("Visit", user="string"), avro_record("shop.Call", user_id="string")
    new["aliases"], new["fields"][0]["aliases"] = ["shop.Visit"], ["user"]
    events = [{"user": "ann"}, {"user_id": "bob"}]
    if "." in field:
        old, new = avro_record("Event", who=old), avro_record("Event", who=new)
        events = [{"who": event} for event in events]
    with Registry() as registry:
        formats, writers = (
            Formats("avro", registry={"url": registry.url}),
            Serialisers(registry.url),
        )
        messages = [writers.avro(old)(events[0]), writers.avro(new)(events[1])]
        # No kernel reads a whole record as a field.
        fields = [field, "user", "user_id", *["@value"] * by_library]
        assert table(decode(formats, messages, *dict.fromkeys(fields)))[field] == ["ann", "bob"]
        assert "" in read(replace(formats, legacy=True), messages, field)


def test_an_alias_does_not_hide_a_field_of_that_name(registry, formats):
    schema = avro_record("Event", user="int", buyer="int")
    schema["fields"][1]["aliases"] = ["user"]
    assert read(formats, [frame(registry, schema) + b"\x02\x04"], "user") == ["1"]


def test_nesting_is_bounded_without_the_plain_reader_of_fastavro(registry, formats, monkeypatch):
    monkeypatch.setattr(reader, "_plain_reader", None)
    start = frame(registry, avro_record("Chain", next=["null", "Chain"], user="int"))
    messages = [start + b"\x02" * 5 + b"\0" + b"\x04" * 6, start + b"\x02" * 900_000]
    records = decode(formats, messages, "user")
    assert table(records) == {"user": ["2", ""]}
    assert "too many values" in records.rejected[1]


def array_of(items):
    return {"type": "array", "items": items}


@pytest.mark.parametrize(
    ("kind", "good", "bad", "cause"),
    [
        ("string", b"\x02a", b"\x06a", "ends too soon"),
        ("string", b"\x02a", HUGE_COUNT, "ends too soon"),
        ("string", b"\x02a", b"\x02\xff", "not UTF-8"),
        ("string", b"\x02a", b"\x02ab", "left over"),
        (["null", "int"], b"\0", b"\x08", "do not fit"),
        (array_of("long"), b"\0", HUGE_COUNT + b"\x02", "ends too soon"),
        (array_of("null"), b"\x04\0", HUGE_COUNT, "too many values"),
        (array_of(avro_record("Empty", no="null")), b"\x04\0", HUGE_COUNT, "too many values"),
        (["null", "Event"], b"\x02\x02\0\x02\x02", b"\x02" * 900_000, "nested too deeply"),
        (
            logical("bytes", "decimal", precision=9),
            b"\x02a",
            b"\x80\x80\x40" + b"a" * 2**19,
            "decimal",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_rejects_one_record(registry, formats, kind, good, bad, cause):
    start = frame(registry, avro_record("Event", field=kind, user="int"))
    ending = b"" if cause == "ends too soon" else b"\x02"
    messages = [start + good + b"\x02", start + bad + ending, start + good + b"\x04"]
    records = decode(formats, messages, "user", "field")
    assert table(records)["user"] == ["1", "", "2"]
    assert list(records.rejected) == [1]
    assert cause in records.rejected[1]


@pytest.mark.parser
def test_mutated_records_are_read_or_rejected(formats, writers):
    fields = {
        "at": logical("long", "timestamp-micros"),
        "day": logical("int", "date"),
        "price": logical("bytes", "decimal", precision=9, scale=2),
        "tags": {"type": "map", "values": array_of(["null", "float", "string"])},
    }
    event = {"at": NOON, "day": 5, "price": Decimal(1), "tags": {"a": [None, 1.5, "b"]}}
    whole = writers.avro(avro_record("Event", **fields))(event).value
    chance = random.Random(0)
    places = (chance.randrange(5, len(whole)) for _ in range(5000))
    messages = [
        whole[:at] + chance.randbytes(chance.randrange(3)) + whole[at + 1 :] for at in places
    ]
    records = decode(formats, messages, "at", "day", "price", "tags.a")
    assert 0 < len(records.rejected) < len(messages)
    assert [row for row, at in enumerate(table(records)["at"]) if not at] == sorted(
        records.rejected
    )
