"""What must hold for any bytes in a file, a time, or a value that is not plain JSON."""

import bz2
import csv
import io
import lzma
import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.msgpack import encode

from bottomk.counting.plan.options import make_plan
from bottomk.errors import BottomkError
from bottomk.records.batch import Column, Records
from bottomk.records.fields.functions import address_in, ip, ips
from bottomk.records.files.reader import Chunk, FileOptions, read_file
from bottomk.records.files.tables import avro_files  # noqa: F401 (so that it is instrumented)
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.msgpack_format import parse_msgpack, scan_msgpack
from bottomk.records.formats.recognition import likely_format
from bottomk.records.formats.rows.access_log import FIELDS, AccessLog
from bottomk.records.payloads import Payloads
from bottomk.records.times.clock import Clock
from bottomk.records.times.spellings import parse_time
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing import times
from tests.support.columns import decode, field_path, field_paths, table
from tests.support.events import ACCESS_LOG
from tests.support.file_commands import avro_container, zipped
from tests.support.serialisers import avro_record, connect_envelope

_NOW_MS, _HASHER = 1_800_000_000_000, make_plan({}).hasher
_TABLES = [
    b'Users, by city\n\na,b\n1,"x\r\ny"\n\xc3\xa9,2.0\na,b\n',
    b"sep=;\n# Made: today\na;b;\n1;2;\n",
    b'a\n1\n"{""b"":[1]}"\na\n',
    "a\tb\n1\t2\n".encode("utf-16"),
    b'A, b\n1, "x, y"\n\n2,z\na,b\n',
    b"#separator \\x09\n#fields\ta\tb\n#types\tset[addr]\tstring\n1,-\t\\x09\n#close\tx\n",
    b'#Version: 1.0\n#Fields: a b\n- "x y"\n#Fields: b a\n1\t2\n',
]
_TIMES = [
    b"05/Jan/2026:10:59:59 +0100",
    *(b"2026-01-05T10:00:00.5+01:00", b"202601051000", b"1767607200.25", b"46027,4375"),
    *(b"Feb 29 10:00:00", b"[05/Jan/2026:03:30:00 -0700]", b"Mon Jan  5 10:30 PM UTC 2026"),
]
_DECIMAL = {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal", "field": "a"}
_DAY = {"type": "int32", "name": "io.debezium.time.Date", "field": "b"}
_VALUES = [
    b'a,b\n1,"x""\ny"\r\n2,\xff',
    ACCESS_LOG.encode(),
    encode({"a": [1, {"b": "x"}], "b": 1.5, 7: None}),
    connect_envelope(
        {"a": {"scale": 2, "value": "AfQ="}, "b": 5}, {"type": "struct", "fields": [_DECIMAL, _DAY]}
    ).replace(b" ", b""),
]
_ROW = avro_record("Row", a=["null", "string", "Row"], b={"type": "array", "items": "long"})
_CONTAINERS = [
    *(avro_container(_ROW, [{"a": "x", "b": [1]}], codec) for codec in ("null", "snappy", "xz")),
    zipped({"b=1/t.csv": "a\n1\n", "_x": ""}),
    bz2.compress(_TABLES[0]),
    lzma.compress(_TABLES[0]),
]


def _read(name: str, data: bytes, fields: list[Any], options: FileOptions) -> list[Chunk] | None:
    """Returns None if the file is refused with our own error. With no fields, it is for `send`."""
    options = replace(options, payloads=not fields)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(data)
        try:
            chunks = list(read_file(str(path), options, field_paths(*fields)))
        except BottomkError:
            return None
    for chunk in chunks:
        parts = [each.texts for each in chunk.records.columns.values()] or [chunk.payloads]
        assert {each.size for each in [*parts, chunk.lines]} == {chunk.records.size}
    return chunks


def _readable(records: Records, field: str) -> list[Any]:
    return [cell for row, cell in enumerate(table(records)[field]) if row not in records.rejected]


def check_table(data: bytes) -> None:
    """A table is refused or read, and `send` and a topic's value give what `count` reads."""
    for fields in ["a", "b.c"], ["@value"], []:
        _read("t.csv", data, fields, FileOptions())
    options = FileOptions("csv", "utf-8", ",", ("a", "b"))
    counted, sent = (_read("t.csv", data, fields, options) for fields in (["b"], []))
    assert (counted is None) == (sent is None)
    for own, objects in zip(counted or (), sent or (), strict=True):
        payloads = enumerate(objects.payloads.tolist())
        payloads = [each for row, each in payloads if row not in objects.records.rejected]
        assert _readable(decode(Formats(), payloads, "b"), "b") == _readable(own.records, "b")
    # Only a file has titles, and line ends or marks to tidy.
    is_plain = not (
        re.search(rb"[^\n -~]|sep=", data.lower()) or any(c.notes for c in counted or ())
    )
    if counted and is_plain and not any(chunk.records.rejected for chunk in counted):
        value = decode(Formats("csv", columns=("a", "b")), [data], "b")
        cells = [cell for chunk in counted for cell in _readable(chunk.records, "b")]
        assert list(filter(None, _readable(value, "b"))) == list(filter(None, cells))


def check_container(data: bytes) -> None:
    """Any bytes with no telling name are refused or read."""
    for fields in ["a", "b"], []:
        _read("data", data, fields, FileOptions())


def check_time(data: bytes) -> None:
    """Any text gives a time or a cause, and the kernel agrees with Python wherever it reads."""
    texts = Texts.pack([data])
    times_ms, readings = np.zeros((2, 1), np.int64)
    times.parse_times(*texts, times_ms, readings)
    if readings[0] != times.UNKNOWN:
        assert parse_time(data, None) == (times_ms[0], readings[0] == times.LOCAL)
    records = Records(1, {field_path("at"): Column(texts)})
    for time_format in None, "dmy", "excel", "days", "ticks":
        clock = Clock("at", time_format, "Pacific/Apia")
        times_ms, causes = clock.read(records, _NOW_MS)
        assert (times_ms[0] == times.NO_TIME) == bool(causes)
        clock.doubt(records, times_ms)


def check_row_value(data: bytes) -> None:
    """Any value is rejected whole or not at all, and any cell survives being written as CSV."""
    rows = Formats("csv", columns=("a", "b"))
    for formats, fields in [
        (rows, ["a", "b.c"]),
        (Formats("access-log"), FIELDS),
        (Formats("msgpack"), ["a.b", "b", "7"]),
        (Formats("connect"), ["a", "b"]),
    ]:
        records = decode(formats, [data], *fields)
        assert len(records.rejected) in (0, records.size)
        records.field_names()
    likely_format([data])
    cell, file = data.decode(errors="ignore").replace("\r", ""), io.StringIO()
    csv.writer(file).writerow(["1", cell])
    assert table(decode(rows, [file.getvalue().encode()], "b")) == {"b": [cell]}


def check_msgpack(data: bytes) -> None:
    """The kernels read and reject exactly what the library does."""
    values = [b"\1", data, b"\x80"]
    for names in ["b", "7"], ["a.b", "@value"], ["a[0]", "a.[].b"]:
        fields = field_paths(*names)
        scanned = scan_msgpack(Payloads.of(values).texts, fields)
        parsed = parse_msgpack(values, fields)
        assert (table(scanned), scanned.rejected) == (table(parsed), parsed.rejected), fields


def check_log(data: bytes) -> None:
    """The kernel reads and rejects exactly what the pattern does."""
    lines = data.split(b"\n")
    for names in FIELDS, ["ip"]:
        log = AccessLog(field_paths(*names))
        scanned, parsed = log.decode_lines(Texts.pack(lines)), log.parse_lines(lines)
        assert (table(scanned), scanned.rejected) == (table(parsed), parsed.rejected)


def check_address(data: bytes) -> None:
    """The kernel spells an address and a network as Python does."""
    for bits, is_binary in (None, False), (None, True), (len(data) * 7 % 129, False):
        read = partial(address_in, is_binary=is_binary)
        found = ips(Column(Texts.pack([data]), is_binary=is_binary), read, bits, False, _HASHER)
        assert found.texts.tolist() == [ip(data, read, bits)]


TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "table": (check_table, _TABLES),
    "container": (check_container, _CONTAINERS),
    "time": (check_time, _TIMES),
    "row": (check_row_value, _VALUES),
    "msgpack": (check_msgpack, [_VALUES[2], b"\x82\xa1b\xd6\xff\0\0\0\1\x07\xa2\xc3\xa9"]),
    "log": (check_log, [ACCESS_LOG.encode(), b'a:1 b, c - d [t] "A / HTTP/1" - 1 "" "\\"" x']),
    "address": (check_address, [b"192.0.2.1:80", b"[2001:db8::1]:443", b"::ffff:192.0.2.1"]),
}
