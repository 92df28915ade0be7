"""Driving bottomk from outside, for the tests and the longer checks: topics, workers, results."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from confluent_kafka import Consumer, KafkaError, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from bottomk import Sketch
from bottomk.app import names
from bottomk.app.stored_state import read_counter_states
from bottomk.counting.cells.table import group_values, groups_of, places_of
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.settings import ClientSettings
from bottomk.sketch.shape import Sample

Found = TypeVar("Found")
Output = dict[str, Any]


def _command(arguments: Iterable[object]) -> list[str]:
    return [sys.executable, "-m", "bottomk", *map(str, arguments)]


def bottomk(
    *arguments: object, stdin: str | None = "", env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        _command(arguments),
        input=stdin,
        capture_output=True,
        text=True,
        env=os.environ | dict(env or {}),
        timeout=900,
    )


def wait_for(look: Callable[[], Found | None], what: str, timeout_s: float = 120) -> Found:
    """The first true value of `look`. The timeout is generous: it only ends a hang."""
    deadline = time.monotonic() + timeout_s
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.1)
    return found


class Worker:
    """A `bottomk` process in the background."""

    def __init__(self, *arguments: object, env: Mapping[str, str] | None = None) -> None:
        descriptor, name = tempfile.mkstemp(prefix="bottomk-", suffix=".log")
        self._log_path = Path(name)
        self.process = subprocess.Popen(
            _command(arguments),
            stdin=subprocess.DEVNULL,
            stdout=descriptor,
            stderr=descriptor,
            env=os.environ | dict(env or {}),
        )
        os.close(descriptor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._log_path.unlink(missing_ok=True)

    @property
    def log(self) -> str:
        return self._log_path.read_text()

    def await_log(self, text: str) -> None:
        wait_for(lambda: self.process.poll() is not None or text in self.log, f"{text!r} in a log")
        if text not in self.log:
            raise RuntimeError(f"the worker ended without logging {text!r}:\n{self.log}")

    def wait(self) -> int:
        return self.process.wait(300)

    def stop(self, how: int = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        return self.wait()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Record(NamedTuple):
    """To produce. A value that is not bytes or None goes as JSON."""

    value: Any
    key: bytes | None = None
    partition: int = -1
    timestamp: int = 0
    headers: list[tuple[str, bytes]] | None = None


class Kafka:
    def __init__(self, bootstrap: str, properties: Mapping[str, str] | None = None) -> None:
        self.bootstrap = bootstrap
        self.cluster = Cluster(ClientSettings(bootstrap, properties or {}))
        self.config = {"bootstrap.servers": bootstrap, "log_level": "0", **(properties or {})}
        self.admin = AdminClient(self.config)

    def new_topic(self, partitions: int = 4, config: Mapping[str, str] | None = None) -> str:
        name = f"topic-{uuid.uuid4().hex[:12]}"
        self.cluster.ensure(name, partitions, config or {})
        return name

    def configure(self, topic: str, config: Mapping[str, str]) -> None:
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()

    def produce(self, topic: str, records: Iterable[Any]) -> None:
        """Each is a Record or a value. Values take turns on the partitions."""
        partitions, failures = self.cluster.require([topic])[topic].partitions, list[KafkaError]()
        settings = {
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _message: failures.append(error),
        }
        producer = Producer(self.config | settings)
        producer.list_topics(topic, 30)
        for number, given in enumerate(records):
            fields = (given if isinstance(given, Record) else Record(given))._asdict()
            if not isinstance(fields["value"], bytes | None):
                fields["value"] = json.dumps(fields["value"]).encode()
            if fields["partition"] < 0:
                fields["partition"] = number % partitions
            while True:
                try:
                    producer.produce(topic, **fields)
                    break
                except BufferError:
                    producer.poll(0.05)
        if producer.flush(120) or failures:
            raise RuntimeError(f"could not produce to {topic}: {failures[:1] or 'timed out'}")

    def read(self, topic: str) -> Iterator[Message]:
        """What the topic holds now."""
        found = self.cluster.describe([topic])
        unfinished = set(range(found[topic].partitions if found else 0))
        settings = {"group.id": "rig", "enable.partition.eof": True, "fetch.wait.max.ms": 10}
        with closing(Consumer(self.config | settings | {"enable.auto.commit": False})) as consumer:
            consumer.assign([TopicPartition(topic, at, -2) for at in unfinished])
            while unfinished:
                if (message := consumer.poll(60)) is None:
                    raise TimeoutError(f"cannot read {topic}")
                if (error := message.error()) is None:
                    yield message
                elif error.code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())


class App:
    """A new input topic and app id, and the commands that run on them."""

    def __init__(self, kafka: Kafka, partitions: int = 4) -> None:
        self.kafka = kafka
        self.topic = kafka.new_topic(partitions)
        self.id, self.output = f"app-{self.topic}", f"out-{self.topic}"
        self.state_topic = f"{self.id}-state"

    def send(self, records: Iterable[Any]) -> None:
        self.kafka.produce(self.topic, records)

    def arguments(self, *options: object) -> list[object]:
        own = ["--topic", self.topic, "--output", self.output, "--app-id", self.id]
        return ["run", "-b", self.kafka.bootstrap, *own, *options]

    def attempt(self, *options: object) -> subprocess.CompletedProcess[str]:
        """Run until the end of the input, or until an error."""
        return bottomk(*self.arguments("--until-end", *options))

    def run(self, *options: object) -> str:
        """As `attempt`, but it must succeed. Returns the log."""
        done = self.attempt(*options)
        if done.returncode:
            raise RuntimeError(f"the worker exited with {done.returncode}:\n{done.stderr}")
        return done.stderr

    def start(self, *options: object) -> Worker:
        return Worker(*self.arguments("--interval", "200ms", *options))

    def history(self) -> list[tuple[bytes, Output]]:
        """Every output record with its key. Those with one key are in order."""
        messages = self.kafka.read(self.output)
        return [(each.key() or b"", json.loads(each.value() or b"")) for each in messages]

    def results(self, kind: str = "distinct") -> list[Output]:
        """The latest record for each key."""
        return [record for record in dict(self.history()).values() if record["type"] == kind]

    def estimate(self) -> int | None:
        """Of an app with one cell."""
        return next((record["estimate"] for record in self.results()), None)

    def sketch(self, counter: str = "distinct") -> Sketch:
        """The union of a counter's cells in the state topic."""
        return reduce(or_, self.cells(counter).values())

    def cells(self, counter: str) -> dict[tuple[tuple[str | None, ...], int], Sketch]:
        """A counter's sketches in the state topic, by group values and the start of their pane."""
        counter_state = read_counter_states(self.kafka.cluster, names.App(self.id))[counter]
        own, fingerprint, found = (
            counter_state.counter,
            bytes.fromhex(counter_state.seed_fingerprint),
            {},
        )
        for batch in counter_state.store.export():
            groups, (panes, _) = groups_of(batch.names).tolist(), places_of(batch.names)
            starts = own.calendar.starts_of(panes) if own.calendar else panes
            parts = np.split(batch.hashes, np.cumsum(batch.sizes)[:-1])
            samples = map(Sample, parts, batch.limits.tolist())
            for group, start, sample in zip(groups, starts.tolist(), samples, strict=True):
                sketch = Sketch._of(own.shape, own.delta, fingerprint, None, [sample])
                found[tuple(group_values(group)), start] = sketch
        return found

    def committed(self) -> int:
        """The sum of the input's committed offsets."""
        cluster = self.kafka.cluster
        partitions = range(cluster.require([self.topic])[self.topic].partitions)
        commits = cluster.commits(self.id, [(self.topic, at) for at in partitions])
        return sum(commit.offset for commit in commits.values())

    def status(self) -> Output:
        return next(iter(self.results("status")), {})
