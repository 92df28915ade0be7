"""Faults of the broker itself, so these tests have their own."""

import signal
import time

import numpy as np
import psutil
import pytest

from scripts.broker import QUICK_JVM, Broker, Nodes, java_options, run_tool
from scripts.checks import chaos, cold_starts
from scripts.rig import App, Kafka, bottomk, wait_for
from tests.support.streams import USER, users

pytestmark = pytest.mark.slow


@pytest.fixture
def broker(kafka_available, tmp_path):
    with Broker(tmp_path) as running:
        yield running


@pytest.mark.usefixtures("kafka_available")
@pytest.mark.parametrize(
    ("protocol", "fetcher", "first_kind"), [("classic", "native", 0), ("consumer", "python", 5)]
)
def test_a_short_chaos_run_on_three_nodes_ends_as_one_pass_does(
    tmp_path, protocol, fetcher, first_kind
):
    with Nodes(tmp_path) as nodes:
        chaos.run(
            nodes, faults=6, seed=1, protocol=protocol, fetcher=fetcher, first_kind=first_kind
        )


@pytest.mark.usefixtures("kafka_available")
def test_the_first_worker_of_a_broker_with_stock_settings(tmp_path):
    cold_starts.on_one_node(cold_starts.compose_broker(tmp_path), cold_starts.flights())


@pytest.mark.usefixtures("kafka_available")
def test_offsets_are_listed_soon_after_their_leader_has_moved(tmp_path):
    with Nodes(tmp_path) as nodes:
        kafka = Kafka(nodes.bootstrap)
        cluster, places = kafka.cluster, [(kafka.new_topic(1), 0)]
        assert cluster.retrying(lambda: cluster.ends(places)) == {places[0]: 0}
        run_tool(["java", *QUICK_JVM, *java_options(), "Reassign", nodes.bootstrap, places[0][0]])
        assert cluster.retrying(lambda: cluster.ends(places)) == {places[0]: 0}


def test_reset_as_the_first_client_of_a_broker(broker):
    done = bottomk("reset", "-b", broker.bootstrap, "--app-id", "nobody", "--yes", fresh=True)
    assert done.returncode == 0, done.stderr


def test_a_worker_outlasts_the_broker_in_bounded_memory(broker):
    """Every key is new to a sketch this large, so all that is read waits to be written."""
    app, keys = App(Kafka(broker.bootstrap)), np.arange(40_000_000, dtype=np.uint64)
    app.send(part.tobytes() for part in np.split(keys, 4000))
    with app.start("--format", "u64", "--k", 2**20) as worker:
        worker.await_log("counting")
        broker.kill()
        # Memory rises once, as the worker counts what it had fetched and prepares its flush.
        # That is over by the time the warning is repeated.
        wait_for(lambda: worker.log.count("warning: ") > 1, "the outage to last")
        process = psutil.Process(worker.process.pid)
        before = process.memory_info().rss
        time.sleep(10)
        assert process.memory_info().rss < before + (50 << 20)
        broker.start()
        wait_for(lambda: app.status().get("read") == 4000, "the worker to resume")
        assert worker.stop() == 0
    assert app.results()[0]["lower"] < keys.size < app.results()[0]["upper"]


def test_a_stop_without_a_broker_says_so_and_loses_nothing(broker):
    app = App(Kafka(broker.bootstrap))
    app.send(users(100))
    options = [*USER, "-X", "session.timeout.ms=4000"]
    with app.start(*options, "--interval", "1h") as worker:
        worker.await_log("counting")
        broker.kill()
        assert worker.stop(signal.SIGTERM) == 4
        assert "Nothing is lost" in worker.log
    broker.start()
    app.run(*options)
    assert app.estimate() == app.status()["read"] == 100
