"""The same CSV gives the same cells, and the same warning, in a file and on a topic."""

import pytest

from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.formats.decoders import Formats
from tests.support.columns import decode, field_paths, table
from tests.support.file_commands import written

SEARCHES = '1\tshoes\n2\t"red shoes\n3\tsocks\n\n4\thats\n5\tscreen 27"\n6\t"a" b'
TABS, ONE = {"delimiter": "\t"}, {"columns": ("c",)}
# The text, any options, the cells of the column c, and what a warning holds.
CASES = {
    "no quoting": (
        *(SEARCHES, TABS | {"quote": ""}),
        *(["shoes", '"red shoes', "socks", "hats", 'screen 27"', '"a" b'], None),
    ),
    "stray quotes": ('1\t"a\n2\tb\n3\tc"', TABS, ["a\n2\tb\n3\tc"], "add --quote none"),
    "stray quotes in one column": ('"a\nb\nc"\nd', ONE, ["a\nb\nc", "d"], "add --quote none"),
    "a line break in a cell": ('1,"a\r\nb"\r\n2,c\r\n', {}, ["a\nb", "c"], None),
    "another quote": ("1,'a,''b'\n2,\"c", {"quote": "'"}, ["a,'b", '"c'], None),
    "spaces after commas": ('1, dk\n2,  "a, b"\n3, se\n4, ', {}, ["dk", "a, b", "se"], None),
    "a space in one cell": ("1, dk,x", {"columns": ("u", "c", "z")}, [" dk"], None),
    "a space in a later row": ("1,dk\n2, dk", {}, ["dk", " dk"], None),
    "a space in the first rows": ("\n1, dk\n2, se\n3,dk", {}, [" dk", " se", "dk"], None),
    "a space in the only cell": (" a\nb", ONE, [" a", "b"], None),
    "a header without spaces": ("u,c\n1, dk", {}, [" dk"], None),
    "a header with spaces": ("u, c, z\n1, dk,x", {"columns": ("u", "c", "z")}, ["dk"], None),
    "a repeated header": ('\n"U","C"\n1,a\nu,c,\n2,b', {}, ["a", "b"], None),
    "the names, but not first": ("1,a\n2,b\nu,c\n3,d", {}, [*"abcd"], "is counted as a row"),
    "a key like the name": ("root\nadmin\nC\nbob", ONE, ["root", "admin", "C", "bob"], "counted"),
    "a header above one column": ("C\nann\nbob", ONE, ["ann", "bob"], None),
    "the letters of the header": ("u,c\nuc,\n,cu", {}, ["cu"], None),
    "blank rows": ("1,a\n , \n\u00a0,\n\n2,b", {}, ["a", "b"], None),
    "a zero byte": ("1,a\0b\n2,c", {}, ["a\0b", "c"], None),
}


@pytest.mark.parametrize("case", CASES)
def test_a_file_and_a_value_agree(case, tmp_path, caplog):
    text, options, expected, warning = CASES[case]
    options, (field,) = {"columns": ("u", "c")} | options, field_paths("c")
    path = str(written(tmp_path / "t.csv", text))
    chunks = list(read_file(path, FileOptions("csv", **options), [field]))
    value = decode(Formats("csv", **options), [text.encode()], "c")
    for batches, warnings in [
        (
            [chunk.records for chunk in chunks],
            [note.text for chunk in chunks for note in chunk.notes if note.is_warning],
        ),
        ([value], caplog.messages),
    ]:
        assert [cell for each in batches for cell in table(each)["c"] if cell] == expected
        assert not any(each.rejected for each in batches)
        assert [warning in each for each in warnings] == [True] * bool(warning), warnings


def test_each_value_decides_about_its_own_spaces():
    records = decode(Formats("csv", columns=("u", "c")), [b"1, a", b"2, b\n3,c", b"4, d"], "u", "c")
    assert table(records) == {"u": [*"1234"], "c": ["a", " b", "c", "d"]}


def test_a_value_that_is_only_the_name_of_the_column(caplog):
    records = decode(Formats("csv", columns=("user",)), [b"user", b"User", b"user", b"bob"], "user")
    assert table(records) == {"user": ["", "User", "", "bob"]}
    skipped, counted = caplog.messages
    assert "'user' is skipped as a header" in skipped
    assert "'User' is counted as a row" in counted


def test_a_header_in_another_order_rejects_its_value():
    records = decode(Formats("csv", columns=("u", "c")), [b"c,u\nDK,1", b"2,SE"], "u")
    assert records.rejected == dict.fromkeys([0, 1], "a header with the columns in another order")


def test_an_earlier_app_keeps_its_reading_and_is_told_once(caplog):
    formats = Formats("csv", columns=("u", "c"), legacy=True)
    records = decode(formats, [b"1, dk", b'2, "se"\nU,c', b"c,u"], "c")
    assert (table(records), records.rejected) == ({"c": [" dk", ' "se"', "", "u"]}, {})
    (warning,) = caplog.messages
    assert "a space follows each delimiter" in warning
