"""Series, shares and precise unions, against Python's sets."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import pairwise
from random import Random
from zoneinfo import ZoneInfo

import pytest

from bottomk.counting.query import cells
from bottomk.counting.query.questions import Overlap, Retention, Sets, Union
from bottomk.counting.query.sources import saved_source
from bottomk.errors import ConfigError
from tests.support.local_app import LocalApp, ms
from tests.support.queries import ask, query, save, source_of

DAILY = ["--key", "user", "--window", "1d", "--time-field", "day"]
FIRST, DAY = date(2025, 3, 5), timedelta(1)
_random = Random(0)
EVENTS = [
    {"user": _random.randrange(30 + 2 * day), "land": land, "day": str(FIRST + day * DAY)}
    for day in range(40)
    if day != 9
    for land in ("DK", "SE")[: 1 + day % 2]
    for _ in range(12)
]


def users(start, end, land=None):
    wanted = (each for each in EVENTS if land in (None, each["land"]))
    return {each["user"] for each in wanted if str(start) <= each["day"] < str(end)}


def days_of(record):
    return [date.fromisoformat(time[:10]) for time in record["window"].values()]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return save(tmp_path_factory.mktemp("series") / "days.bk", EVENTS, *DAILY, "--group-by", "land")


@pytest.fixture(scope="module")
def days(path):
    return saved_source([path])


def test_trailing_actives_have_every_step_for_every_value(path):
    records = query("union", path, "--every", "1d", "--over", "7d", "--by", "land")
    assert len(records) == 2 * 40
    for record in records:
        start, end = days_of(record)
        assert (end - start, record["count"]) == (
            7 * DAY,
            len(users(start, end, **record["group"])),
        )


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
@pytest.mark.parametrize(
    ("cell", "every", "over"),
    [("1d", "1w", None), ("1d", "1mo", None), ("1h", "1d", "3d"), ("2h", "6h", "12h")],
)
def test_a_series_equals_a_counter_of_its_windows(tmp_path, zone, cell, every, over):
    events = [{"user": n % 700, "day": ms("2025-02-20") + n * 2_500_000} for n in range(1500)]
    shared = ["--key=user", "--time-field=day", "--timezone", zone, "--window-offset=-2h", "--k=16"]
    fine = save(tmp_path / "fine.bk", events, *shared, "--window", cell)
    coarse = save(
        tmp_path / "coarse.bk", events, *shared, "--window", over or every, "--hop", every
    )
    series = ask(Union(every=every, over=over), saved_source([fine]))
    figures = [
        [(each["window"], each["count"], each["lower"]) for each in records]
        for records in (series, query("list", coarse))
    ]
    assert len(series) > 2
    assert figures[0] == figures[1][: len(series)]


@pytest.mark.parametrize(
    ("options", "bounds"),
    [
        ({"start": "2025-03-06", "end": "2025-03-22"}, ["03-06", "03-13", "03-20", "03-22"]),
        ({"start": date(2025, 4, 2)}, ["04-02", "04-09", "04-16"]),
        ({"end": "2025-03-12"}, ["03-03", "03-10", "03-12"]),
        (
            {"start": str(ms("2025-03-06T07:00")), "end": "2025-03-10T00:00:01Z", "widen": True},
            ["03-03", "03-10", "03-17"],
        ),
        ({"start": "2025-01-31", "every": "1mo"}, ["01-31", "02-28", "03-31", "04-30"]),
        ({"start": "2025-06-01"}, []),
    ],
)
def test_where_the_steps_lie(days, options, bounds):
    records = ask(Union(**{"every": "1w"} | options), days)
    found = [[str(day)[5:] for day in days_of(each)] for each in records]
    assert found == [list(pair) for pair in pairwise(bounds)]
    assert [each["count"] for each in records] == [len(users(*days_of(each))) for each in records]


def test_instants_are_widened_to_whole_cells(days):
    start = datetime(2025, 3, 7, 0, 30, tzinfo=ZoneInfo("Europe/Copenhagen"))
    (record,) = ask(Union(start=start, end="2025-03-08T00:00:00.001Z", widen=True), days)
    assert days_of(record) == [date(2025, 3, 6), date(2025, 3, 9)]
    assert record["count"] == len(users(*days_of(record)))


def test_new_returning_and_lost_users(path):
    sets = ["--set=now", "--set=ever:to=start", "--set=last:from=start-1w,to=start"]
    sets += ["--set=first:from=2025-03-05,to=2025-03-06", "--set=so_far:from=2025-03-12"]
    for expression in "now - ever", "now & last", "last - now", "first & now", "so_far":
        records = query("sets", path, expression, *sets, "--every", "1w")
        assert len(records) == 6
        for record in records:
            start, end = days_of(record)
            named = {
                "now": users(start, end),
                "ever": users(FIRST, start),
                "last": users(start - 7 * DAY, start),
                "first": users(FIRST, FIRST + DAY),
                "so_far": users("2025-03-12", end),
            }
            assert record["count"] == len(eval(expression, named))


def test_a_relative_set_needs_no_series(days):
    sets = {"now": {}, "before": {"from": "start-1mo", "to": "start"}}
    (record,) = ask(Sets(expression="now - before", sets=sets, start="2025-04-10"), days)
    assert record["count"] == len(users("2025-04-10", "2026") - users("2025-03-10", "2025-04-10"))
    (record,) = ask(Sets(expression="old", sets={"old": {"to": "start"}}, start="2025-03-09"), days)
    assert record["count"] == len(users(FIRST, "2025-03-09"))


def test_stickiness(path):
    asked = ["day", "--share-of", "month", "--set", "day", "--set", "month:from=end-28d"]
    records = query("sets", path, *asked, "--every", "1d")
    for record in records:
        start, end = days_of(record)
        day, month = users(start, end), users(end - 28 * DAY, end)
        assert (record["estimate"], record["exact"]) == (len(day) / len(month), True)
        assert (record["part"]["estimate"], record["whole"]["estimate"]) == (len(day), len(month))
    shares = [each["estimate"] for each in query("sets", path, *asked, "--every=1d", "--top=3")]
    assert shares == sorted((each["estimate"] for each in records), reverse=True)[:3]


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (Union(over="7d"), "needs --every"),
        (Union(every="12h"), "inside a cell"),
        (Union(every="1d", over="36h"), "inside a cell"),
        (Union(every="daily"), "is not a duration"),
        (Union(every="0"), "cannot be 0"),
        (Union(every="1d", start="1900-01-01"), "the limit is 10,000"),
        (Sets(expression="x", sets={"x": {"to": "start"}}), "give --every or --from"),
        (Sets(expression="x", sets={"x": {"from": "end"}}, every="1d"), "is empty"),
        (Sets(expression="x", sets={"x": {}}, share_of="y"), "no --set defines 'y'"),
    ],
)
def test_a_wrong_series(days, question, message):
    with pytest.raises(ConfigError, match=message):
        ask(question, days)


def test_no_step_rests_on_cells_that_have_expired():
    app = LocalApp({"key": "user", "window": "1d", "time_field": "day", "retain": "5d"})
    app.send(*EVENTS)
    app.tick()
    for options in {}, {"start": "2025-03-05", "widen": True}:
        records = ask(Union(every="1d", over="3d", **options), source_of(app), warnings := [])
        assert [each["count"] for each in records] == [len(users(*days_of(e))) for e in records]
        assert (len(records), "left out" in warnings[0]) == (5, True)
    with pytest.raises(ConfigError, match="no longer kept"):
        ask(Union(every="1d", over="3d", start="2025-04-08"), source_of(app))


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
def test_a_precise_answer_is_exact_if_every_cell_is(tmp_path, kind):
    events = [
        {"user": 100 * day + user, "odd": user % 2, "day": f"2025-03-0{day}"}
        for day in range(1, 9)
        for user in range(400)
    ]
    options = ["--group-by=odd", "--k=256", "--sketch", kind]
    source = saved_source([save(tmp_path / "days.bk", events, *DAILY, *options)])
    halves = {"a": {"to": "2025-03-05"}, "b": {"from": "2025-03-05"}}
    for question, part, truth in [
        (Union(), None, 1100),
        (Sets(expression="a | b", sets=halves), None, 1100),
        (Sets(expression="a - b", sets=halves), None, 400),
        (Overlap(end="2025-03-05", b_start="2025-03-05"), "intersection", 300),
        (Retention(), None, 400),
    ]:
        assert not ask(question, source, warnings := [])[0]["exact"]
        assert "--precise would make" in warnings[0]
        record = ask(replace(question, precise=True), source, warnings := [])[0]
        figures = record.get(part, record)
        assert (figures["estimate"], figures["exact"], warnings) == (truth, True, [])


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
def test_a_precise_union_is_narrower_and_bounded(tmp_path, kind, monkeypatch):
    events = [{"user": user, "day": f"2025-03-0{1 + user % 9}"} for user in range(18_000)]
    source = saved_source([save(tmp_path / "a.bk", events, *DAILY, "--k=256", "--sketch", kind)])

    def width(precise):
        (record,) = ask(Union(precise=precise), source, warnings)
        assert record["lower"] < 18_000 < record["upper"]
        return record["upper"] - record["lower"]

    warnings = []
    usual, precise = width(False), width(True)
    assert precise < usual / 2
    (advice,) = warnings
    assert "times as many keys" in advice
    monkeypatch.setattr(cells, "MAX_PRECISE_HASHES", 600)
    assert precise < width(True) < usual
