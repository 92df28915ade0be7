"""How long after a record's acknowledgement an estimate includes it, under load."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
import orjson
from confluent_kafka import Consumer, Producer, TopicPartition

from scripts.rig import Kafka

from .. import report
from ..child import BOTTOMK, BenchmarkError, run_to_end
from ..cluster import Cluster
from ..contenders.job import FAST_FETCH
from ..runs import finished_event
from ..session import Session

_KEYS_PER_RECORD, _GROUPS, _PROBE_S = 100, 100, 0.02
# The load's cells keep changing, so snapshots are due again and again. A probe counts exactly.
_CONFIG = """
[counters.load]
key = "user"
group_by = "region"
k = 4096
window = "1s"
grace = "1s"
retain = "2s"
[counters.probe]
key = "probe"
where = "probe exists"
"""


def run(session: Session) -> None:
    if not session.wants("freshness"):
        return
    cluster, seconds = session.cluster, 5 if session.quick else 60
    config = session.scratch / "freshness.toml"
    config.write_text(_CONFIG)
    values = _load_values()
    full_rate = _full_rate(cluster, str(config), values, session.size(400_000))
    report.heading(
        "Freshness",
        f"`--interval 1s` for {seconds} s. The load is JSON records of {_KEYS_PER_RECORD} keys, in "
        f"{_GROUPS} groups and 1-second windows, at half the rate at which the worker clears a "
        f"backlog of them. A probe record follows every {_PROBE_S * 1000:g} ms, and is timed from "
        "its acknowledgement until a consumer of the output sees it counted.",
    )
    topic, output = cluster.new_topic("input", 4), cluster.new_topic("output", 1)
    command = _command(cluster, str(config), topic, output)
    with _running(command):
        acknowledged, seen, sent = _probe(cluster, topic, output, values, full_rate / 2, seconds)
    # A snapshot ends with the tombstones of the records that it replaces.
    state = Kafka(cluster.bootstrap).read(f"bottomk-{output}-state")
    snapshots = np.unique(
        [each.timestamp()[1] // 200 / 5 for each in state if each.value() is None]
    )
    before_end = np.searchsorted(snapshots, seen) > np.searchsorted(snapshots, acknowledged - 0.2)
    delays = {
        "all": seen - acknowledged,
        "those that waited through a snapshot": (seen - acknowledged)[before_end],
    }
    report.table(
        ["Probes", "Number", "Median, s", "p99, s", "Longest, s"],
        (
            [name, f"{each.size:,}", *map(report.number, np.percentile(each, [50, 99, 100]))]
            for name, each in delays.items()
            if each.size
        ),
    )
    keys = {"Full load": full_rate, "Load sent": sent / seconds}
    report.figures(
        {f"{name}, M keys/s": rate * _KEYS_PER_RECORD / 1e6 for name, rate in keys.items()}
    )


def _load_values() -> list[bytes]:
    users = np.random.default_rng(0).integers(10**9, size=(50_000, _KEYS_PER_RECORD)).tolist()
    return [orjson.dumps({"region": at % _GROUPS, "user": ids}) for at, ids in enumerate(users)]


def _command(cluster: Cluster, config: str, topic: str, output: str) -> list[str]:
    topics = ["--topic", topic, "--output", output, "--history-records", "0"]
    return [
        BOTTOMK,
        "run",
        "-b",
        cluster.bootstrap,
        *topics,
        "--config",
        config,
        "--interval",
        "1s",
    ]


def _producer(cluster: Cluster) -> Producer:
    return Producer({"bootstrap.servers": cluster.bootstrap, "linger.ms": 5, "log_level": 3})


def _full_rate(cluster: Cluster, config: str, values: list[bytes], records: int) -> float:
    """Records a second from a backlog whose timestamps are about as dense as the load's will be."""
    rate = 20_000.0
    for _ in range(2):
        topic, producer = cluster.new_topic("input", 4), _producer(cluster)
        began_ms = int(time.time() * 1000) - 3_600_000
        for at in range(records):
            time_ms = began_ms + int(2000 * at / rate)
            producer.produce(topic, values[at % len(values)], partition=at % 4, timestamp=time_ms)
            if not at % 10_000:
                producer.flush()
        producer.flush()
        command = _command(cluster, config, topic, cluster.new_topic("output", 1))
        finished = finished_event(run_to_end([*command, "--until-end", "--log-format", "json"]))
        rate = records / finished["seconds"]
    return rate


@contextmanager
def _running(command: list[str]) -> Iterator[None]:
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, stderr=log) as worker:
        try:
            yield
        finally:
            worker.terminate()


def _probe(
    cluster: Cluster, topic: str, output: str, values: list[bytes], rate: float, seconds: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns when each probe was acknowledged and when it was seen, and the load's records."""
    producer, acknowledged, seen = _producer(cluster), [], []
    settings = {"bootstrap.servers": cluster.bootstrap, "group.id": output, **FAST_FETCH}
    with closing(Consumer(settings)) as consumer:
        consumer.assign([TopicPartition(output, 0, 0)])
        # The first result shows that the worker has started.
        if consumer.poll(120) is None:
            raise BenchmarkError("the worker published nothing")
        began, sent, probes = time.time(), 0, 0
        while (elapsed := time.time() - began) < seconds or len(seen) < probes:
            if elapsed > seconds + 60:
                raise BenchmarkError(f"only {len(seen)} of {probes} probes were counted")
            while sent < rate * min(elapsed, seconds):
                producer.produce(topic, values[sent % len(values)], partition=sent % 4)
                sent += 1
            if probes * _PROBE_S < elapsed < seconds:
                # In one partition, a count of n means the first n probes.
                producer.produce(
                    topic,
                    b'{"probe":%d}' % probes,
                    partition=0,
                    on_delivery=lambda *_: acknowledged.append(time.time()),
                )
                probes += 1
            producer.poll(0)
            for message in consumer.consume(1000, 0.005):
                if (result := orjson.loads(message.value())).get("counter") == "probe":
                    seen += [time.time()] * (result["estimate"] - len(seen))
        producer.flush()
    return np.array(acknowledged), np.array(seen), sent
