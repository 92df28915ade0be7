"""An answer is the same whatever a reader drops, and wherever it keeps the rest."""

import json
import shutil
from dataclasses import replace
from random import Random

import pytest

import bottomk
from bottomk.cli.display import progress
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.options import make_plan
from bottomk.counting.query.needs import needs_of
from bottomk.counting.query.questions import (
    QUESTIONS,
    Export,
    Frequency,
    Funnel,
    List,
    Overlap,
    Retention,
    Sets,
    Union,
)
from bottomk.counting.query.sources import Stored, saved_source
from scripts.rig import Worker
from scripts.rig import bottomk as command
from tests.support.file_commands import invoke, written
from tests.support.local_app import NOW_MS, ms
from tests.support.queries import ask, query, save

CONFIG = """
key = "user"
group_by = "land"
time_field = "time"
grace = "1h"
retain = "99d"
k = 32
counters.daily = {window = "1d", timezone = "Asia/Tokyo", keep_events = 2}
counters.hourly = {window = "1h", keep_events = 2}
counters.hopping = {window = "3d", hop = "1d"}
counters.to_date = {window = "1w", cumulate = "1d"}
counters.ever = {}
"""
_random = Random(0)
EVENTS = [
    {
        "user": _random.randrange(900),
        "land": _random.choice(["DK", "DK", "SE", None]),
        "time": ms("2025-11-25") + at * 900_000 - _random.choice([0] * 9 + [3 * 86_400_000]),
    }
    for at in range(3500)
]
WEEK, DK = {"start": "2025-12-08", "end": "2025-12-18"}, {"group": {"land": "DK"}}
RELATIVE = {"a": {"land": "SE", "from": "start-9d", "to": "end+5d"}, "b": {"to": "start"}}
DK_THEN_SE = {"a": {"land": "DK"}, "b": {"land": "SE"}}
TWO_HOURS = {"start": "2025-12-08T10:00Z", "end": "2025-12-08T12:00Z"}
ASKED = [
    *(List(counter=name, **WEEK, **DK) for name in ("daily", "hopping", "to_date")),
    List(counter="hopping", fill_empty=True, **WEEK, **DK),
    List(**DK),
    Union(counter="daily", start="9d", end="2d", by="land"),
    Union(counter="hourly", precise=True, group={"land": None}, **WEEK),
    Union(counter="daily", every="1w", over="2w", start="2025-12-21T03:00Z", widen=True, **DK),
    Union(counter="daily", every="1mo", start="2025-12-10", end="2025-12-11", widen=True),
    Overlap(
        counter="daily", b_counter="hourly", b_start="3d", b_group={"land": "SE"}, **WEEK, **DK
    ),
    Sets(counter="daily", expression="a - b", sets=RELATIVE, **WEEK),
    Sets(counter="daily", expression="a", share_of="b", sets=RELATIVE, every="2d", **WEEK),
    Sets(
        expression="d & h & e",
        sets={"d": {"counter": "daily"}, "h": {"counter": "hourly"}, "e": {"counter": "ever"}},
        every="1d",
        **WEEK,
    ),
    Retention(counter="daily", periods=3, **WEEK, **DK),
    Retention(counter="daily", cohort={"land": "DK"}, returning={"land": "SE"}, **WEEK),
    Funnel(counter="daily", steps=DK_THEN_SE, **WEEK),
    Funnel(counter="daily", steps=DK_THEN_SE, within="5d", every="5d", **WEEK),
    Funnel(counter="daily", steps={"a": {}, "b": {"counter": "hourly"}}, widen=True, **TWO_HOURS),
    Frequency(counter="daily", by="land", **WEEK),
    Frequency(counter="hourly", windows=True, **TWO_HOURS, **DK),
    Export(counter="to_date", **WEEK, **DK),
]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return written(tmp_path_factory.mktemp("needs") / "app.toml", CONFIG)


@pytest.fixture(scope="module")
def saved(config):
    return save(config.with_name("all.bk"), EVENTS, "--config", config)


@pytest.fixture(scope="module")
def whole(saved):
    return Stored.of("whole", saved_source([saved]).counter_states())


