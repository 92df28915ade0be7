"""`run --check` gives a real start's verdict, and changes nothing."""

import pytest
from confluent_kafka import TopicPartition

from bottomk.kafka.cluster import topic_places
from scripts.rig import App, Kafka, Record, bottomk, wait_for
from tests.support.operating import doc_table
from tests.support.secure_broker import principal
from tests.support.streams import USER, users

HOUR_MS, START_MS = 3_600_000, 1_767_225_600_000
HOURLY = (*USER, "--window", "1h", "--time-field", "ts")


def footprint(app):
    cluster = app.kafka.cluster
    topics = cluster.describe([app.state_topic, app.output])
    return cluster.ends(topic_places(topics)), app.committed()


def check(app, *options):
    before = footprint(app)
    done = bottomk(*app.arguments("--check", *options))
    assert footprint(app) == before
    assert ("The worker would start" in done.stdout) == (done.returncode == 0)
    return done


def assert_refused_as_a_start_is(app, *options):
    checked, started = check(app, *options), app.attempt(*options)
    assert checked.returncode == started.returncode > 0
    assert checked.stderr.splitlines()[-1] == started.stderr.splitlines()[-1]


def test_a_new_app_is_tried_on_the_newest_records(kafka):
    app = App(kafka, partitions=1)
    app.send(users(50, land="old", ts=START_MS - HOUR_MS))
    app.send(users(1, 990, land="DK\x1b", ts=START_MS))
    app.send([{"ts": START_MS}] * 7 + [b"{"] * 3 + users(1, ts=0))
    done = check(app, *HOURLY, "--group-by", "land", "--where", "ts > 0")
    assert done.returncode == 0, done.stderr
    for expected in (
        f"would create the topic {app.state_topic!r} with 9 partitions",
        f"would create the topic {app.output!r}",
        "would add the counter 'distinct'",
        "would read 1,050 waiting records",
        "989 counted, 7 skipped, 3 rejected, 1 left out by --where",
        "key user: '1', '2', '3' and 986 more",
        "group land: 'DK\\x1b'\n",
        "time ts: 2026-01-01T00:00:00Z to 2026-01-01T00:00:00Z",
    ):
        assert expected in done.stdout


def test_a_misspelt_field_is_found(app):
    app.send(users(100, ts=START_MS))
    done = check(app, *USER, "--window", "1h", "--time-field", "tss")
    assert (done.returncode, "did you mean 'ts'" in done.stderr) == (2, True)
    assert_refused_as_a_start_is(app, "--key", "usr")
    assert "anew, since it has counted no key" in check(app, *USER).stdout


@pytest.mark.slow
def test_changes_to_an_app_are_named_or_refused(kafka):
    app = App(kafka, partitions=1)
    app.send({"user": hour, "ts": START_MS + hour * HOUR_MS} for hour in range(10))
    app.run(*HOURLY)
    assert "expire" not in check(app, *HOURLY).stdout
    assert "would let 6 cells of 'distinct' expire" in check(app, *HOURLY, "--retain", "2h").stdout
    assert_refused_as_a_start_is(app, *USER)
    report = check(app, *USER, "--drop-counter", "distinct").stdout
    assert "would discard the counter 'distinct' and its state\nwould add the counter" in report


def test_a_loss_is_found(kafka):
    app = App(kafka, partitions=1)
    app.send(users(10))
    app.run(*USER)
    app.send(users(10, 30))
    for deletion in kafka.admin.delete_records([TopicPartition(app.topic, 0, 20)]).values():
        deletion.result()
    assert_refused_as_a_start_is(app, *USER)
    assert check(app, *USER, "--accept-loss").returncode == 0


def test_a_lost_state_topic_is_found_and_restore_is_named(app, kafka):
    app.send(users(10))
    app.run(*USER)
    kafka.cluster.delete_topic(app.state_topic)
    wait_for(lambda: not kafka.cluster.describe([app.state_topic]), "the deletion")
    assert "`bottomk restore`" in check(app, *USER).stderr
    assert_refused_as_a_start_is(app, *USER)


def test_damaged_state_is_found(app, kafka):
    app.send(users(10))
    app.run(*USER)
    kafka.produce(app.state_topic, [Record(b"junk", b"key", partition=1)])
    assert_refused_as_a_start_is(app, *USER)


@pytest.fixture
def guarded(secure):
    """An app with some input, and a way to run commands as a user who starts with no ACL on it."""
    admin = {name: v for name, v in secure.admin_config.items() if name != "bootstrap.servers"}
    app = App(Kafka(secure.bootstrap, admin), partitions=1)
    app.send(users(10))
    config = secure.client_config("plain")
    variables = {f"BOTTOMK_KAFKA_{name.upper().replace('.', '_')}": v for name, v in config.items()}

    def grant(resource, name, *operations):
        secure.grant(principal("plain"), resource, name, list(operations))

    return app, grant, lambda *words: bottomk(*words, env=variables)


def test_missing_acls_are_named_together(guarded):
    app, grant, attempt = guarded
    run = ["run", "--topic", app.topic, "--output", app.output, "--app-id", app.id, *USER]
    for topic in app.topic, app.state_topic, app.output:
        grant("topic", topic, "describe")
    for group in app.id, f"{app.id}-merge":
        grant("group", group, "describe")
    assert "Allow Create on the topic" in attempt(*run, "--check").stderr

    app.kafka.cluster.ensure(app.state_topic, 2, {"cleanup.policy": "compact"})
    app.kafka.cluster.ensure(app.output, 1, {})
    grant("topic", app.state_topic, "read")
    done = attempt(*run, "--check")
    assert done.returncode == 4
    for acl in (
        ("Read", "topic", app.topic),
        ("Write", "topic", app.state_topic),
        ("Write", "topic", app.output),
        ("Read", "group", app.id),
        ("Read", "group", f"{app.id}-merge"),
    ):
        assert "{} on the {} {!r}".format(*acl) in done.stderr.splitlines()[-1]
        grant(*acl[1:], acl[0].lower())
    assert attempt(*run, "--check").returncode == attempt(*run, "--until-end").returncode == 0


def test_describing_needs_the_acls_that_the_manual_lists(guarded, secure):
    app, grant, attempt = guarded
    app.run(*USER, *(f"-X{name}={value}" for name, value in secure.admin_config.items()))
    assert app.id not in attempt("describe").stdout
    for purpose, operation, resource, name in doc_table("security.md", "ACLs"):
        if purpose == "describe":
            assert attempt("describe", "--app-id", app.id).returncode == 4
            grant(
                resource, name.replace("INPUT", app.topic).replace("ID", app.id), operation.lower()
            )
    assert attempt("describe", "--app-id", app.id).returncode == 0
    assert app.id in attempt("describe").stdout
