"""A worker gets through a backlog, a quiet partition and a fast clock."""

import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.errors import LimitError
from tests.support.local_app import NOW_MS, LocalApp, offline

MINUTES = {"key": "u", "group_by": "g", "window": "1m", "time_field": "t", "retain": "5m"}
DAY_MS = 86_400_000


def minutes(first, last, groups=10, start_ms=NOW_MS - DAY_MS, user=0):
    return [
        {"u": user, "g": group, "t": start_ms + 60_000 * minute}
        for minute in range(first, last)
        for group in range(groups)
    ]


def finals(records):
    return {
        (each["group"]["g"], each["window"]["start"]): each["count"]
        for each in records
        if each["final"]
    }


def test_a_backlog_that_is_read_unevenly_stays_level_and_counts_as_one_pass():
    app = LocalApp(MINUTES, partitions=3, max_cells=800)
    for partition in range(3):
        app.send(*minutes(0, 300, user=partition), partition=partition)
    most_cells = 0
    for _ in range(70):
        app.tick(after_s=1, most=[200, 100, 50])
        most_cells = max(most_cells, app.merge.cells(app.plan.counters[0]))
    assert (app.status["read"], app.status["late"], app.warnings) == (9000, 0, [])
    assert most_cells < 800
    assert list(finals(app.results()).values()) == [3] * 10 * 298


def test_cells_that_catching_up_will_close_do_not_stop_a_worker():
    app = LocalApp(MINUTES, partitions=2, max_cells=200, idle_timeout="1s")
    app.send(*minutes(0, 300))
    app.send(*minutes(0, 300, user=1), partition=1)
    for _ in range(30):
        app.tick(after_s=10, most=[3000, 100])
    assert (len(finals(app.results())), app.warnings) == (2980, [])


def test_a_partition_does_not_wait_for_one_that_is_stalled():
    app = LocalApp(MINUTES, partitions=2, max_cells=400)
    app.send(*minutes(0, 100))
    app.send(*minutes(0, 100), partition=1)
    app.tick(most=[200, 10])
    app.tick(after_s=1, most=[200, 1])
    app.inputs[1].append({})
    app.tick(after_s=30, most=[200, 0])
    assert app.status["read"] == 211
    app.tick(after_s=31, most=[200, 0])
    assert app.status["read"] == 411


