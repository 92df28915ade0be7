"""The faults of the chaos check. Each returns once what it broke is running again."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from random import Random

from confluent_kafka import KafkaException

from scripts.broker import QUICK_JVM, Broker, Nodes, java_options, run_tool
from scripts.rig import App, Worker, wait_for

from . import require

_WORKERS = 3
# Longer than the sessions of a group member and of a broker.
_PAUSE_S, _OUTAGE_S = 9, 6
_EAGER_CLEANING = {
    "segment.ms": "100",
    "min.cleanable.dirty.ratio": "0",
    "delete.retention.ms": "0",
}
_OFFSETS_TOPIC = "__consumer_offsets"


class Faults:
    def __init__(self, nodes: Nodes, app: App, start: Callable[[], Worker], seed: int) -> None:
        self._nodes, self._app, self._start, self._random = nodes, app, start, Random(seed)
        self.workers = [start() for _ in range(_WORKERS)]
        self._pauses: dict[Worker, threading.Timer] = {}

    @property
    def kinds(self) -> list[Callable[[], None]]:
        return [
            self.kill_worker,
            self.kill_leader,
            self.pause_worker,
            self.kill_coordinator,
            self.freeze_broker,
            self.replace_worker,
            self.kill_controller,
            self.compact,
            self.reassign,
            self.too_few_replicas,
            self.rolling_restart,
            # Faults of workers are quick, and meet those of brokers in many ways.
            *[self.kill_worker, self.pause_worker] * 2,
            self.replace_worker,
        ]

    def check_alive(self) -> None:
        for worker in self.workers:
            code = worker.process.poll()
            require(code is None, f"a worker ended by itself, with {code}:\n{worker.log}")

    def wake_all(self) -> None:
        for timer in self._pauses.values():
            timer.join()

    def _victim(self) -> Worker:
        """A worker that has joined its groups and is awake."""

        def candidates() -> list[Worker]:
            self.check_alive()
            asleep = [worker for worker, timer in self._pauses.items() if timer.is_alive()]
            return [each for each in self.workers if each not in asleep and "assigned" in each.log]

        return self._random.choice(wait_for(candidates, "a worker to be ready"))

    def kill_worker(self) -> None:
        victim = self._victim()
        victim.kill()
        self.workers[self.workers.index(victim)] = self._start()

    def pause_worker(self) -> None:
        victim = self._victim()
        victim.process.send_signal(signal.SIGSTOP)
        wake = threading.Timer(_PAUSE_S, victim.process.send_signal, [signal.SIGCONT])
        self._pauses[victim] = wake
        wake.start()

    def replace_worker(self) -> None:
        newcomer = self._start()
        newcomer.await_log("joining")
        leaving = self._victim()
        code = leaving.stop()
        # A group that is waiting for a dead or paused member can outlast the time to stop.
        gave_up = code == 4 and "Nothing is lost" in leaving.log
        require(code == 0 or gave_up, f"a worker did not stop cleanly:\n{leaving.log}")
        self.workers[self.workers.index(leaving)] = newcomer

    def compact(self) -> None:
        self._configure(_EAGER_CLEANING)
        time.sleep(2)

    def kill_leader(self) -> None:
        topic = self._random.choice([self._app.topic, self._app.state_topic, self._app.output])
        self._crash(self._random.choice(list(self._leaders(topic).values())))

    def kill_coordinator(self) -> None:
        group = self._random.choice([self._app.id, f"{self._app.id}-merge"])
        leaders = self._leaders(_OFFSETS_TOPIC)
        java_hash = reduce(lambda total, letter: (31 * total + ord(letter)) % 2**32, group, 0)
        self._crash(leaders[min(java_hash, 2**32 - java_hash) % len(leaders)])

    def kill_controller(self) -> None:
        self._crash(self._nodes.brokers[self._nodes.active_controller()])

    def rolling_restart(self) -> None:
        for broker in self._nodes.brokers.values():
            with self._in_sync():
                broker.stop()
                broker.start()

    def freeze_broker(self) -> None:
        broker = self._random.choice(list(self._leaders(self._app.state_topic).values()))
        with self._in_sync():
            broker.send_signal(signal.SIGSTOP)
            time.sleep(_OUTAGE_S)
            broker.send_signal(signal.SIGCONT)

    def too_few_replicas(self) -> None:
        """Two nodes are left, since the controllers need a majority, and the state needs three."""
        self._configure({"min.insync.replicas": "3"})
        with self._in_sync():
            broker = self._random.choice(list(self._nodes.brokers.values()))
            broker.stop()
            time.sleep(2)
            broker.start()
        self._configure({"min.insync.replicas": "2"})

    def reassign(self) -> None:
        topics = [self._app.topic, self._app.state_topic]
        with self._in_sync():
            run_tool(
                ["java", *QUICK_JVM, *java_options(), "Reassign", self._nodes.bootstrap, *topics]
            )

    def _crash(self, broker: Broker) -> None:
        with self._in_sync():
            broker.kill()
            broker.start()

    @contextmanager
    def _in_sync(self) -> Iterator[None]:
        """Kafka keeps what it has acknowledged only if one node fails at a time."""
        yield
        wait_for(self._is_in_sync, "all replicas to be in sync", 300)

    def _is_in_sync(self) -> bool:
        try:
            topics = self._app.kafka.admin.list_topics(timeout=5).topics.values()
        except KafkaException:
            return False
        return all(len(each.isrs) == 3 for topic in topics for each in topic.partitions.values())

    def _leaders(self, topic: str) -> dict[int, Broker]:
        def look() -> dict[int, Broker] | None:
            try:
                found = self._app.kafka.admin.list_topics(topic, 5).topics[topic].partitions
                return {number: self._nodes.brokers[each.leader] for number, each in found.items()}
            except (KafkaException, KeyError):
                return None

        return wait_for(look, f"the leaders of {topic}")

    def _configure(self, config: dict[str, str]) -> None:
        def is_done() -> bool:
            try:
                self._app.kafka.configure(self._app.state_topic, config)
            except KafkaException:
                return False
            return True

        wait_for(is_done, "a change of settings")
