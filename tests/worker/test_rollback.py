"""--keep-counters: an older file goes on with the counters that a newer one has added."""

import pytest
from msgspec.structs import replace

from bottomk.app import names
from bottomk.counting.plan.options import make_plan
from bottomk.counting.state.manifest import new_manifest
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.kept_counters import can_follow
from scripts.rig import App, wait_for

HOUR_MS, START_MS = 3_600_000, 1_767_225_600_000
OLD = '[counters.users]\nkey = "user"\n'
NEW = f"""{OLD}
[counters.carts]
key = "cart"
group_by = "land"
window = "1h"
time_field = "ts"
retain = "30d"
delta = 0.05
[overlaps.both]
a = "carts"
a_group = {{land = "DK"}}
b_group = {{land = "SE"}}
"""


def events(*hours):
    return [
        {"user": hour, "cart": cart, "land": land, "ts": START_MS + hour * HOUR_MS}
        for hour in range(*hours)
        for land, carts in (("DK", 2 + hour % 3), ("SE", 3))
        for cart in range(carts)
    ]


@pytest.fixture
def files(tmp_path):
    for name, text in ("old", OLD), ("new", NEW):
        (tmp_path / name).write_text(text)
    return ["--config", tmp_path / "old"], ["--config", tmp_path / "new"]


def results(app, kind):
    timeless = [each | {"emitted_at": None} for each in app.results(kind)]
    return sorted(timeless, key=str)


@pytest.mark.slow
def test_rolling_back_and_forward_ends_as_if_neither_had_happened(kafka, files):
    (old, new), app = files, App(kafka, partitions=1)
    app.send(events(5))
    app.run(*new)
    # Far more windows than the default retention keeps.
    app.send(events(5, 100))
    refused = app.attempt(*old)
    assert (refused.returncode, "--keep-counters" in refused.stderr) == (2, True)
    assert "counting 'both', 'carts' as stored" in app.run(*old, "--keep-counters")

    steady = App(kafka, topic=app.topic)
    steady.run(*new)
    assert results(app, "distinct") == results(steady, "distinct")
    app.run(*new)
    assert len(results(app, "overlap")) == 100
    assert results(app, "overlap") == results(steady, "overlap")
    assert len(app.cells("carts")) == 200

    assert "counting 'both' as" in app.run(*old, "--keep-counters", "--drop-counter", "carts")


@pytest.mark.slow
def test_a_running_worker_takes_up_an_added_counter(kafka, files):
    (old, new), app = files, App(kafka, partitions=1)
    app.send(events(1))
    with app.start(*old, "--keep-counters") as worker:
        wait_for(lambda: app.estimate() == 1, "the count")
        with app.start(*new) as newer:
            worker.await_log("counting 'both', 'carts' as stored")
            assert newer.stop() == 0
        app.send(events(1, 2))
        wait_for(lambda: {each["count"] for each in app.results()} == {2, 3}, "both counters")
        assert worker.stop() == 0


@pytest.mark.parametrize(
    ("newer", "given", "follows"),
    [
        ("a kept", {}, True),
        ("a kept added", {}, True),
        ("a", {}, True),
        ("a kept added", {"keep_counters": False}, False),
        # Starting again would add the one counter anew, and discard the other.
        ("kept", {}, False),
        ("a kept added", {"drop_counters": ("added",)}, False),
    ],
)
def test_a_worker_starts_again_only_if_that_undoes_no_change(newer, given, follows):
    whole = new_manifest(make_plan({}, {"a": {}, "kept": {}, "added": {}}), "0" * 16)

    def having(listed):
        return replace(whole, counters=tuple(map(whole.stored, listed.split())))

    options = RunOptions(names.App("app"), ("in",), "out", **{"keep_counters": True, **given})
    assert can_follow(having("a kept"), having(newer), frozenset(["kept"]), options) == follows
