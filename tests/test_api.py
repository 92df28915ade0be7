"""bottomk.count, connect and open."""

import csv
import inspect
import logging
import pickle
from datetime import UTC, date, datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bottomk
from bottomk.api import CounterKeywords
from bottomk.counting.plan.options import CounterOptions
from bottomk.counting.query.questions import QUESTIONS
from tests.support.file_commands import invoke, written
from tests.support.local_app import LocalApp
from tests.support.queries import query, save, source_of

DAILY = {"key": "user", "group_by": ["land", "paid"], "window": "1d", "time_field": "time"}
FLAGS = ["--key=user", "--group-by=land", "--group-by=paid", "--window=1d", "--time-field=time"]
EVENTS = [
    {
        "user": user + day,
        "land": land,
        "paid": user % 2 == 0,
        "time": datetime(2025, 3, day, 12, tzinfo=UTC),
    }
    for day in (1, 2, 3)
    for land, users in (("DK", range(6)), (None, range(4, 7)))
    for user in users
]
AS_JSON = [each | {"time": each["time"].isoformat()} for each in EVENTS]


def timeless(records):
    return [record | {"emitted_at": None} for record in records]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return save(tmp_path_factory.mktemp("api") / "days.bk", AS_JSON, *FLAGS)


@pytest.mark.parametrize(
    "source_from",
    [
        lambda path: path,
        lambda path: [str(path)],
        lambda _: iter(EVENTS),
        lambda _: pl.DataFrame(EVENTS),
        lambda _: pl.DataFrame(EVENTS).cast({"land": pl.Categorical}),
        lambda _: pd.DataFrame(EVENTS).assign(mixed=[1, "a", 2.5] * 9).set_index("time"),
        lambda _: pd.DataFrame(EVENTS).astype({"user": float}).to_dict("records"),
        lambda _: pa.Table.from_pylist(EVENTS).to_reader(max_chunksize=5),
    ],
)
def test_every_source_counts_as_the_command_does(saved, source_from):
    counted = bottomk.count(source_from(saved.with_suffix(".jsonl")), **DAILY)
    assert timeless(counted.list()) == timeless(query("list", saved))


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        (
            "union --from=2025-03-02 --group=land=DK --group=land= --by=paid",
            {"start": date(2025, 3, 2), "group": {"land": ["DK", None]}, "by": "paid"},
        ),
        (
            "overlap --group=paid=true --b-from=2025-03-03",
            {"group": {"paid": True}, "b_start": datetime(2025, 3, 3)},
        ),
        (
            "sets a --share-of=b --set=a:land=DK --set=b:from=end-2d --every=1d",
            {
                "expression": "a",
                "share_of": "b",
                "sets": {"a": {"land": "DK"}, "b": {"from": "end-2d"}},
                "every": "1d",
            },
        ),
        ("retention --periods=1 --top=2", {"periods": 1, "top": 2}),
        ("list --group=land=SE", {"group": {"land": "SE"}}),
    ],
)
def test_an_answer_is_the_commands_and_fits_a_frame(saved, arguments, keywords):
    name, *rest = arguments.split()
    answer = getattr(bottomk.open(saved), name)(**keywords)
    assert timeless(answer) == timeless(query(name, saved, *rest))
    header, *rows = csv.reader(invoke("query", name, saved, *rest, "--csv").stdout.splitlines())
    for frame in (
        pl.DataFrame(answer.flat()),
        pd.DataFrame(pickle.loads(pickle.dumps(answer)).flat()),
    ):
        assert list(frame.columns) == header
        assert list(frame["estimate"]) == [float(row[header.index("estimate")]) for row in rows]


def test_every_question_is_a_method_and_every_counter_option_a_keyword():
    for kind in QUESTIONS:
        keywords = inspect.signature(getattr(bottomk.Counts, kind.name)).parameters
        assert list(keywords)[1:] == list(inspect.signature(kind).parameters)
    assert {*CounterKeywords.__annotations__, "emit_sketch", "early_results"} == set(
        CounterOptions.__struct_fields__
    )


