"""Faults in the handling of time that other engines have had."""

from random import Random

import pytest

from tests.support.local_app import NOW_MS, LocalApp, ms, offline

MINUTES = {"key": "user", "time_field": "time", "window": "1m", "grace": "10s"}


def at(seconds, user=1, **more):
    return {"user": user, "time": NOW_MS + 1000 * seconds, **more}


def summary(records):
    return [(each["estimate"], each["final"]) for each in records]


@pytest.mark.parametrize("age_s", [0, 86_400])
def test_the_last_window_closes_once_traffic_stops(age_s):
    app = LocalApp(MINUTES, idle_timeout="30s")
    app.send(at(-age_s))
    assert summary(app.tick()) == [(1, False)]
    # Event time moves at the pace of the wall clock: it does not jump to it.
    assert app.tick(after_s=69) == []
    assert summary(app.tick(after_s=1)) == [(1, True)]


def test_a_partition_that_never_gets_a_record_holds_no_window_open():
    app = LocalApp(MINUTES, partitions=2, idle_timeout="30s")
    app.send(at(-600), at(-300))
    assert summary(app.tick()) == [(1, False), (1, False)]
    app.send(at(-299, user=2))
    assert summary(app.tick(after_s=31)) == [(1, True), (2, False)]


def test_a_backlog_is_never_idle():
    app = LocalApp(MINUTES, partitions=2, idle_timeout="30s")
    app.send(at(-600), at(0))
    app.send(at(-600, user=2), partition=1)
    for _ in range(5):
        assert not any(each["final"] for each in app.tick(after_s=60, most=[9, 0]))
    assert summary(app.tick())[0] == (2, False)
    assert app.status["late"] == 0


def test_a_month_replayed_at_very_different_speeds_loses_nothing():
    random, month_s = Random(1), 30 * 86_400
    options = MINUTES | {"window": "1d", "retain": "0"}
    app = LocalApp(options, partitions=3, idle_timeout="30s")
    times = sorted(random.randrange(-month_s, 0) for _ in range(3000))
    events = [at(seconds, random.randrange(500)) for seconds in times]
    for event in events:
        app.send(event, partition=random.randrange(3))
    app.tick(most=[0, 0, 0])
    while app.status["lag"]:
        app.tick(after_s=60, most=[1000, 100, random.choice([0, 50])])

    def by_day(records):
        return {each["window"]["start"]: each["estimate"] for each in records}

    assert by_day(app.results()) == by_day(offline(events, options))
    assert (app.status["read"], app.status["late"]) == (3000, 0)


@pytest.mark.parametrize(("ahead_s", "rejected"), [(10 * 365 * 86_400, 1), (3000, 0)])
def test_a_timestamp_far_ahead_closes_no_window(ahead_s, rejected):
    app = LocalApp(MINUTES)
    app.send(at(0), at(ahead_s), at(0, user=2))
    assert summary(app.tick())[0] == (2, False)
    assert (app.status["rejected"], app.status["late"]) == (rejected, 0)
    assert ms(app.status["watermark"]) == NOW_MS


def test_late_records_are_counted_as_late():
    app = LocalApp(MINUTES)
    app.send(at(-120), at(-51), at(-61, user=2), at(-50), at(-61, user=3), at(-600, user=4))
    assert summary(sorted(app.tick(), key=lambda each: each["window"]["start"])) == [
        (0, True),
        (2, True),
        (1, False),
    ]
    assert app.status["late"] == 2


def test_a_restart_neither_reopens_a_window_nor_lowers_its_value():
    app = LocalApp(MINUTES)
    app.send(at(-120), at(-120, user=2), at(0))
    closed = app.tick()[0]
    assert summary([closed]) == [(2, True)]
    app.restart()
    app.send(at(-120, user=3))
    app.tick()
    assert (
        summary(each for each in app.history if each.get("window") == closed["window"])
        == [(2, True)] * 2
    )
    assert app.status["late"] == 1


def test_a_window_that_idleness_closed_stays_closed_after_a_restart():
    app = LocalApp(MINUTES)
    app.send(at(0))
    app.tick()
    app.tick(after_s=100)
    app.restart()
    app.send(at(1, user=2))
    app.tick()
    assert (summary(app.results()), app.status["late"]) == ([(1, True)], 1)


def test_a_group_whose_keys_are_all_null_counts_zero():
    options, events = MINUTES | {"group_by": "land"}, [at(0, None, land="DK"), at(0, 7)]
    app = LocalApp(options)
    app.send(*events)
    for records in app.tick(), offline(events, options):
        assert {each["group"]["land"]: each["estimate"] for each in records} == {"DK": 0, None: 1}
    assert app.status["skipped"] == 1


def test_an_unreadable_time_is_rejected():
    app = LocalApp(MINUTES)
    app.send({"user": 1, "time": "noon"}, {"user": 2}, at(0, user=3))
    assert (summary(app.tick()), app.status["rejected"]) == ([(1, False)], 2)
