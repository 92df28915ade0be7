import json
import random
from datetime import UTC, datetime

import pytest
from msgspec.msgpack import encode

from bottomk.records.formats.decoders import Formats
from tests.support.columns import decode, read, table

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
