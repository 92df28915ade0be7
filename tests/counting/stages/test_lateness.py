"""History in any order, revisions by late events, and events that are too late for that."""

from random import Random

import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.counting.state.manifest import Consent
from bottomk.errors import ConfigError, LimitError
from tests.support.local_app import LocalApp, ms, offline

MINUTES = {"key": "user", "time_field": "time", "window": "1m", "grace": "0s"}
TEN_MS = ms("2026-01-01T10:00:00")


def at(seconds, user=1, **more):
    return {"user": user, "time": TEN_MS + 1000 * seconds, **more}


def by_minute(records, *fields):
    """The estimate, and the revised one, of each window and group."""
    return {
        ((ms(each["window"]["start"]) - TEN_MS) // 60_000, *map(each["group"].get, fields)): (
            each["estimate"],
            each.get("revised", {}).get("estimate"),
        )
        for each in records
    }


def backlog(order):
    random = Random(3)
    events = [at(random.randrange(6000), random.randrange(300), g=n % 2) for n in range(2000)]
    if order == "one far ahead":
        return [at(7000), *sorted(events, key=lambda each: each["time"])]
    keys = {"reversed": lambda each: -each["time"], "by user": lambda each: each["user"]}
    return sorted(events, key=keys[order]) if order in keys else events


