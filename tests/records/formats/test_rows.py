"""CSV and access logs on a topic."""

import csv
import io
import random
from dataclasses import replace

import numpy as np
import pytest

from bottomk.errors import ConfigError
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.rows.access_log import FIELDS, AccessLog
from bottomk.records.formats.rows.csv_format import Dialect, split_rows
from bottomk.sketch.texts import Texts
from tests.support.columns import decode, field_paths, read, table
from tests.support.damage import damaged

CSV, LOG = Formats("csv", columns=("u", "c")), Formats("access-log")
LINE = b'192.0.2.1 - - [05/Jan/2026:10:59:59 +0100] "GET /a HTTP/1.1" 200 12'


@pytest.mark.parser
@pytest.mark.parametrize("delimiter", ",;\t§")
def test_rows_come_back_as_the_csv_module_wrote_them(delimiter):
    rng, values, expected = random.Random(delimiter), [], []
    for _ in range(200):
        cells = ["x" + "".join(rng.choices('ab,;\t§" \né', k=rng.randrange(5))) for _ in range(6)]
        rows, file = [cells[:2], cells[2:4], cells[4:]][: rng.randint(1, 3)], io.StringIO()
        ending = rng.choice(["\n", "\r\n"])
        csv.writer(file, delimiter=delimiter, lineterminator=ending).writerows(rows)
        values.append(file.getvalue().removesuffix(rng.choice(["", ending])).encode())
        expected += rows
    records = decode(Formats("csv", columns=("u", "c"), delimiter=delimiter), values, "u", "c")
    assert records.rejected == {}
    assert list(map(list, zip(*table(records).values(), strict=True))) == expected


