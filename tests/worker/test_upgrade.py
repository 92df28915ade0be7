"""A worker of this release resumes an app that format version 1 stored."""

import json

from confluent_kafka import TopicPartition
from msgspec.structs import replace

from bottomk.counting.state.codec import decode, encode_manifest
from scripts.rig import App, bottomk
from tests.support.frozen import APP, COMMITS, STATE, frozen_results, without_times


def test_query_reads_a_frozen_state_topic(app, kafka):
    kafka.cluster.ensure(app.state_topic, 3, {"cleanup.policy": "compact"})
    kafka.produce(app.state_topic, STATE)
    done = bottomk("query", "list", "-b", kafka.bootstrap, "--app-id", app.id, "--json")
    assert without_times(map(json.loads, done.stdout.splitlines())) == frozen_results()


def test_a_worker_resumes_it_and_the_same_keys_change_nothing(kafka):
    app, events = App(kafka, 2), (APP / "events.jsonl").read_bytes().splitlines()
    # The manifest names its input topic by an id that the broker chooses.
    manifest = decode(STATE[0].value)[1]
    topic_id = kafka.cluster.require([app.topic])[app.topic].id
    topics = (replace(manifest.topics[0], name=app.topic, id=topic_id),)
    ours = STATE[0]._replace(value=encode_manifest(replace(manifest, topics=topics)))
    kafka.cluster.ensure(app.state_topic, 3, {"cleanup.policy": "compact"})
    kafka.produce(app.state_topic, [ours, *STATE[1:]])
    kafka.commit(
        app.id, [TopicPartition(app.topic, at, 200, each) for at, each in enumerate(COMMITS)]
    )
    app.send(events + events)
    app.run("--config", APP / "app.toml")
    assert (app.status()["read"], "incomplete" in app.status()) == (800, False)
    published = without_times(app.results())
    assert all(each in frozen_results() for each in published)
    assert {each["counter"] for each in published} == {"all", "hourly", "halving"}