@pytest.mark.parametrize("question", ASKED, ids=lambda question: question.name)
def test_the_answer_is_the_same(saved, whole, question):
    expected = ask(question, whole, warned := [])
    assert expected
    for source in saved_source([saved]), saved_source([saved, saved], Storage(20_000)):
        assert (ask(question, source, warnings := []), warnings) == (expected, warned)


def test_every_kind_of_question_is_tried():
    assert set(map(type, ASKED)) == set(QUESTIONS)


def test_each_side_has_its_own_needs(saved, whole):
    question = Overlap(counter="daily", b_counter="ever", b_group={"land": "SE"}, **DK)
    sources = whole, saved_source([saved])
    found = [ask(replace(question, b_source=each), each)[0]["intersection"] for each in sources]
    assert found[0] == found[1]


def test_a_plain_question_needs_only_its_cells():
    plan = make_plan({"group_by": "land", "window": "1d"}, {"a": {}, "b": {}})
    (need,) = needs_of(Union(counter="b", **WEEK, **DK), NOW_MS)(plan.counters)
    assert (need.counter, need.groups, need.end - need.start) == ("b", {0: {"DK"}}, 10)
    assert not need.sees_other_groups


def test_a_long_read_shows_its_progress_on_a_terminal_only(saved, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    for is_terminal in False, True:
        monkeypatch.setattr("sys.stderr.isatty", lambda is_terminal=is_terminal: is_terminal)
        saved_source([saved], None, progress.ReadingProgress("cells")).counter_states()
        shown = capsys.readouterr().err
        assert shown.startswith("Reading cells:") == shown.endswith("   \r") == is_terminal


def timeless(records):
    return [record | {"emitted_at": None} for record in records]


@pytest.mark.slow
def test_an_app_answers_the_same_from_some_of_its_partitions(app, config, monkeypatch):
    app.send(EVENTS)
    app.run("--config", config, "--seed", 5)
    source, merge, read = ["-b", app.kafka.bootstrap, "--app-id", app.id], CellStore.merge, []
    monkeypatch.setattr(CellStore, "merge", lambda *given: read.append(1) or merge(*given))
    for name in "list", "union":
        found = []
        for seed in 0, 5:
            read.clear()
            asked = [name, *source, "--counter=hopping", "--group=land=SE", "--seed", seed]
            found.append((timeless(query(*asked)), len(read)))
        assert found[0][0] == found[1][0]
        assert found[0][1] > found[1][1]


@pytest.mark.slow
def test_whatever_befalls_the_state_dir_the_answer_is_the_same(app, tmp_path):
    source, folder = ["-b", app.kafka.bootstrap, "--app-id", app.id], tmp_path / "cells"

    def damage():
        (path,) = folder.rglob("*.0.cells")
        data = bytearray(path.read_bytes())
        data[len(data) // 2 : len(data) // 2 + 40_000 : 999] = b"x" * 41
        path.write_bytes(data)

    def check(is_damaged=False):
        result = invoke("query", "export", *source, "--state-dir", folder)
        assert (result.stdout, "damaged" in result.stderr) == (expected, is_damaged)

    app.send({"user": list(range(at, at + 9000)), "land": at} for at in range(8))
    app.run("--key=user", "--group-by=land")
    expected = invoke("query", "export", *source).stdout
    check()
    check()
    damage()
    check(is_damaged=True)
    damage()
    assert query("union", *source, "--state-dir", folder, "--precise")[0]["count"] == 9007
    damage()
    counts = bottomk.connect(bootstrap=app.kafka.bootstrap, app_id=app.id, state_dir=folder)
    assert counts.export() == list(map(json.loads, expected.splitlines()))
    counts.close()
    shutil.rmtree(folder)
    asked = ["query", "export", *source, "--state-dir", folder]
    with Worker(*asked) as one, Worker(*asked) as other:
        assert one.outcome().stdout == other.outcome().stdout == expected
    assert command("reset", *source, "--yes").returncode == 0
    app.run("--key=land")
    expected = invoke("query", "export", *source).stdout
    assert json.loads(expected)["count"] == 8
    check()