def test_a_header_a_blank_row_and_junk_in_another_cell():
    assert read(CSV, [b"U,c\n1,DK\n", b",", b"2,K\xf6ln", b"3,SE,,"], "u") == [
        "",
        "1",
        "",
        "2",
        "3",
    ]
    assert read(CSV, [b'1,"{""id"":7}"'], "c.id") == ["7"]
    assert read(Formats("csv", columns=("u",)), [b'"a,b"'], "@value") == ["a,b"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (
            b"1;DK",
            "1 cell where --columns names 2; if cells are not separated by ',', give --delimiter",
        ),
        (b"1,DK,x", "3 cells"),
        (b'1,"DK', "a quote"),
        (b"1,DK\n2", "1 cell"),
        (b"\xf6,DK", "not UTF-8"),
        (b"1,a\n" * 1_000_002, "more than 1,000,000 lines"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_row_rejects_its_whole_record(value, cause):
    records = decode(CSV, [value, b"9,SE"], "u")
    assert list(records.rejected) == list(range(records.size - 1))
    assert cause in records.rejected[0]


@pytest.mark.parametrize(
    ("formats", "field", "message"),
    [
        (Formats("csv"), "u", "add --columns"),
        (CSV, "@value", "has the columns 'u', 'c'; choose one with --key"),
        (LOG, "referrer", "did you mean 'referer'"),
    ],
)
def test_a_field_that_cannot_exist_is_refused_at_the_start(formats, field, message):
    with pytest.raises(ConfigError, match=message):
        decode(formats, [], field)


def test_what_changes_the_meaning_of_a_row_is_stored():
    others = [Formats("csv", columns=("c", "u")), Formats("csv", columns=("u", "c"), delimiter=";")]
    assert len({each.stored for each in [CSV, *others]}) == 3
    assert CSV.stored == "csv with columns u,c between ','"
    assert replace(CSV, quote="").stored == f"{CSV.stored}, with --quote none"
    assert Formats("json", columns=("u",), delimiter=";").stored == "json"


@pytest.mark.parser
def test_log_lines_come_back_as_a_server_wrote_them():
    rng = random.Random("logs")

    def text():
        return "x" + "".join(rng.choices('ab/"\\ [é-', k=rng.randrange(6))) + "y"

    def escaped(cell):
        special = {34: '\\"', 92: "\\\\"} if rng.random() < 0.5 else {34: "\\x22", 92: "\\x5C"}
        return "".join(special.get(b, chr(b) if b < 128 else f"\\x{b:02x}") for b in cell.encode())

    lines, expected = [], []
    for _ in range(300):
        ip, user = rng.choice(["192.0.2.1", "2001:db8::1"]), rng.choice(["", "ann", "Ann Lee"])
        time, size, path = "05/Jan/2026:10:59:59 +0100", rng.choice(["", "12"]), text()
        line = f'{ip} - {user or "-"} [{time}] "GET {escaped(path)} HTTP/1.1" 200 {size or "-"}'
        referer = agent = ""
        if rng.random() < 0.7:
            referer, agent, more = text(), text(), rng.choice(["", ' "-" 0.003'])
            line += f' "{escaped(referer)}" "{escaped(agent)}"{more}'
        lines.append(line.encode())
        expected.append((ip, user, time, "GET", path, "200", size, referer, agent, ""))
    values = [b"\r\n".join(lines[:100]), *lines[100:]]
    assert list(zip(*table(decode(LOG, values, *FIELDS)).values(), strict=True)) == expected


@pytest.mark.parser
@pytest.mark.parametrize("fields", [FIELDS, ["ip"], ["user", "vhost"], ["path"], ["agent.[]"]])
def test_the_log_kernel_agrees_with_the_pattern(fields):
    rng, log = random.Random(str(fields)), AccessLog(field_paths(*fields))
    parts = [
        [b"", b"", b"", b"a.b ", b"a:80 ", b"1.2 ", b"1.2:80 ", b"[::1]:80 ", b"- "],
        [b"1.2", b"::1", b"1.2, 3.4,5", b"-"],
        [b" - -", b" - -", b" - ann", b" id ann", b" - A L", b' - ""'],
        [b" [t 1] "],
        [b'"GET /a HTTP/1.1"', b'"GET /a b"', b'"GET HTTP/1"', b'"-"', b'"- -"', rb'"A \"\\"'],
        [b" 200 12", b" - -"],
        [b"", b' "-" "b c"', b' "" "%s" "x"' % (b"b" * 70), b" 0.1", b"\r"],
    ]
    pieces = [bytes([byte]) for byte in b'    \t\r\0\x7f\xff"\\[]-,:.1aA'] + ["é".encode()]
    lines = [damaged(rng, b"".join(map(rng.choice, parts)), pieces) for _ in range(8000)]
    scanned, parsed = log.decode_lines(Texts.pack(lines)), log.parse_lines(lines)
    assert (table(scanned), scanned.rejected) == (table(parsed), parsed.rejected)


def test_usual_log_lines_do_not_reach_the_pattern(monkeypatch):
    monkeypatch.setattr(AccessLog, "parse_lines", None)
    hosted = b"shop.example:443 192.0.2.9, " + LINE + rb' "-" "say \"hi\"" 0.003'
    records = decode(LOG, [LINE + b"\n", b" \n\n", b"\n%s\r\n\r\n%s" % (hosted, LINE), b""], "ip")
    assert table(records) == {"ip": ["192.0.2.1", "", "192.0.2.9", "192.0.2.1", ""]}
    assert records.record_rows.tolist() == [0, 1, 2, 2, 3]


def test_a_request_that_is_none_still_has_its_address():
    values = [LINE.replace(b"GET /a HTTP/1.1", junk) for junk in (b"-", rb"\x16\x03 \x01", b"\xff")]
    assert table(decode(LOG, values, "ip", "path")) == {"ip": ["192.0.2.1"] * 3, "path": [""] * 3}


@pytest.mark.parametrize(
    ("start", "vhost", "ip", "user"),
    [
        ("shop.example:443 192.0.2.1 - -", "shop.example", "192.0.2.1", ""),
        ("shop.example 2001:db8::1 - Ann Lee", "shop.example", "2001:db8::1", "Ann Lee"),
        ("10.0.0.5:80 192.0.2.1 - ann", "10.0.0.5", "192.0.2.1", "ann"),
        ("[::1]:80 ::1 - -", "[::1]", "::1", ""),
        ("192.0.2.1, 10.0.0.1,10.0.0.2 - -", "", "192.0.2.1", ""),
        ("_ 192.0.2.1, 10.0.0.1 - ann", "_", "192.0.2.1", "ann"),
        ("client.example - Ann Lee", "", "client.example", "Ann Lee"),
        ("client.example ident -", "", "client.example", ""),
    ],
)
def test_a_virtual_host_and_forwarded_addresses(start, vhost, ip, user):
    line = LINE.replace(b"192.0.2.1 - -", start.encode())
    found = table(decode(LOG, [line], "vhost", "ip", "user"))
    assert found == {"vhost": [vhost], "ip": [ip], "user": [user]}


@pytest.mark.parametrize(
    "line",
    [
        b"10.0.0.1 " + LINE,
        b"nginx: " + LINE,
        LINE.replace(b" - - ", b" ident Ann Lee "),
        LINE[:-8],
        LINE + b' "-" "cut',
        b"a " * 10**6,
    ],
    ids=["two addresses", "prefix", "one more column", "cut", "cut agent", "long"],
)
def test_another_layout_is_rejected_rather_than_misread(line):
    assert "not a line of an access log" in decode(LOG, [line], "ip").rejected[0]


@pytest.mark.parser
def test_copying_by_strides_splits_as_reading_each_byte_does():
    draw, every_byte = random.Random(3), np.ones(256, np.bool_)
    plain, odd = [",", ",", "\n", "a", "user" * 3, "x" * 40], list('""\r \té\0')
    for _ in range(600):
        pieces = plain * draw.choice([1, 10]) + odd
        text = "".join(draw.choices(pieces, k=draw.randrange(80))).encode()
        dialect = Dialect(draw.choice(",,,\t é"), draw.choice(['"', ""]), draw.randrange(3))
        wanted = np.array([draw.random() < 0.6 for _ in range(3)])
        given = Texts.pack([text, text[::-1]]), 2 * text.count(b"\n") + 2, dialect, wanted
        quick, slow = split_rows(*given), split_rows(*given, in_headers=every_byte)
        facts = [name for name in quick.rows.dtype.names if name != "weight"]
        assert quick.rows[facts].tolist() == slow.rows[facts].tolist()
        assert quick.cells.tolist() == slow.cells.tolist()
