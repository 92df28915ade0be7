import json
import random
import struct
from datetime import UTC, datetime

import pytest
from msgspec import Raw
from msgspec.msgpack import Ext, encode

from bottomk.records.formats import msgpack_format
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.msgpack_format import parse_msgpack, scan_msgpack
from bottomk.records.paths import Pick
from bottomk.records.payloads import Payloads
from tests.support.columns import decode, field_path, field_paths, read, table
from tests.support.damage import damaged

MSGPACK = Formats("msgpack")


def random_value(rng, depth):
    if depth and rng.random() < 0.7:
        items = [random_value(rng, depth - 1) for _ in range(rng.randrange(3))]
        return dict(zip("ab", items, strict=False)) if rng.random() < 0.7 else items
    return rng.choice([None, True, 42, 42.0, 0.1, "42", "é", "", -1, 2**64 - 1])


@pytest.mark.parser
def test_a_document_has_the_keys_of_its_json_form():
    rng, fields = random.Random("msgpack"), ("@value", "a", "a.b", "b.a.a")
    documents = [random_value(rng, 3) for _ in range(500)]
    as_json = decode(Formats(), [json.dumps(each).encode() for each in documents], *fields)
    records = decode(MSGPACK, list(map(encode, documents)), *fields)
    assert (table(records), records.rejected) == (table(as_json), {})


def timestamp(layout, *numbers):
    body = struct.pack(layout, *numbers)
    return Raw(bytes([0xC7, len(body), 0xFF]) + body)


SCALARS = [
    *(None, True, False, 0.1, -0.0, 42.0, 1e300, 1 / 3, 2.0**63, 2.0**60, 1e-9, float("nan")),
    *(sign * 2**bits - less for sign in (1, -1) for bits in (5, 7, 15, 31) for less in (0, 1)),
    *(0, 2**64 - 1, -(2**63), "", "x", "é", 'a"\\\n\0\x7f' * 9, "\0" * 300, '{"a":1}', " [1]"),
    *(b"", b"x", b"\xff", b'{"a":1}', b"\n[1]", Ext(0, b"12345678"), Ext(5, b""), Raw(b"\xa1\xf6")),
    *(Raw(b"\xca" + struct.pack(">f", number)) for number in (0.1, 0.5, -3)),
    *(Raw(b"\xdb\0\0\0\1x"), Raw(b"\xdd\0\0\0\1\1"), Raw(b"\xde\0\2\xa1a\1\xa1a\2")),
    *(Raw(b"\x91" * depth + b"\xa1\xf6") for depth in (14, 15, 16)),
    *(datetime(2026, 1, 5, tzinfo=UTC), datetime(1969, 1, 5, 1, 2, 3, 4000, tzinfo=UTC)),
    *(timestamp(">Q", ns << 34 | 2**33) for ns in (499, 500, 2500, 10**9 - 1, 10**9)),
    *(timestamp(">Iq", 1500, seconds) for seconds in (-1, 2**35 - 1, 1 - 2**35, 2**40)),
    timestamp(">H", 1),
]
NAMES = [*"aaabbbc", "a.b", "a[0]", "é", 'q"', 7, "7", -1, None, 1.5, b"a"]


def any_value(rng, depth):
    if not depth or rng.random() < 0.3:
        return rng.choice(SCALARS if rng.random() < 0.6 else ["x", 1, b"x", b'\n"\xff'])
    items = [any_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    names = NAMES if rng.random() < 0.2 else "abc"
    return {rng.choice(names): item for item in items} if rng.random() < 0.7 else items


def facts(records):
    binary = {field for field, column in records.columns.items() if column.is_binary}
    return table(records), records.rejected, binary


@pytest.mark.parser
@pytest.mark.parametrize(
    "fields",
    [
        ["a"],
        ["@value"],
        ["a.b", "b"],
        ["7", "é", "a.-1", 'q"'],
        ["a[0]", "b[-1].a", "[0]"],
        ["a.[]", "b.[].a"],
        ["a.{}"],
        [field_path("a") + Pick("[c=x]", field_path("c"), b"x") + "b"],
    ],
    ids=str,
)
def test_the_kernels_agree_with_the_library(fields):
    rng, fields = random.Random(str(fields)), field_paths(*fields)
    pieces = [bytes([byte]) for byte in (0, 0x81, 0x91, 0xA1, *range(0xC0, 0xE0), 0xFF)]
    values = [encode(any_value(rng, 3)) for _ in range(1500)]
    values += [damaged(rng, value, pieces) for value in values]
    values += [encode(each) for value in SCALARS for each in (value, {"a": value, "b": 1})]
    # Whether a column is binary, and whether the kernels can give bytes, depends on its batch.
    for batch in values, *(rng.sample(values, 12) for _ in range(150)):
        scanned = scan_msgpack(Payloads.of(batch).texts, fields)
        assert facts(scanned) == facts(parse_msgpack(batch, fields))


def test_usual_records_do_not_reach_the_library(monkeypatch):
    monkeypatch.setattr(msgpack_format, "parse_msgpack", None)
    others = {"raw": b"\xff", "third": 1 / 3, "ø": [{5: Ext(1, b"x")}]}
    wanted = {"u": 'é"', "at": datetime(2026, 1, 5, tzinfo=UTC), 7: [-1, 2.5, True]}
    assert table(decode(MSGPACK, [encode(others | wanted)], "u", "at", "7")) == {
        "u": ['é"'],
        "at": ["2026-01-05T00:00:00+00:00"],
        "7": [["-1", "2.5", "true"]],
    }
    records = decode(
        MSGPACK, [encode({"id": b"\n\0", "ids": [1, b'"'], "u": "b"})], "id", "ids", "u"
    )
    assert table(records) == {"id": ["\n\0"], "ids": [["1", '"']], "u": ["b"]}
    assert [each.is_binary for each in records.columns.values()] == [True, True, False]


def test_what_json_does_not_have():
    value = encode({"at": datetime(2026, 1, 5, tzinfo=UTC), "raw": b"ab", 7: "seven"})
    found = [read(MSGPACK, [value], field) for field in ("at", "raw", "7")]
    assert found == [["2026-01-05T00:00:00+00:00"], ["ab"], ["seven"]]


def test_a_bad_byte_costs_the_record_only_in_a_wanted_field():
    value = encode({"u": 1, "in": [{"city": "K?ln"}]}).replace(b"?", b"\xf6")
    assert read(MSGPACK, [value], "u") == ["1"]
    assert "not UTF-8" in decode(MSGPACK, [value], "in.city").rejected[0]


@pytest.mark.parametrize(
    "value",
    [b'{"u":1}', b"\x81\xa1u", b"\xdd\xff\xff\xff\xff", b"\x91" * 10**6 + b"\0", b"\x81\x80\0"],
    ids=["json", "cut", "false length", "deep", "a map as a key"],
)
def test_damage_rejects_one_record(value):
    records = decode(MSGPACK, [value, encode({"u": 1})], "u")
    assert (table(records), list(records.rejected)) == ({"u": ["", "1"]}, [0])
    assert "MessagePack" in records.rejected[0]
