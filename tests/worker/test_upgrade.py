"""A worker of this release resumes an app that any format version stored."""

import json

import pytest
from confluent_kafka import TopicPartition
from msgspec.structs import replace

from bottomk.counting.state.codec import decode, encode_manifest
from scripts.releases import RELEASE_2, release_variables
from scripts.rig import App, Record, Worker, bottomk, wait_for
from tests.support.frozen import VERSIONS, without_times
from tests.support.streams import USER, users

each_version = pytest.mark.parametrize("frozen", VERSIONS, ids=["v1", "v2"])


@each_version
def test_query_reads_a_frozen_state_topic(app, kafka, frozen):
    kafka.cluster.ensure(app.state_topic, 3, {"cleanup.policy": "compact"})
    kafka.produce(app.state_topic, frozen.state)
    done = bottomk("query", "list", "-b", kafka.bootstrap, "--app-id", app.id, "--json")
    assert without_times(map(json.loads, done.stdout.splitlines())) == frozen.results


@each_version
def test_a_worker_resumes_it_and_the_same_keys_change_no_figure(kafka, frozen):
    app, events = (
        App(kafka, len(frozen.commits)),
        list(map(str.encode, frozen.lines("events.jsonl"))),
    )
    # The manifest names its input topic by an id that the broker chooses.
    manifest = decode(frozen.state[0].value)[1]
    topic_id = kafka.cluster.require([app.topic])[app.topic].id
    topics = (replace(manifest.topics[0], name=app.topic, id=topic_id),)
    ours = frozen.state[0]._replace(value=encode_manifest(replace(manifest, topics=topics)))
    kafka.cluster.ensure(app.state_topic, 3, {"cleanup.policy": "compact"})
    kafka.produce(app.state_topic, [ours, *frozen.state[1:]])
    offsets = [
        TopicPartition(app.topic, at, json.loads(each)["offset"], each)
        for at, each in enumerate(frozen.commits)
    ]
    kafka.commit(app.id, offsets)
    app.send(events + events)
    app.run("--config", frozen.directory / "app.toml")
    assert (app.status()["read"], "incomplete" in app.status()) == (2 * len(events), False)

    def figures(records):
        """The second copy of an event is late, and so revises its window to the same figure."""
        return [each | {"revised": each.get("revised", each)["estimate"]} for each in records]

    published = figures(without_times(app.results()))
    assert all(each in figures(frozen.results) for each in published)
    assert {each["counter"] for each in published} == {each["counter"] for each in frozen.results}


def timed(minute, *span):
    return users(*span, time=1_767_607_200_000 + 60_000 * minute)


def figures(app):
    return {
        int(each["window"]["start"][14:16]): (
            each["estimate"],
            each.get("revised", {}).get("estimate"),
        )
        for each in app.results()
        if each["final"]
    }


@pytest.mark.slow
@pytest.mark.parametrize("old_options", [[], ["--accept-loss"]])
def test_a_rolling_upgrade_from_release_1_in_mid_window(kafka, old_options):
    app, options = App(kafka, 1), [*USER, "--window", "1m", "--grace", "0", "--time-field", "time"]
    arguments = app.arguments(*options, "--interval", "200ms", "--retain", "3m", *old_options)
    # Release 1 crashes on a broker that has no offsets topic yet.
    app.committed()
    app.send([*timed(0, 5), *timed(8, 7), *timed(10, 20)])
    with Worker(*arguments, env=release_variables()) as old:
        wait_for(lambda: figures(app) == {0: (5, None), 8: (7, None)}, "release 1's finals")
        with app.start(*options, "--retain", "1h") as new:
            assert old.wait() == 2, old.log
            assert "needs a newer bottomk" in old.log
            app.send([*timed(10, 10, 30), *timed(8, 5, 9), *timed(0, 50, 51), *timed(11, 1)])
            wait_for(lambda: app.status()["read"] == 58, "the new records")
            assert new.stop() == 0
    # Release 1 had expired the first window, which a longer retention does not bring back.
    assert figures(app) == {0: (5, None), 8: (7, 9), 10: (30, None)}
    assert (app.status()["dropped"], "incomplete" in app.status()) == (1, False)
    again = bottomk(*arguments, "--until-end", env=release_variables())
    assert (again.returncode, "needs a newer bottomk" in again.stderr) == (3, True)


@pytest.mark.slow
def test_release_2_and_this_one_share_an_app_in_both_directions(kafka, tmp_path):
    app = App(kafka, 2)
    options = [*USER, "--window", "1m", "--grace", "0", "--time-field", "time", "--retain", "5m"]
    options += ["--group-by", "shop", "--idle-timeout", "1d"]
    arguments, release_2 = app.arguments(*options), release_variables(RELEASE_2)
    sent = 0

    def send(minute, *span):
        nonlocal sent
        events = timed(minute, *span) if span else timed(minute, 40)
        values = [event | {"shop": shop} for event in events for shop in range(8)]
        kafka.produce(app.topic, [Record(value, partition=at) for value in values for at in (0, 1)])
        sent += 2 * len(values)

    def await_all():
        wait_for(lambda: app.status().get("read") == sent, "the new records")

    send(0), send(1)
    with Worker(*arguments, "--interval", "200ms", env=release_2) as old:
        await_all()
        with app.start(*options, "--state-dir", tmp_path) as new:
            new.await_log("restored the state")
            for minute in range(2, 20):
                send(minute)
                if minute == 12:
                    await_all()
                    assert old.stop() == 0, old.log
            send(17, 30, 45)
            await_all()
            assert new.stop() == 0, new.log
    assert any(each.value() is None for each in kafka.read(app.state_topic))
    # Release 2 takes over a log with our snapshots, and we go on from a cache that it has outdated.
    send(20), send(17, 45, 50)
    assert bottomk(*arguments, "--until-end", env=release_2).returncode == 0
    send(21)
    app.run(*options, "--state-dir", tmp_path)
    assert figures(app) == dict.fromkeys(range(21), (40, None)) | {17: (40, 50)}
    assert [each["final"] for each in app.results()].count(True) == 21 * 8
    question = "query", "union", "-b", kafka.bootstrap, "--app-id", app.id, "--json"
    for answer in bottomk(*question), bottomk(*question, env=release_2):
        assert json.loads(answer.stdout)["revised"]["estimate"] == 50
