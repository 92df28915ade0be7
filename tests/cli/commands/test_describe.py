"""`describe` shows what is stored, and what is wrong with it."""

import json

import pytest
from confluent_kafka import TopicPartition
from msgspec.structs import replace

from bottomk.app import names
from bottomk.app.stored_state import read_manifest
from bottomk.counting.state.codec import encode_manifest
from scripts.broker import Broker
from scripts.rig import App, Kafka, Record, bottomk
from tests.support.streams import USER, users

HOUR_MS, START_MS = 3_600_000, 1_767_225_600_000


def describe(kafka, *options):
    done = bottomk("describe", "-b", kafka.bootstrap, *options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_app_is_shown_with_its_cells_and_its_lag(kafka):
    app = App(kafka, partitions=1)
    app.send({"user": 1, "land": at % 2, "ts": START_MS + at * HOUR_MS} for at in range(10))
    app.run(*USER, "--group-by", "land", "--window", "1h", "--time-field", "ts", "--retain", "2h")
    app.send(users(7))
    found = json.loads(describe(kafka, "--app-id", app.id, "--json"))
    assert found["inputs"] == [{"topic": app.topic, "partitions": 1, "lag": 7}]
    assert (found["outputs"], found["workers"], found["problems"]) == ([app.output], 0, [])
    assert (found["totals"]["read"], found["format"], found["state"]["version"]) == (10, "json", 2)
    (counter,) = found["counters"]
    assert counter["retained"] == {"start": "2026-01-01T06:00:00Z", "end": "2026-01-01T10:00:00Z"}
    assert (counter["cells"], counter["final_until"]) == (4, "2026-01-01T08:00:00Z")
    assert 0 < counter["bytes"] < found["state"]["bytes"]
    table = describe(kafka, "--app-id", app.id)
    assert all(text in table for text in ("lag 7", "4 cells", "group_by = land", "grace = 1m"))


@pytest.mark.slow
def test_losses_are_named(kafka):
    app = App(kafka, partitions=1)
    app.send(users(10))
    app.run(*USER)
    app.send(users(10, 30))
    for deletion in kafka.admin.delete_records([TopicPartition(app.topic, 0, 25)]).values():
        deletion.result()
    kafka.produce(app.state_topic, [Record(b"junk", b"key", partition=1)])
    found = json.loads(describe(kafka, "--app-id", app.id, "--json"))
    unread, damaged = found["problems"]
    assert unread == f"15 offsets of {app.topic}[0] were deleted unread"
    assert ("cannot be read" in damaged, found["inputs"][0]["lag"]) == (True, 5)
    kafka.cluster.delete_topic(app.topic)
    assert f"the input topic {app.topic!r} was deleted" in describe(kafka, "--app-id", app.id)


def test_a_restore_that_was_cut_off_is_shown(app, kafka):
    app.run(*USER)
    manifest, _ = read_manifest(kafka.cluster, names.App(app.id))
    value = encode_manifest(replace(manifest, generation=9, is_restoring=True))
    kafka.produce(app.state_topic, [Record(value, b"key", partition=0)])
    assert "a restore has not ended" in describe(kafka, "--app-id", app.id)


@pytest.mark.slow
def test_apps_are_listed_and_other_programs_topics_are_not(kafka_available, tmp_path):
    # On the shared broker, this would read every other test's app.
    with Broker(tmp_path) as broker:
        kafka = Kafka(broker.bootstrap)
        app = App(kafka)
        app.send(users(10))
        app.run(*USER)
        for name in "orders-state", "empty-state":
            kafka.cluster.ensure(name, 1, {})
        kafka.produce("orders-state", users(3))
        with app.start(*USER) as worker:
            worker.await_log("restored")
            (found,) = map(json.loads, describe(kafka, "--json").splitlines())
        assert (found["app_id"], found["workers"]) == (app.id, 1)
        assert f"{app.id} distinct {app.topic} {app.output}" in " ".join(describe(kafka).split())
