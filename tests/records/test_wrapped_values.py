"""Kafka values with junk, a byte-order mark, compression or several documents in them."""

import gzip

import pytest

from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.formats import compression
from bottomk.records.formats.compression import zstd
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import ListedMessages, Message
from tests.support.columns import decode, field_paths, read, table
from tests.support.expressions import Counted

JUNK = [b"NaN", b"-Infinity", b"1e999", b'"\xff"', b'"\\ud83d"', b'"\0\t"', b'{"\xff": ["\xfe"]}']


@pytest.mark.parametrize("junk", JUNK)
def test_junk_in_another_field_costs_nothing(junk):
    value = b'{"x": %s, "a": [{"x": %s, "b": 18446744073709551617}]}' % (junk, junk)
    assert read(Formats(), [value], "a[0].b") == [str(2**64 + 1)]


def test_junk_in_a_wanted_field():
    assert read(Formats(), [b'{"a": NaN}', b'{"a": [NaN, 1]}'], "a") == ["", ["", "1"]]
    value = b'{"a": [{"b": 1}, {"b": "\xff"}]}'
    for options in ({"key": "a.b", "each": "a"}, {"key": "k", "field": "k=whole(a)"}):
        counted = Counted([b"{}", value], **options)
        assert (counted.cells(), list(counted.rejected)) == ({"": 0}, [1])


@pytest.mark.parametrize("format_name", ["json", "connect"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstd.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_wrappings_combine(format_name, compress, encoding):
    value = compress('{"payload": "ø"}\r\n{"payload": 2}{"payload": 3} '.encode(encoding))
    field = "payload" if format_name == "json" else "@value"
    assert read(Formats(format_name), [value], field) == ["ø", "2", "3"]


@pytest.mark.parametrize("slice_bytes", [0, 1 << 20])
def test_each_document_has_its_records_other_parts(monkeypatch, slice_bytes):
    monkeypatch.setattr(compression, "_MAX_SLICE_BYTES", slice_bytes)
    values = [
        gzip.compress(b"1 2"),
        None,
        gzip.compress(b"3")[:-1],
        b'4 "\xff"',
        gzip.compress(b"5"),
    ]
    batch = ListedMessages([Message(value, b"k%d" % row) for row, value in enumerate(values)])
    records = MessageDecoder(Formats(), field_paths("@value", "@key"), timestamps=True).decode(
        batch
    )
    assert records.record_rows.tolist() == records.timestamps_ms.tolist() == [0, 0, 1, 2, 3, 3, 4]
    assert table(records)["@key"] == ["k0", "k0", "k1", "k2", "k3", "k3", "k4"]
    assert (records.tombstones, sorted(records.rejected)) == ([2], [3, 4, 5])
    assert "gzip data is cut short" in records.rejected[3]
    counted = Counted(values)
    assert (counted.cells(), sorted(counted.rejected)) == ({"": 3}, [2, 3])


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_expansion_stops_at_the_size_limit(compress):
    records = decode(Formats(), [compress(b"1".ljust(MAX_RECORD_BYTES + 1), 1), b"2"], "@value")
    assert table(records) == {"@value": ["", "2"]}
    assert "expands past the limit" in records.rejected[0]


def test_keys_that_only_look_wrapped_stay_as_they_are():
    value = gzip.compress(b"abcdefgh" * 2, mtime=0, compresslevel=0)[:32]
    assert len(read(Formats("u64"), [value], "@value")[0]) == 4
    texts = [b"\x1f\x8b\x08", "\ufeffa".encode(), gzip.compress(b"a\nb")]
    assert read(Formats("text"), texts, "@value") == ["\x1f\udc8b\x08", "\ufeffa", ["a", "b"]]
