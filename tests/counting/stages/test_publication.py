"""Publishing in slices, what a restart publishes, and what upkeep writes."""

import pytest

from bottomk.counting.cells.storage import Storage
from bottomk.counting.plan.options import make_plan
from bottomk.counting.results import windows
from bottomk.counting.results.batches import record_key
from bottomk.counting.stages import owned_partition, publication
from bottomk.counting.state.codec import CounterCells, decode
from bottomk.counting.state.ledger import cells_by_pane
from tests.support.local_app import NOW_MS, LocalApp

HOPS = {"key": "u", "group_by": "g", "window": "10m", "hop": "1m", "time_field": "t", "grace": "0"}
DAYS = {"key": "u", "group_by": "g", "window": "1d", "time_field": "t", "retain": "40d"}
DAY_MS = 86_400_000


def minute(number, user=0, groups=6):
    time_ms = NOW_MS - DAY_MS + 60_000 * number
    return [{"u": user, "g": group, "t": time_ms} for group in range(groups)]


def day(number, users=range(3), groups=4):
    time_ms = NOW_MS + DAY_MS * (number - 200)
    return [{"u": list(users), "g": group, "t": time_ms} for group in range(groups)]


def without_times(records):
    return {record_key(each): each | {"emitted_at": None} for each in records}


@pytest.fixture
def small_slices(monkeypatch):
    monkeypatch.setattr(windows, "PIECE_WINDOWS", 4)
    monkeypatch.setattr(publication, "ROUND_FINALS", 12)


@pytest.mark.usefixtures("small_slices")
def test_finals_go_first_and_each_new_owner_goes_on_where_the_last_one_stopped():
    sliced, whole = (LocalApp(HOPS, idle_timeout="1w") for _ in range(2))
    for app in sliced, whole:
        app.send(*(event for number in range(30) for event in minute(number, user=number)))
    while whole.tick():
        pass
    published = sliced.tick(sliced=True)
    assert 0 < len(published) < 20
    for ticks in range(200):
        if ticks % 8 == 0 and all(each["final"] for each in published):
            sliced.restart()
        published += sliced.tick(sliced=True)
    assert not sliced.merge.is_behind
    assert without_times(sliced.results()) == without_times(whole.results())
    flags = [each["final"] for each in published]
    assert flags == sorted(flags, reverse=True)
    # Each restart repeats at most the round that it cut short.
    assert 6 * 29 <= sum(flags) < 2 * 6 * 29


@pytest.mark.usefixtures("small_slices")
def test_a_window_that_closes_during_a_long_early_round_is_not_published_as_open_again():
    app = LocalApp(HOPS, idle_timeout="1w")
    app.send(*minute(0, groups=40))
    app.tick(sliced=True)
    app.send(*minute(3, groups=1))
    while app.tick(sliced=True):
        pass
    assert sum(each["final"] for each in app.results()) == 3 * 40
    assert len(app.results()) == 10 * 40 + 3


def test_early_results_next_publishes_each_window_once_it_ends_soonest():
    counters, overlaps = {"c": {}}, {"o": {"a": "c", "b_earlier_by": "1m"}}
    app = LocalApp(HOPS | {"early_results": "next"}, counters, overlaps)

    def ends(records, kind):
        own = (each for each in records if each["type"] == kind)
        return sorted((e["window"]["end"][14:16], e["group"]["g"], e["final"]) for e in own)

    app.send(*minute(0, groups=2))
    assert ends(app.tick(), "distinct") == [("01", "0", False), ("01", "1", False)]
    app.send(*minute(1, groups=1))
    published = app.tick()
    expected = [("01", "0", True), ("01", "1", True), ("02", "0", False), ("02", "1", False)]
    assert ends(published, "distinct") == expected
    assert ends(published, "overlap") == expected


