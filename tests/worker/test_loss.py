"""Loss outside our control stops the worker, unless it is accepted; then the output says so."""

import pytest
from confluent_kafka import TopicPartition

from scripts.rig import App, Record, wait_for
from tests.support.streams import USER, users


@pytest.fixture
def app(kafka):
    """It has counted users 0 to 9."""
    app = App(kafka, 1)
    app.send(users(10))
    app.run(*USER)
    return app


def delete(kafka, topic):
    kafka.cluster.delete_topic(topic)
    wait_for(lambda: not kafka.cluster.describe([topic]), "the deletion")


def expire_unread_offsets(app):
    app.send(users(10, 20))
    for done in app.kafka.admin.delete_records([TopicPartition(app.topic, 0, 15)]).values():
        done.result()


def recreate_input(app):
    delete(app.kafka, app.topic)
    app.kafka.cluster.ensure(app.topic, 1, {})
    app.send(users(100, 120))


def delete_state(app):
    delete(app.kafka, app.state_topic)
    app.send(users(10, 13))


def write_state(app, change):
    record = next(each for each in app.kafka.read(app.state_topic) if each.partition() == 1)
    app.kafka.produce(app.state_topic, [Record(change(record.value()), b"another key", 1)])


def damage_state(app):
    write_state(app, lambda value: value[:20] + bytes([value[20] ^ 1]) + value[21:])


def write_newer_state(app):
    write_state(app, lambda value: value[:4] + b"\x63" + value[5:])


@pytest.mark.parametrize(
    ("lose", "cause", "estimate"),
    [
        (expire_unread_offsets, "offsets 10 to 14 of", 15),
        (recreate_input, "was deleted and created again", 30),
        (delete_state, "was deleted, so the keys before those offsets are gone", 3),
        (damage_state, "the checksum does not match", 10),
        (write_newer_state, "format version 99, which needs a newer bottomk", 10),
    ],
)
def test_a_loss_stops_the_worker_until_it_is_accepted(app, lose, cause, estimate):
    lose(app)
    for _ in range(2):
        done = app.attempt(*USER)
        assert done.returncode == 5, done.stderr
        assert all(part in done.stderr for part in (cause, "--accept-loss", "bottomk reset"))
    assert "incomplete" not in app.results()[0]
    app.run(*USER, "--accept-loss")
    assert (app.estimate(), app.results()[0]["incomplete"]) == (estimate, True)
    assert app.status()["incomplete"]


def test_the_mark_outlives_the_option(app):
    expire_unread_offsets(app)
    app.run(*USER, "--accept-loss")
    app.send(users(20, 21))
    app.run(*USER)
    assert (app.estimate(), app.results()[0]["incomplete"]) == (16, True)


@pytest.mark.parametrize(
    "lose", [recreate_input, pytest.param(delete_state, marks=pytest.mark.slow), damage_state]
)
def test_a_running_worker_notices(app, lose):
    with app.start(*USER) as worker:
        worker.await_log("restored")
        lose(app)
        assert worker.wait() == 5, worker.log


def test_expired_group_offsets_are_no_loss(app, kafka):
    kafka.cluster.delete_group(app.id)
    app.send(users(10, 12))
    app.run(*USER)
    assert (app.estimate(), app.status()["read"]) == (12, 12)
    assert "incomplete" not in app.results()[0]