def test_importing_everything_hides_no_builtin():
    exec("from bottomk import *", names := {})
    assert "Sketch" in names
    assert "open" not in names


def test_several_counters_are_saved_opened_and_compared(tmp_path):
    counters = {"all": {}, "payers": {"where": "paid == true", "group_by": "land"}}
    ours = bottomk.count(EVENTS, key="user", counters=counters, seed=7)
    ours.save(tmp_path / "ours.bk")
    opened = bottomk.open(tmp_path / "ours.bk")
    assert opened.counters() == ours.counters()
    assert [each["values"] for each in opened.counters()] == [{}, {"land": ["DK", None]}]
    theirs = bottomk.count([{"id": 1}, {"id": 99}], key="id", seed=7)
    (both,) = opened.overlap(counter="all", b_source=theirs)
    assert [both[part]["estimate"] for part in ("only_a", "intersection", "only_b")] == [8, 1, 1]


def test_a_saved_app_says_where_its_expired_cells_were(tmp_path):
    app = LocalApp(DAILY | {"retain": "1d", "grace": "0s"})
    app.send(*AS_JSON)
    app.tick()
    bottomk.Counts(source_of(app)).save(tmp_path / "app.bk")
    (record,) = bottomk.open(tmp_path / "app.bk").union(start="2025-03-01")
    assert (record["count"], record["since"]) == (8, "2025-03-02T00:00:00Z")


def test_rejected_rows_are_logged(monkeypatch):
    monkeypatch.setattr("bottomk.api.log.log", lambda *logged: said.append(logged))
    said = []
    bottomk.count([*EVENTS, {"user": 1, "time": "soon"}], **DAILY)
    assert {level for level, *_ in said} == {logging.WARNING}
    assert "1 rejected" in said[0][-1]
    assert " 28: " in said[1][-1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda _: bottomk.count(EVENTS, kye="user"), ValueError, "did you mean 'key'"),
        (lambda _: bottomk.count(EVENTS, key="usr"), ValueError, "did you mean 'user'"),
        (lambda _: bottomk.count(pd.DataFrame(EVENTS), key="usr"), ValueError, "mean 'user'"),
        (lambda _: bottomk.count(pd.DataFrame({"a": [1, "b"]}), key="a"), ValueError, "Arrow"),
        (lambda _: bottomk.count(pl.LazyFrame(EVENTS), key="user"), TypeError, "collect it"),
        (lambda _: bottomk.count([1, 2]), TypeError, "must be a dict"),
        (lambda _: bottomk.count(EVENTS, memory="lots"), ValueError, "not a size"),
        (lambda _: bottomk.count("nowhere.csv"), bottomk.BottomkError, "nowhere.csv"),
        (lambda _: bottomk.connect(bootstrap="localhost:1"), ValueError, "name the app"),
        (lambda counts: counts.union(group="land=DK"), ValueError, "takes a dict"),
        (lambda counts: counts.union(group={"land": {}}), ValueError, "a group's value"),
        (lambda counts: counts.union(top=0), ValueError, "from 1 up"),
        (lambda counts: counts.union(precise="no"), ValueError, "true or false"),
        (lambda counts: counts.union(since="7d"), TypeError, "since"),
    ],
)
def test_a_mistake_is_named(saved, call, error, message):
    with pytest.raises(error, match=message):
        call(bottomk.open(saved))


def test_only_a_saved_file_is_overwritten(saved, tmp_path):
    with pytest.raises(ValueError, match="not a saved file"):
        bottomk.open(saved).save(written(tmp_path / "notes.txt", "mine"))


@pytest.mark.slow
def test_an_app_answers_as_it_is_at_each_question(app):
    counts = bottomk.connect(bootstrap=app.kafka.bootstrap, app_id=app.id)
    for events, users in (AS_JSON[:9], 7), (AS_JSON[9:], 9):
        app.send(events)
        app.run("--key=user")
        assert counts.union()[0]["count"] == users
