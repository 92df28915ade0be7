"""Several workers under one app id."""

import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
from confluent_kafka.admin import NewPartitions

from scripts.rig import App, Record, wait_for
from tests.support.local_app import offline
from tests.support.streams import USER, users

PROTOCOLS = ["classic", "consumer"]


def await_share(app, *workers):
    for worker in workers:
        worker.await_log(f"assigned {app.topic}[")
        worker.await_log("restored")


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_workers_join_leave_and_die(app, protocol):
    options = [*USER, "-X", f"group.protocol={protocol}"]
    options += ["-X", "session.timeout.ms=4000"] * (protocol == "classic")

    def count_up_to(total):
        app.send(users(total - 1000, total))
        wait_for(lambda: app.estimate() == app.status().get("read") == total, f"{total} users")

    with ExitStack() as exits:
        first = exits.enter_context(app.start(*options))
        count_up_to(1000)
        second, third = (exits.enter_context(app.start(*options)) for _ in range(2))
        await_share(app, second, third)
        count_up_to(2000)
        assert "revoked" in first.log
        assert all("counting" in worker.log for worker in (second, third))
        assert first.stop() == 0
        count_up_to(3000)
        second.kill()
        count_up_to(4000)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_a_partition_added_while_it_runs_is_read_whole(kafka, protocol):
    app = App(kafka, 1)
    app.send(users(10))
    with app.start(*USER, "-X", f"group.protocol={protocol}"):
        wait_for(lambda: app.estimate() == 10, "the first count")
        kafka.admin.create_partitions([NewPartitions(app.topic, 3)])[app.topic].result()
        wait_for(lambda: kafka.cluster.describe([app.topic])[app.topic].partitions == 3, "growth")
        app.send(Record(each, partition=2) for each in users(10, 30))
        wait_for(lambda: app.estimate() == 30, "the new partition's records")


@pytest.mark.slow
@pytest.mark.parametrize("stalled", ["count", "merge"])
def test_a_worker_whose_commit_waits_for_one_group_still_rebalances_in_the_other(app, stalled):
    groups = {"count": (app.id, app.topic), "merge": (f"{app.id}-merge", app.state_topic)}
    stalled_group, stalled_topic = groups.pop(stalled)
    [(other_group, other_topic)] = groups.values()
    app.send(users(1000))
    with app.start(*USER) as worker:
        wait_for(lambda: app.estimate() == 1000, "the first count")
        with closing(app.kafka.cluster.consumer(stalled_group)) as never_polled:
            # It holds up the second round of the rebalance, as a worker would that is committing.
            never_polled.subscribe([stalled_topic])
            worker.await_log(f"revoked {stalled_topic}[")
            app.send(users(1000, 2000))
            # Several intervals, so that the worker is in a commit. No event tells of that.
            time.sleep(2)
            with closing(app.kafka.cluster.consumer(other_group)) as newcomer:
                newcomer.subscribe([other_topic])

                def has_share():
                    newcomer.poll(0.1)
                    return newcomer.assignment()

                wait_for(has_share, "the other group to rebalance", 45)
        wait_for(lambda: app.estimate() == app.status().get("read") == 2000, "every record, once")


@pytest.mark.slow
def test_workers_started_together_all_end_with_everything_published(app):
    app.send(users(50_000))
    with ExitStack() as exits:
        workers = [exits.enter_context(app.start(*USER, "--until-end")) for _ in range(3)]
        assert [worker.wait() for worker in workers] == [0, 0, 0]
    assert app.estimate() == app.status()["read"] == 50_000


@pytest.mark.slow
def test_a_restore_that_a_rebalance_interrupts_publishes_nothing_partial(app):
    options, shops = [*USER, "--group-by", "shop"], 200
    for first in range(0, 3000, 1000):
        ids = list(range(first, first + 1000))
        app.send({"user": ids, "shop": shop} for shop in range(shops))
        app.run(*options)
    # Another --delta has every result published again.
    seen, options = len(app.history()), [*options, "--k", 66_357, "--delta", 0.02]
    # Small fetches, each of which waits, stretch the restore over several seconds.
    slow = ["-X", "max.partition.fetch.bytes=1", "-X", "fetch.min.bytes=10000000"]
    slow += ["-X", "fetch.wait.max.ms=200"]
    with app.start(*options, *slow) as first:
        first.await_log("restoring")
        with app.start(*options) as second:
            second.await_log("restored")
            first.await_log("restored")
            assert (first.stop(), second.stop()) == (0, 0)
        assert first.log.index(f"revoked {app.state_topic}") < first.log.index("restored")
    published = [each for _, each in app.history()[seen:] if each["type"] == "distinct"]
    assert {each["estimate"] for each in published} == {3000}


@pytest.mark.slow
def test_overlaps_from_two_workers_equal_those_of_one_pass(app, tmp_path):
    shared = {"key": "user", "k": 256, "window": "1d", "time_field": "day", "group_by": "land"}
    counters = {kind: {"where": f"type == {kind}"} for kind in ("view", "buy")}
    overlaps = {
        "funnel": {"a": "view", "b": "buy"},
        "travel": {"a": "view", "a_group": {"land": "0"}, "b_group": {"land": "1"}},
        "return": {"a": "view", "b_earlier_by": "1d"},
    }
    config = tmp_path / "app.toml"
    config.write_text(
        'key = "user"\nk = 256\nwindow = "1d"\ntime_field = "day"\ngroup_by = "land"\n'
        '[counters.view]\nwhere = "type == view"\n[counters.buy]\nwhere = "type == buy"\n'
        '[overlaps.funnel]\na = "view"\nb = "buy"\n'
        '[overlaps.travel]\na = "view"\na_group = { land = 0 }\nb_group = { land = 1 }\n'
        '[overlaps.return]\na = "view"\nb_earlier_by = "1d"\n'
    )
    draws = np.random.default_rng(0).integers([2000, 12, 3], size=(45_000, 3)).tolist()
    events = [
        {"user": user, "land": land, "type": "view" if kind else "buy"}
        | {"day": f"2025-03-0{1 + at // 15_000}"}
        for at, (user, land, kind) in enumerate(draws)
    ]
    with app.start("--config", config) as first, app.start("--config", config) as second:
        await_share(app, first, second)
        app.send(events)
        wait_for(lambda: app.status().get("read") == len(events), "all records")
        assert (first.stop(), second.stop()) == (0, 0)

    def comparable(records):
        ignored = {"emitted_at": None, "final": None}
        found = (each | ignored for each in records if each["type"] == "overlap")
        last_day = "2025-03-03T00:00:00Z"
        return sorted((each for each in found if each["window"]["start"] <= last_day), key=str)

    published = comparable(app.results("overlap"))
    assert published == comparable(offline(events, shared, counters, overlaps))
    assert {each["overlap"] for each in published if each["jaccard"]["estimate"]} == set(overlaps)
