"""Faults of the broker itself, so these tests have their own."""

import signal
import time

import numpy as np
import psutil
import pytest

from scripts.broker import Broker
from scripts.checks import chaos
from scripts.rig import App, Kafka, wait_for
from tests.support.streams import USER, users


@pytest.fixture
def broker(kafka_available, tmp_path):
    with Broker(tmp_path) as running:
        yield running


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_short_chaos_run_ends_as_one_pass_does(broker, protocol):
    chaos.run(broker, faults=5, seed=1, protocol=protocol)


def test_a_worker_outlasts_the_broker_in_bounded_memory(broker):
    """Every key is new to a sketch this large, so all that is read waits to be written."""
    app, keys = App(Kafka(broker.bootstrap)), np.arange(40_000_000, dtype=np.uint64)
    app.send(part.tobytes() for part in np.split(keys, 4000))
    with app.start("--format", "u64", "--k", 2**20) as worker:
        worker.await_log("counting")
        broker.kill()
        worker.await_log("warning: ")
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
