"""Every form of every answer says when it is short, open or still filling."""

import csv
import json
from dataclasses import replace

import pytest

import bottomk
from bottomk.cli.files.saved import save_counter_states
from bottomk.cli.options.sources import Sources
from bottomk.counting.query.sources import Stored
from tests.support.file_commands import invoke
from tests.support.local_app import LocalApp, ms
from tests.support.queries import query, source_of

DAILY = {"key": "user", "group_by": "land", "window": "1d", "time_field": "day", "grace": "0s"}
SINCE = "2025-12-02T12:00:00Z"
QUESTIONS = [
    ["list"],
    ["union"],
    ["union", "--every", "1d", "--over", "2d"],
    ["overlap", "--b-group", "land=DK"],
    ["sets", "x", "--set", "x"],
    ["sets", "x", "--set", "x", "--share-of", "x"],
    ["retention"],
    ["funnel", "--step", "a", "--step", "b"],
    ["frequency", "--windows"],
]


def counted(**options):
    app = LocalApp(DAILY | {"keep_events": 2} | options)
    days = [(day, user) for day in (2, 3, 4, 5) for user in range(day)]
    app.send(*({"user": user, "land": "DK", "day": f"2025-12-0{day}"} for day, user in days))
    app.tick()
    return app


@pytest.fixture
def asked(monkeypatch):
    """Makes the command line read a state of the test's own."""

    def read(app, **changes):
        states = {"distinct": replace(source_of(app).counter_states()["distinct"], **changes)}
        monkeypatch.setattr(Sources, "main", lambda _: Stored.of("app", states))
        return states["distinct"]

    return read


def printed(*arguments):
    result = invoke("query", *arguments, "--app-id", "app")
    assert result.exit_code == 0, result.stderr
    return result.stdout.splitlines()


@pytest.mark.parametrize("question", QUESTIONS, ids=" ".join)
@pytest.mark.parametrize("cause", ["since_ms", "started_ms"])
def test_an_answer_from_a_partly_covered_cell(asked, question, cause):
    asked(counted(), **{cause: ms(SINCE)})
    table = printed(*question)
    assert "partial)" in "".join(table)
    assert table[-1] == f"partial: counted only since {SINCE}."
    assert next(csv.DictReader(printed(*question, "--csv")))["since"] == SINCE
    assert query(*question, "--app-id", "app")[0]["since"] == SINCE
    assert "partial" not in "".join(printed(*question, "--from", "2025-12-04"))


def test_a_set_that_reaches_back_from_its_step_is_partial(asked):
    asked(counted(), since_ms=ms(SINCE))
    sets = ["--set", "now", "--set", "before:from=start-1d,to=start"]
    rows = printed("sets", "now - before", *sets, "--every", "1d", "--from", "2025-12-03")[3:-1]
    assert ["partial" in row for row in rows] == [True, False, False]


@pytest.mark.parametrize("question", QUESTIONS, ids=" ".join)
def test_an_answer_from_an_incomplete_cell(asked, question):
    asked(counted(), incomplete=True)
    assert "incomplete)" in "".join(printed(*question))
    assert {row["incomplete"] for row in csv.DictReader(printed(*question, "--csv"))} == {"true"}
    assert all(record["incomplete"] for record in query(*question, "--app-id", "app"))


def test_exported_and_loaded_cells_have_the_marks(asked, tmp_path):
    state = asked(counted(), started_ms=ms(SINCE), incomplete=True)
    marks = [(each.get("since"), each["incomplete"]) for each in map(json.loads, printed("export"))]
    assert marks == [(SINCE, True)] + [(None, True)] * 3
    save_counter_states(tmp_path / "days.bk", [state])
    cells = bottomk.load(tmp_path / "days.bk")
    assert [(bool(cell.since), cell.incomplete) for cell in cells[:2]] == [
        (True, True),
        (False, True),
    ]


def test_a_list_leads_with_the_open_window_that_ends_soonest(asked):
    asked(counted(window="3d", hop="1d"))
    rows = [
        (line.split()[1][8:10], line.partition("exact")[2].strip()) for line in printed("list")[2:]
    ]
    later = [("07", "(still filling)"), ("08", "(still filling)")]
    assert rows == [("06", "(open)"), ("03", ""), ("04", ""), ("05", ""), *later]
    filling = [row["filling"] for row in csv.DictReader(printed("list", "--csv"))]
    assert filling == ["false"] * 4 + ["true"] * 2
    (last,) = query("list", "--app-id", "app", "--from", "2025-12-05")
    assert last["filling"]


def test_steps_after_the_open_one_are_still_filling(asked):
    asked(counted())
    steps = query("union", "--app-id", "app", "--every", "1d", "--over", "2d", "--to", "2025-12-07")
    marks = [(each["final"], "filling" in each) for each in steps]
    assert marks == [(True, False)] * 3 + [(False, False), (False, True)]


@pytest.mark.parametrize("question", [["list"], ["union"], ["sets", "x", "--set", "x"]])
def test_count_has_the_late_events_too(asked, question):
    app = counted()
    app.send({"user": "late", "land": "DK", "day": "2025-12-02"})
    app.tick()
    asked(app)
    (record,) = query(*question, "--app-id", "app", "--to", "2025-12-03")
    assert (record["estimate"], record["count"]) == (2, 3)