@pytest.fixture(params=["no cache", "cache"])
def settled(request, tmp_path, monkeypatch):
    """An app with finals, a revision and an open window, whose log has been rewritten."""
    monkeypatch.setattr(owned_partition, "MIN_SNAPSHOT_BYTES", 0)
    app = LocalApp(DAYS, storage=Storage(folder=tmp_path if request.param == "cache" else None))
    for events in [*map(day, range(5)), day(1, [9], 1), *(day(4, [user]) for user in range(9))]:
        app.send(*events)
        app.tick()
    assert any(each.value is None for each in app.state[1].records.values())
    app.state_bytes()
    return app


def test_a_restart_with_nothing_new_publishes_no_window(settled):
    settled.restart()
    assert settled.tick() == []
    shown = list(settled.merge.unshown_results(10, settled.now_ms))
    assert (
        sorted((each["final"], each["count"]) for each in shown)
        == [(False, 9)] * 4 + [(True, 3)] * 4
    )


def test_a_restart_publishes_what_the_last_owner_had_not(settled):
    settled.send(*day(2, [9], 1), *day(4, [20], 1))
    settled.merge.publish = lambda *_: (effect for effect in ())
    settled.tick()
    settled.restart()
    assert [(each["final"], each["count"]) for each in settled.tick()] == [(True, 4), (False, 10)]


def test_another_output_topic_gets_all_that_is_retained(settled):
    before, settled.output = without_times(settled.results()), "made anew"
    settled.restart()
    assert without_times(settled.tick()) == before


def test_other_output_options_publish_the_open_and_the_revised_again(settled):
    settled.restart(make_plan(DAYS | {"emit_sketch": True}))
    assert sorted("sketch" in each for each in settled.tick()) == [False] * 4 + [True]


def test_a_cached_restart_reads_only_what_is_new(tmp_path):
    app = LocalApp(DAYS, storage=Storage(folder=tmp_path))
    app.send(*day(0), *day(1))
    app.tick()
    app.tick()
    app.restart()
    offsets = [owned.state.next_offset for owned in app.merge.partitions.values()]
    assert offsets == [log.end for log in app.state.values()]
    app.send(*day(1, [7], 1))
    assert [each["count"] for each in app.tick()] == [4]


def test_closing_a_day_writes_about_a_day_and_the_log_stays_near_the_state(monkeypatch):
    monkeypatch.setattr(owned_partition, "MIN_SNAPSHOT_BYTES", 2000)
    monkeypatch.setattr(owned_partition, "SHARED_PANE_BYTES", 1000)
    app, day_bytes, written = LocalApp(DAYS | {"k": 256}, idle_timeout="1w"), 4 * 256 * 8, []
    for number in range(70):
        ends = {at: log.end for at, log in app.state.items()}
        for part in range(4):
            app.send(*day(number, range(400 * part, 400 * part + 400)))
            app.tick(after_s=200)
        new = [record for at, log in app.state.items() for _, record in log.fetch(ends[at])]
        written.append(sum(len(each.value or b"") for each in new))
    assert max(written) < 6 * day_bytes
    assert app.state_bytes() < 2 * 42 * day_bytes
    contents = [
        decode(each.value)[1] for log in app.state.values() for each in log.records.values()
    ]
    names = {
        n for each in contents if isinstance(each, CounterCells) for n in each.batch.names.tolist()
    }
    assert 41 * 4 <= len(names) <= 43 * 4


def test_a_snapshot_keeps_a_pane_whose_first_windows_have_expired():
    app = LocalApp(HOPS | {"retain": "0"}, idle_timeout="1w")
    app.send(*minute(0, groups=1))
    for _ in range(2):
        app.send({"t": minute(3)[0]["t"], "g": 0, "u": None})
        app.tick()
    owned = next(
        each for each in app.merge.partitions.values() if each.state.stores["distinct"].size
    )
    store = owned.state.stores["distinct"]
    first_pane = store.pane_sizes()[0][:1]
    assert first_pane[0] < store.first_window
    assert cells_by_pane(store, first_pane)[0].size == 1
