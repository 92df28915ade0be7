"""--csv, --sort and --top."""

import csv
import io
import json
import re

import pytest

from tests.support.file_commands import counts, invoke, written
from tests.support.terminal import Terminal

SIZES = {"DK": 2, "NO": 11, "SE": 3, None: 1}
BY_LAND = ["--key", "user", "--group-by", "land"]


@pytest.fixture
def events(tmp_path):
    def events(sizes):
        rows = [{"user": user, "land": land} for land in sizes for user in range(sizes[land])]
        return written(tmp_path / "events.jsonl", "\n".join(map(json.dumps, rows)))

    return events


def csv_rows(*arguments, **settings):
    result = invoke(*arguments, "--csv", **settings)
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_the_largest_come_first_in_every_form(events, tmp_path):
    path, saved = events(SIZES), tmp_path / "saved.bk"
    records = counts(path, *BY_LAND, "--sort", "--save", saved)
    assert [each["estimate"] for each in records] == [11, 3, 2, 1]
    assert [row["land"] for row in csv_rows("query", "list", saved, "--top", 2)] == ["NO", "SE"]
    table = invoke("query", "union", saved, "--by", "land", "--top", 1).stdout
    assert table.splitlines()[2].split() == table.split()[-3:] == ["NO", "11", "exact"]


def test_counters_and_overlaps_share_one_header_and_each_has_its_own_top(events, tmp_path):
    config = written(
        tmp_path / "app.toml",
        'key = "user"\ncounters.all = {}\ncounters.lands.group_by = "land"\n'
        '[overlaps.both]\na = "lands"\na_group.land = "DK"\nb_group.land = "SE"\n',
    )
    rows = csv_rows("count", events(SIZES), "--config", config, "--top", 1)
    assert [(row["name"], row["land"], row["measure"], row["estimate"]) for row in rows[:3]] == [
        ("all", "", "", "11"),
        ("lands", "NO", "", "11"),
        ("both", "", "intersection", "2"),
    ]
    assert (rows[-2]["measure"], rows[-2]["estimate"]) == ("share_of_a", "1.0")


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+1", "-1+1", "@SUM(A1)", "  =1", "＝1")),
        ("a;=1+1", "a;'=1+1"),
        ("\t=1", r"\t=1"),
        ("a\r\n=1\x1b[2J", r"a\r\n=1\x1b[2J"),
        ("\x9b2J\u200f", r"\x9b2J\u200f"),
        *((text, text) for text in ("-5", "a=b", 'Århus, "C"')),
    ],
)
def test_no_cell_is_a_formula(events, value, cell):
    assert [row["land"] for row in csv_rows("count", events({value: 1}), *BY_LAND)] == [cell]


def test_a_group_field_cannot_take_the_place_of_a_figure(tmp_path):
    path = written(tmp_path / "a.csv", "user,estimate\nann,high\n")
    (row,) = csv_rows("count", path, "--key", "user", "--group-by", "estimate")
    assert (row["group.estimate"], row["estimate"], row["exact"]) == ("high", "1", "true")


@pytest.mark.parametrize("field", ["type", "count", "counter", "window", "group", "v", "a"])
def test_a_group_field_may_be_named_like_a_field_of_the_record(tmp_path, field):
    path = written(tmp_path / "a.csv", f"user,{field}\nann,buy\n")
    assert [
        row[field] for row in csv_rows("count", path, "--key", "user", "--group-by", field)
    ] == ["buy"]


@pytest.mark.parametrize("form", ["--csv", "--json"])
def test_a_terminal_gets_no_control_character(events, form):
    with Terminal("count", events({"a\x1b[2J\x9b\u202ez": 1}), *BY_LAND, form) as terminal:
        assert terminal.exit_code() == 0
        assert re.search(rb"a\\(x|u00)1b\[2J\\(x|u00)9b\\u202ez", terminal.written)


def test_a_file_with_only_a_header_keeps_the_group_columns(tmp_path):
    printed = invoke("count", written(tmp_path / "a.csv", "user,land\n"), *BY_LAND, "--csv").stdout
    assert printed.startswith("name,window_start,window_end,land,estimate,")


def test_a_revised_figure_is_marked_and_decides_the_order(tmp_path):
    days = [("a", 2), ("b", 2), ("a", 3), ("a", 1), ("b", 1), ("c", 1)]
    path = written(tmp_path / "a.csv", "u,t\n" + "".join(f"{u},2025-03-0{d}\n" for u, d in days))
    options = ["--key", "u", "--window", "1d", "--time-field", "t", "--grace", "0s", "--sort"]
    rows = [(row["estimate"], row["revised"]) for row in csv_rows("count", path, *options)]
    assert rows == [("3", "true"), ("2", "false"), ("1", "false")]


def test_a_flag_outranks_a_variable_and_two_flags_are_refused(events):
    assert len(csv_rows("count", events(SIZES), *BY_LAND, env={"BOTTOMK_JSON": "1"})) == 4
    refused = invoke("count", events(SIZES), "--json", "--csv")
    assert (refused.exit_code, "not both" in refused.stderr) == (2, True)
