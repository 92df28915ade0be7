"""Finding a table's header, with and without wanted fields to go by."""

import json
import random

import pytest

from bottomk.errors import DataError

TITLES = [
    *("", "Users\n", "Users by city\n\n", "Users, by city\n", "Exported by,admin\n"),
    *("Report,2026-01-05\n", "Exported:,today\nRows:,3\n\n", "Daily report,Oslo\n\n"),
]


def sent(read, content, **options):
    result = read("t.csv", content, payloads=True, **options)
    return [json.loads(payload) for (payload,) in result.values], result.notes


@pytest.mark.parametrize("title", TITLES)
def test_send_and_count_find_the_same_rows_below_a_title(read, title):
    rng = random.Random(title)
    for _ in range(10):
        rows = [
            (str(rng.randrange(99)), rng.choice(["DK", "SE"])) for _ in range(rng.randint(2, 9))
        ]
        content = f"{title}user,c\n" + "".join(f"{user},{c}\n" for user, c in rows)
        content = content.replace(",", rng.choice(",;\t"))
        assert sent(read, content)[0] == [{"user": user, "c": c} for user, c in rows]
        assert read("t.csv", content, "user").values == [row[:1] for row in rows]


@pytest.mark.parametrize(
    "title", ["Users\n\n", "All users\n", "# Made: today\n# By: ann\n", "Users of the shop\n\n"]
)
def test_a_title_above_one_column_in_joined_files(read, title):
    content = f"{title}user\n1\n2\n3\n4\n5\n6\n7\n8\n" * 2
    assert sent(read, content)[0] == [{"user": user} for user in "12345678" * 2]
    assert read("t.csv", content, "user").values == [(user,) for user in "12345678" * 2]


@pytest.mark.parametrize(
    "content",
    [
        "Name of user,City\nann,Oslo\nbob,Rome\n",
        "User ID,Age\nann,NA\nbob,3\n",
        "a,b\nx,y\n1,z\nq,r\n",
    ],
)
def test_a_first_row_of_text_is_not_taken_for_the_header(read, content):
    rows, notes = sent(read, content)
    assert (",".join(rows[0]), notes) == (content.partition("\n")[0], "")


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("Users,Oslo\nuser,c\n1,DK\n", "may be a title above the header 'user', 'c'"),
        ("Users, Oslo\nuser,c\nann,DK\n", "may be a title above the header 'user', 'c'"),
        ("1,DK\n2,SE\n", "looks like a row of data"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, doubt):
    assert f"{doubt}; if so, name the columns with --columns" in sent(read, content)[1]
    rows, notes = sent(read, content, columns=("user", "c"))
    assert [row["c"] for row in rows] == ["DK", "SE"][: content.count("E") + 1]
    assert "--columns" not in notes


def test_count_says_when_send_would_need_help(read):
    assert "`send` needs --columns" in read("t.csv", "Users,Oslo\nuser,c\n1,DK\n", "user").notes
    assert "took the column 'User' for 'user'" in read("t.csv", "User,c\n1,DK\n", "user").notes


@pytest.mark.parametrize("title", ['User report\n""\n', "# Exported: 2026-01-05\n# Source: shop\n"])
def test_a_title_above_a_column_of_text(read, title):
    assert sent(read, f"{title}user\nann\nbob\n")[0] == [{"user": "ann"}, {"user": "bob"}]


def test_given_columns(read):
    result = read("bare", "1;a,b;x\n2;c;y\n3\n", "u", "c", columns=("u", "", "c"))
    assert result.rows == {1: ("1", "x"), 2: ("2", "y")}
    assert result.rejected == {
        3: "1 cell where --columns names 3; if cells are not separated by ';', give --delimiter"
    }
    assert "looks like a header" in read("t.csv", "id,c\n1,DK\n", "u", columns=("u", "c")).notes


@pytest.mark.parametrize("header", ["", "name\n"])
def test_one_given_column_is_not_split_at_its_commas(read, header):
    result = read("t.csv", f"{header}Lee, Ann\nBob\n", "name", columns=("name",))
    assert (result.values, result.rejected) == ([("Lee, Ann",), ("Bob",)], {})


def test_only_a_title_may_stand_above_the_row_of_the_given_names(read):
    keys = ["root", "admin", "guest", "User", "bob"]
    result = read("t.csv", "\n".join(keys), "user", columns=("user",))
    assert result.values == [(key,) for key in keys]
    assert "line 4: 'User' is counted as a row" in result.notes
    for title in "Exported:,today\n", "Users of the shop\n\n":
        result = read("t.csv", f"{title}User\nann\nbob\n", "user", columns=("user",), delimiter=",")
        assert result.values == [("ann",), ("bob",)]


def test_joined_files_whose_columns_are_in_another_order_are_refused(read):
    with pytest.raises(DataError, match="line 3: a header with the columns in another order"):
        read("t.csv", "u,c\n1,DK\nc,u\nSE,2\n", "u")