def test_two_clocks_that_disagree_on_the_leader_do_not_deadlock():
    counters = {"one": {}, "other": {"time_field": "s"}}
    app = LocalApp(MINUTES, counters, partitions=2, max_cells=100)
    for partition, shift_ms in enumerate([DAY_MS // 2, -DAY_MS // 2]):
        start_ms = NOW_MS - 2 * DAY_MS - shift_ms // 2
        events = [each | {"s": each["t"] + shift_ms} for each in minutes(0, 20, 2, start_ms)]
        app.send(*events, partition=partition)
    for _ in range(10):
        app.tick(most=[10, 10])
    assert app.status["read"] == 80


def test_a_slow_clock_is_named_in_the_status_then_in_a_warning_and_then_in_the_stop():
    app = LocalApp(MINUTES, partitions=2, max_cells=200)
    app.send(*minutes(0, 60))

    def go_on(seconds):
        for _ in range(seconds // 10):
            app.send({"u": 1, "g": 0, "t": NOW_MS - DAY_MS}, partition=1)
            app.tick(after_s=10)

    go_on(10)
    held_by = {"topic": "input", "partition": 1, "time": "2025-12-31T12:00:00Z", "lag": 0}
    assert (app.status["held_by"], app.warnings) == (held_by, [])
    go_on(70)
    assert ["input[1] holds windows open" in each for each in app.warnings] == [True]
    with pytest.raises(LimitError, match=r"600 cells.*input\[1\] holds windows open.*clocks"):
        go_on(120)


def test_too_many_cells_within_the_retention_stop_a_worker_at_once():
    app = LocalApp(MINUTES, max_cells=200)
    app.send(*minutes(0, 3, groups=100))
    with pytest.raises(LimitError, match="300 cells"):
        app.tick()


def test_silence_counts_across_daily_runs_and_the_wall_clock_moves_nothing():
    app = LocalApp(MINUTES, partitions=2, follows_wall_clock=False)
    app.wait_ms, published = 0, []
    for day in range(3):
        app.now_ms += DAY_MS
        app.send(*minutes(10 * day, 10 * day + 10))
        app.restart()
        app.tick()
        published.append((len(finals(app.results())), "held_by" in app.status))
        # However long a run takes, the next upload goes on where this one ended.
        app.tick(after_s=3600 * day)
    assert published == [(0, True), (180, False), (280, False)]
    assert app.status["late"] == 0


def test_a_restart_does_not_begin_a_long_idle_timeout_anew():
    app = LocalApp(MINUTES, partitions=2, idle_timeout="1h")
    for restart in range(3):
        app.send(*minutes(10 * restart, 10 * restart + 10))
        app.tick(after_s=10)
        assert not finals(app.results())
        app.now_ms += 1_500_000
        app.restart()
    app.send(*minutes(30, 31))
    app.tick(after_s=29)
    assert not finals(app.results())
    app.tick(after_s=1)
    assert len(finals(app.results())) == 290


SPIKE = {"u": "fast", "g": 0, "t": NOW_MS - DAY_MS + 55 * 60_000}
SPOILT = [*minutes(0, 5), SPIKE, *minutes(5, 60)]


@pytest.mark.parametrize("batch", [1000, 51, 50])
def test_the_record_that_moved_the_watermark_is_named(batch):
    app = LocalApp(MINUTES, history_records=0)
    app.send(*SPOILT)
    app.tick(most=[batch])
    app.tick()
    (warning,) = app.count.watch.check(1, [])
    assert warning.startswith("the record at offset 50 of input[0] moved the watermark up to 52m")
    assert "--max-jump" in warning
    assert (app.status["late"], app.status["dropped"]) == (50, 440)


def test_stragglers_blame_no_record():
    app = LocalApp(MINUTES)
    app.send(*minutes(0, 10), *minutes(5, 7))
    app.tick()
    assert (app.status["late"], app.count.watch.check(1, [])) == (20, [])


@pytest.mark.parametrize("batch", [1000, 51, 17])
def test_max_jump_counts_a_lone_record_and_makes_no_other_late(batch):
    app = LocalApp(MINUTES, max_jump="10m")
    app.send(*SPOILT, *minutes(200, 201))
    while app.tick(most=[batch]):
        app.restart()
    assert (app.status["late"], app.status["dropped"]) == (0, 0)
    assert finals(app.results()) == finals(offline(SPOILT, MINUTES))


def test_max_jump_takes_two_records_and_not_two_elements_of_one():
    options = MINUTES | {"each": "e", "key": "e.u", "group_by": "e.g", "time_field": "e.t"}
    app = LocalApp(options, max_jump="10m")
    app.send({"e": minutes(0, 1)}, {"e": minutes(1, 2)}, {"e": minutes(50, 51)})
    app.tick()
    assert app.status["watermark"] == "2025-12-31T12:01:00Z"
    app.restart()
    app.send({"e": minutes(52, 53)})
    app.tick()
    assert app.status["watermark"] == "2025-12-31T12:52:00Z"


def test_an_event_for_a_window_that_a_shorter_retention_expired_is_not_told_to_raise_it():
    app = LocalApp(MINUTES)
    app.send(*minutes(0, 20, 1))
    app.tick()
    app.restart(make_plan(MINUTES | {"retain": "1h"}))
    app.send(*minutes(2, 3, 1))
    app.tick()
    assert list(map(str, app.dropped)) == [
        "too late: its window expired under an earlier, shorter --retain, and a longer one "
        "reopens nothing."
    ]