@pytest.mark.parametrize("order", ["shuffled", "reversed", "by user", "one far ahead"])
@pytest.mark.parametrize("hop", ["1m", "30s"])
def test_history_in_any_order_equals_a_count_without_grace(order, hop):
    options, events = MINUTES | {"group_by": "g", "retain": "2m", "hop": hop}, backlog(order)
    history = [events[:100], events[100:1500], events[1500:]]
    app = LocalApp(options, history=history, history_records=len(events))
    for _ in range(6):
        app.tick(after_s=5, most=[30, 300, 200])
        app.restart()

    def cells(records):
        return {str((each["group"], each["window"])): each["estimate"] for each in records}

    assert cells(app.results()) == cells(offline(events, options | {"grace": None}))
    assert (app.status["late"], app.status["dropped"]) == (0, 0)


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_past_the_bound_the_watermark_trails_by_a_number_of_records(batch):
    """With a bound of 40, blocks have 10 records, and the watermark is 4 whole blocks behind."""
    events = [at(60 * minute, minute) for minute in range(100)]
    events[49], events[50] = at(0, "on time"), at(0, "late")
    events[99] = at(60 * 49, "on time")
    app = LocalApp(MINUTES, history=[events], history_records=40)
    app.send(at(60 * 97, "after history"))
    for _ in range(-(-101 // batch)):
        app.tick(most=[batch])
    found = by_minute(app.results())
    assert (found[0,], found[49,], found[97,]) == ((2, 3), (1, None), (1, 2))


def test_a_long_history_streams_through_within_max_cells():
    events = [at(60 * minute) for minute in range(-2000, 0)]
    app, most = LocalApp(MINUTES, history=[events], history_records=100, max_cells=100), 0
    for _ in range(40):
        app.tick(most=[50])
        most = max(most, app.merge.cells(app.plan.counters[0]))
    assert 100 < most <= 125 + 36
    assert len(app.results()) == 2000


def test_history_does_not_hide_too_many_groups():
    events = [at(0, g=group) for group in range(30)]
    app = LocalApp(MINUTES | {"group_by": "g"}, history=[events], max_cells=20)
    with pytest.raises(LimitError, match="has 30 cells"):
        app.tick()


def test_a_late_event_revises_its_window_and_the_final_stays():
    app = LocalApp(MINUTES | {"group_by": "g"})
    app.send(at(10, "a", g="x"), at(10, "b", g="x"), at(300, "c", g="x"))
    (final, _) = app.tick()
    app.send(at(20, "d", g="x"), at(20, "a", g="x"), at(20, "e", g="only late"))
    records = app.tick()
    assert by_minute(records, "g") == {(0, "x"): (2, 3), (0, "only late"): (0, 1)}
    revised = {"count": 3, "revised": {"estimate": 3, "lower": 3, "upper": 3, "exact": True}}
    assert final | revised in records
    assert (app.status["late"], app.status["dropped"]) == (3, 0)


def test_a_producer_that_pauses_until_idleness_closes_its_window():
    app = LocalApp(MINUTES)
    app.send(at(10, "a"))
    app.tick()
    app.tick(after_s=120)
    app.send(at(11, "b"))
    assert [(each["final"], each["revised"]["estimate"]) for each in app.tick()] == [(True, 2)]


def test_an_overlap_is_revised_from_either_side():
    overlaps = {
        "again": {"a": "users", "b_earlier_by": "1m"},
        "sides": {"a": "users", "a_group": {"g": "x"}, "b_group": {"g": "y"}},
    }
    app = LocalApp(MINUTES | {"retain": "3m"}, {"users": {"group_by": "g"}}, overlaps)
    app.send(at(0, 1, g="x"), at(60, 1, g="x"), at(60, 2, g="x"), at(239, 9, g="x"))
    app.tick()
    app.send(at(0, 2, g="x"), at(60, 2, g="y"))
    found = {
        (each["overlap"], each["window"]["start"][14:16], each["group"].get("g")): (
            each["intersection"]["estimate"],
            each["revised"]["intersection"]["estimate"],
        )
        for each in app.tick()
        if each["type"] == "overlap"
    }
    assert (found["again", "01", "x"], found["sides", "01", None]) == ((1, 2), (0, 1))


def test_the_limit_is_the_windows_end_plus_grace_plus_retain():
    app = LocalApp(MINUTES | {"grace": "10s", "retain": "90s"})
    app.send(at(159), at(0, "kept"), at(160), at(0, "dropped"), at(0, None))
    assert by_minute(app.tick())[0,] == (0, 1)
    assert (app.status["late"], app.status["dropped"]) == (1, 1)
    (cause,) = map(str, app.dropped)
    assert "--retain 91s would have kept it" in cause
    assert "--grace 101s" in cause


def test_a_longer_retention_reopens_nothing():
    app = LocalApp(MINUTES | {"retain": "1m"})
    app.send(at(0), at(600))
    app.tick()
    app.restart(make_plan(MINUTES | {"retain": "1h"}))
    app.send(at(0, "dropped"), at(540, "late"), at(1200), at(540, "still only late"))
    assert by_minute(app.tick()) == {(9,): (0, 2), (10,): (1, None), (20,): (1, None)}
    assert (app.status["late"], app.status["dropped"]) == (2, 1)


def test_a_window_outlives_every_partitions_limit_whatever_the_publishers_retention():
    app = LocalApp(MINUTES | {"retain": "1h"})
    app.start_merging(make_plan(MINUTES | {"retain": "0"}))
    app.send(at(0), at(600))
    app.tick()
    app.tick()
    app.send(at(0, 2))
    assert by_minute(app.tick()) == {(0,): (1, 2)}


def test_empty_windows_count_zero_within_the_retention():
    options = MINUTES | {"group_by": "g", "retain": "2m", "fill_empty": True}
    events = [at(0, g="x"), at(120, g="x"), at(60, g="y"), at(600, g="y")]
    app = LocalApp(options, history=[events])
    zeros = [(1, "x"), (3, "x"), (4, "x"), (2, "y"), (3, "y")]
    for records in app.tick(), offline(events, options | {"grace": None}):
        empty = [each for each in records if not each["estimate"]]
        assert sorted(by_minute(empty, "g")) == sorted(zeros)
        assert all(each["final"] and each["exact"] for each in empty)
    assert by_minute(app.tick(after_s=3600), "g") == {
        (10, "y"): (1, None),
        (11, "y"): (0, None),
        (12, "y"): (0, None),
    }


def test_a_late_event_fills_the_windows_after_its_own():
    app = LocalApp(MINUTES | {"retain": "5m", "fill_empty": True})
    app.send(at(180))
    app.tick()
    app.send(at(0))
    assert by_minute(app.tick()) == {(0,): (0, 1), (1,): (0, None), (2,): (0, None)}


def test_only_windows_that_begin_before_the_start_say_since():
    app = LocalApp(MINUTES, {"windowed": {}}, started_ms=TEN_MS + 30_500)
    app.send(at(40), at(60))
    assert [each.get("since") for each in app.tick()] == ["2026-01-01T10:00:30.500Z", None]


def test_a_topic_joins_as_a_new_partition_does_and_is_given_up_only_with_consent():
    app = LocalApp(MINUTES | {"retain": "5m"}, idle_timeout="1w")
    app.send(at(0), at(420), at(600))
    app.tick()
    app.restart(topics=["input", "more"])
    app.send(at(0, "dropped"), at(420, "late"), at(600, "on time"), topic="more")
    app.tick()
    assert by_minute(app.tick()) == {(7,): (1, 2), (10,): (2, None)}
    app.send(at(700))
    assert not any(each["final"] for each in app.tick())
    with pytest.raises(ConfigError, match="--drop-topic more"):
        app.restart(topics=["input"])
    app.restart(topics=["input"], consent=Consent(topics=["more"]))
    assert by_minute(each for each in app.tick() if each["final"])[10,] == (2, None)
    assert (app.status["read"], app.status["dropped"]) == (7, 1)
    assert ms(app.status["watermark"]) == at(700)["time"]
