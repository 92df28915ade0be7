import gzip

import pytest

from bottomk.records.formats.recognition import FormatAdvice


def advice(format_name, value, read=100):
    watch = FormatAdvice(format_name)
    watch.add(read, [None, *[value] * 95])
    found = watch.take(100)
    assert watch.take(100) is None
    return found


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (b'{"u":NaN}', "--format json"),
        (gzip.compress(b'{"u":1}'), "--format json"),
        (b'{"schema":null,"payload":1}', "--format connect"),
        (b'\0\0\0\0\x01{"u":1}', "--format json-schema"),
        (b"\0\0\0\0\x01\x54", "--format avro or protobuf, with --registry"),
        (b"\x08\x07\x12\x01a", "--schema FILE"),
        (b"\x81\xa1u\x01", "--format msgpack"),
        (b'::1 - - [05/Jan/2026:10:59:59 +0100] "GET /a,b HTTP/1.1" 200 1', "--format access-log"),
        ("1;Köln".encode(), "--format csv, and --columns"),
        (b"<u>1</u>", "XML"),
        (b"ann\nbob", "--format text"),
    ],
)
def test_the_likely_format_is_named_once(value, remedy):
    assert remedy in advice("int", value)


def test_nothing_is_said_about_the_format_in_use_or_about_a_few_records():
    assert advice("json", b'{"at":"soon"}') is None
    assert advice("avro", b"\0\0\0\0\x01\x54") is None
    assert advice("json", b"1,DK", read=1000) is None
    assert advice("json", b"1,DK", read=96) is None
