import csv
import io
import random

import pytest

from bottomk.errors import ConfigError, DataError
from bottomk.records.files.chunk import FileOptions
from bottomk.records.files.tables.csv_files import read_csv
from tests.support.columns import field_paths

CLEAN = 'user,city,n\n007,"Oslo, N",1\n"a ""b""","x\ny",2\n'
VALUES = [("007", "Oslo, N"), ('a "b"', "x\ny")]
SAVED = {
    "clean": (CLEAN, 0),
    "crlf": (CLEAN.replace("\n", "\r\n"), 0),
    "semicolons": ('user;city;n\n007;Oslo, N;1,5\n"a ""b""";"x\ny";2,5\n', 0),
    "tabs": ('user\tcity\tn\n007\tOslo, N\t1\n"a ""b"""\t"x\ny"\t2\n', 0),
    "named delimiter": ('sep=^\nuser^city\n007^Oslo, N\n"a ""b"""^"x\ny"\n', 1),
    "spaces after commas": ('user, city, n\n007, "Oslo, N", 1\n"a ""b""", "x\ny", 2\n', 0),
    "header in other case": (CLEAN.replace("user,city", " USER ,City\u00a0"), 0),
    "blank rows": ("\n,,\n" + CLEAN.replace("1\n", "1\n\n , ,\n") + ",,\n", 5),
    "title": ("Users by city\n\n" + CLEAN, 2),
    "padded title": ("Users,,\nExported:,today,\n,,\n" + CLEAN, 3),
    "title as wide as the table": ("Users, cities, and more\n" + CLEAN, 1),
    "title that is a field": ("user\n" + CLEAN, 1),
    "empty columns": ('user,city,,\n007,"Oslo, N",,\n"a ""b""","x\ny"\n', 0),
    "unnamed index": (',user,city\n0,007,"Oslo, N"\n1,"a ""b""","x\ny"\n', 0),
    "joined files": (CLEAN.replace("1\n", "1\nuser,city,n\n"), 1),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_saved(read, form):
    content, skipped = SAVED[form]
    result = read("t.csv", content, "user", "city")
    assert (result.values, result.rejected, result.skipped) == (VALUES, {}, skipped)


def test_a_skipped_title_is_shown(read):
    assert (
        "line 2 for the header, and skipped 'Users'" in read("t.csv", "Users\na,b\n1,2", "a").notes
    )


def test_one_column_is_not_split_on_a_guess(read):
    assert read("t.csv", "url\na|b\nc|d\n", "url").values == [("a|b",), ("c|d",)]


def test_a_bad_row_leaves_its_neighbours_alone(read):
    content = 'a,b\n1,"x\ny"\n2\n3,3\n4,"open\n5,5\n6,"6"\n7,7,7\n8,5" disk\n9,"open\n10,10\n'
    result = read("t.csv", content, "a")
    assert result.rows == {2: ("1",), 5: ("3",), 7: ("5",), 8: ("6",), 10: ("8",), 12: ("10",)}
    assert list(result.rejected) == [4, 6, 9, 11]
    assert result.rejected[9] == "3 cells where the header has 2"
    assert "quote" in result.rejected[6]


@pytest.mark.parametrize(
    ("content", "field", "error", "message"),
    [
        ("user,n\n1,2\n", "usr", ConfigError, "no column 'usr'.*did you mean 'user'"),
        ("role,n\nuser,a\nadmin,b\n", "user", ConfigError, "no column 'user'"),
        ("user n\n1 2\n", "user", ConfigError, "only 'user n'.*give --delimiter"),
        ("user,n\n1,2\n", "@value", ConfigError, "choose one with --key"),
        ("1\n2\n", "@value", ConfigError, "no header.*--format text"),
        ("id,id\n1,2\n", "id", DataError, "columns 1 and 2 are both"),
        ('"id,n\n1,2\n', "id", DataError, "header has a stray quote"),
    ],
)
def test_a_doubtful_column_is_refused(read, content, field, error, message):
    with pytest.raises(error, match=message):
        read("t.csv", content, field)


def rows_of(blocks):
    found = []
    for chunk in read_csv(blocks, FileOptions(delimiter=","), field_paths("a", "b"), []):
        columns = [column.texts.tolist() for column in chunk.records.columns.values()]
        for row, cells in enumerate(zip(chunk.lines.tolist(), *columns, strict=True)):
            found.append((*cells, chunk.records.rejected.get(row)))
    return found


@pytest.mark.parser
def test_a_block_may_end_anywhere():
    rng = random.Random(6)
    pieces = [*'xyz01,"\n é\u00a0\r', "a", "b", "word", "word"]
    cases = []
    for _ in range(150):
        rows = [["".join(rng.choices(pieces, k=rng.randrange(4))) for _ in "ab"] for _ in range(5)]
        file = io.StringIO()
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        csv.writer(file, lineterminator="\n", quoting=quoting).writerows(rows)
        body = file.getvalue()
        if rng.random() < 0.4:
            at = rng.randrange(len(body))
            body = body[:at] + rng.choice(["", '"', ",", "\n"]) + body[at + 1 :]
        cases.append(body.encode())
    for body in cases:
        cut = rng.randrange(len(body))
        assert rows_of([b"a,b\n", b"\n", body[:cut], body[cut:]]) == rows_of(
            [b"a,b\n", b"\n", body]
        )


def test_a_bad_byte_costs_the_row_only_in_a_wanted_cell_also_after_send(read):
    content = "user,city\n1,Århus\n2,Tromsø\n".encode() + b"3,K\xf6ln\n"
    sent = "\n".join(
        ["", *(payload for (payload,) in read("t.csv", content, payloads=True).values)]
    )
    for name, data in ("t.csv", content), ("t.jsonl", sent):
        assert read(name, data, "user").values == [("1",), ("2",), ("3",)]
        assert list(read(name, data, "city").rejected) == [4]
