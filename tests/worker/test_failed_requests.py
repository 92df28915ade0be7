"""A request that fails, and a client that cannot go on, never give a wrong count."""

import pytest
from confluent_kafka import TopicPartition
from msgspec.structs import replace

from bottomk.counting.state.codec import decode, encode_manifest
from bottomk.counting.state.manifest import in_force
from scripts.checks import requests
from scripts.rig import App, Record, wait_for
from scripts.rig.proxy import Request
from tests.support.operating import get, served_url
from tests.support.registry import Registry
from tests.support.streams import USER, users

NO_ID = "A" * 22


@pytest.mark.slow
def test_every_third_failure_to_list_offsets(broker):
    outcomes = requests.sweep(broker, [Request.LIST_OFFSETS], every=3)
    assert outcomes["run right"] > 3
    assert set(outcomes) == {"run right", "query right"}


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_the_first_failure_of_each_kind_of_request(broker, protocol):
    outcomes = requests.sweep(broker, protocol=protocol, every=1000)
    assert set(outcomes) == {"run right", "query right", "reset right"}


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_two_workers_with_one_instance_id(app, protocol):
    options = [*USER, "-X", "group.instance.id=twin", "-X", f"group.protocol={protocol}"]
    with app.start(*options) as first:
        first.await_log("restored")
        with app.start(*options) as second:
            # The classic protocol keeps the newcomer, and the newer one the incumbent.
            fenced, kept = (first, second) if protocol == "classic" else (second, first)
            assert fenced.wait() == 4, fenced.log
            assert "give each worker its own group.instance.id" in fenced.log.splitlines()[-1]
            app.send(users(10))
            wait_for(lambda: app.estimate() == 10, "the count")
            assert kept.process.poll() is None


def test_a_session_timeout_that_the_broker_refuses(app):
    short = ["-X", "session.timeout.ms=100", "-X", "heartbeat.interval.ms=10"]
    done = app.attempt(*USER, *short)
    assert (done.returncode, "session.timeout.ms within" in done.stderr) == (4, True)


def test_a_topic_that_gains_an_id_is_the_same_topic(app, kafka):
    def manifest():
        records = (each for each in kafka.read(app.state_topic) if each.partition() == 0)
        return in_force(decode(each.value())[1] for each in records)

    app.send(users(10))
    app.run(*USER)
    known = manifest()
    old = replace(known, generation=1, topics=(replace(known.topics[0], id=NO_ID),))
    kafka.produce(app.state_topic, [Record(encode_manifest(old), b"before the upgrade", 0)])
    app.send(users(10, 15))
    app.run(*USER)
    assert (app.estimate(), "incomplete" in app.status()) == (15, False)
    assert manifest().topics == known.topics


class TestResetOffsets:
    @pytest.fixture
    def app(self, kafka):
        """It has counted users 0 to 9, and 10 to 19 are waiting."""
        app = App(kafka, 1)
        app.send(users(10))
        app.run(*USER)
        app.send(users(10, 20))
        return app

    def reset_to(self, app, offset):
        app.kafka.commit(app.id, [TopicPartition(app.topic, 0, offset)])

    @pytest.mark.parametrize(("offset", "reason"), [(0, "bottomk reset"), (15, "--accept-loss")])
    def test_it_is_ignored_with_the_reason(self, app, offset, reason):
        self.reset_to(app, offset)
        (line,) = (each for each in app.run(*USER).splitlines() if "warning" in each)
        assert f"{app.topic}[0] was reset to {offset}. That is ignored" in line
        assert reason in line
        assert (app.estimate(), app.status()["read"], app.committed()) == (20, 20, 20)
        assert "warning" not in app.run(*USER)

    def test_skipping_is_honoured_as_a_loss(self, app):
        self.reset_to(app, 15)
        app.run(*USER, "--accept-loss")
        assert (app.estimate(), app.results()[0]["incomplete"]) == (15, True)


def test_a_schema_that_the_registry_fails_on_makes_the_worker_unready(app):
    with Registry() as registry:
        schema_id = registry.register("users", {"schema": '"long"'})
        registry.fault = 500, {"message": "Internal Server Error"}
        with app.start("--format", "avro", "--registry", registry.url, "--metrics", 0) as worker:
            ready = f"{served_url(worker)}/readyz"
            app.send([b"\0" + schema_id.to_bytes(4) + b"\x02"])
            worker.await_log("paused: ")
            assert f"schema {schema_id} cannot" in worker.log.partition("paused: ")[2]
            # The worker may still be joining its other group, which it then gives as the cause.
            wait_for(lambda: get(ready) == (503, "waiting for Schema Registry\n"), "the cause")
            registry.fault = None
            wait_for(lambda: app.estimate() == 1 and get(ready)[0] == 200, "the count")
