import json
import zlib
from decimal import Decimal

import pytest

from bottomk.errors import DataError, LimitError
from bottomk.records.files.tables import avro_files
from tests.support.file_commands import avro_container
from tests.support.serialisers import avro_record

ROW = avro_record("Row", id="long", name="string")
ROWS = [{"id": number, "name": f"user {number}"} for number in range(200)]
SYNC = b"sync" * 4


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "bzip2", "xz", "zstandard"])
def test_every_codec(read, codec, monkeypatch):
    monkeypatch.setattr(avro_files, "_CHUNK_RECORDS", 30)
    result = read("part-0", avro_container(ROW, ROWS, codec), "id", "name")
    assert result.rows == {at + 1: (str(at), f"user {at}") for at in range(200)}


def test_a_cut_inside_a_block_is_never_a_short_count(read):
    whole = avro_container(ROW, ROWS[:5])
    for size in range(whole.index(SYNC) + len(SYNC) + 1, len(whole)):
        with pytest.raises(DataError, match="cut short"):
            read("t.avro", whole[:size], "id")


def block(count, data):
    def number(value):
        zigzag = [2 * value >> shift & 0x7F for shift in range(0, 63, 7)]
        return bytes(byte | 0x80 for byte in zigzag) + b"\0"

    return number(count) + number(len(data)) + data + SYNC


@pytest.mark.parametrize(
    ("schema", "codec", "ending", "error", "message"),
    [
        (ROW, "null", block(1, b"\x02\x02a")[:-1] + b"?", DataError, "sync marker"),
        (ROW, "null", block(1, b"\x02\x02a" * 2), DataError, "left over"),
        (ROW, "null", block(2, b"\x02\x02a"), DataError, "ends too soon"),
        ("null", "null", block(2**50, b""), DataError, "number of records"),
        (
            {"type": "array", "items": "null"},
            "null",
            block(1, block(2**50, b"")),
            DataError,
            "many",
        ),
        (ROW, "snappy", block(1, b"\x01\x00a\0\0\0\0"), DataError, "checksum"),
        (ROW, "snappy", block(1, b"\xff\xff\xff\xff\x07" + bytes(9)), LimitError, "larger than"),
        (
            ROW,
            "deflate",
            block(1, zlib.compress(bytes(9999), wbits=-15)),
            LimitError,
            "larger than",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_and_limits(read, monkeypatch, schema, codec, ending, error, message):
    monkeypatch.setattr(avro_files, "_MAX_BLOCK_BYTES", 5000)
    with pytest.raises(error, match=message):
        read("t.avro", avro_container(schema, [], codec) + ending, "id")


def test_a_sent_record_has_the_same_keys(read):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2}
    fields = {"price": price, "share": "float", "huge": "double", "raw": "bytes", "on": "boolean"}
    row = {"price": Decimal(10**25) + Decimal("0.5"), "share": 0.1, "huge": 1e23, "raw": b"ab"}
    content = avro_container(avro_record("Row", **fields), [row | {"on": True}])
    ((payload,),) = read("t.avro", content, payloads=True).values
    assert list(json.loads(payload)) == list(fields)
    assert read("t.jsonl", payload, *fields).values == read("t.avro", content, *fields).values


def test_a_file_for_an_earlier_app_has_that_apps_keys(read):
    schema = avro_record("Event", at={"type": "long", "logicalType": "timestamp-nanos"})
    for legacy, digits in (False, "000001001"), (True, "000001"):
        result = read("e.avro", avro_container(schema, [{"at": 1001}]), "at", legacy=legacy)
        assert result.values == [(f"1970-01-01T00:00:00.{digits}+00:00",)]
