"""`run --until-end`, `query` and `reset` on a known input. Each must be right or fail."""

import json
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from bottomk.kafka.cluster import topic_places
from scripts.rig import App, Kafka, bottomk

from . import require

_USERS, _HOURS, _START_MS = 1000, 3, 1_767_225_600_000
_OPTIONS = ["--key", "user", "--window", "1h", "--time-field", "time", "--state-partitions", "3"]
# The estimate of each hour, and whether it is final.
_TRUTH = [(_USERS, hour < _HOURS - 1) for hour in range(_HOURS)]
_CANNOT_REACH_KAFKA = 4


def known_topic(kafka: Kafka) -> str:
    topic = kafka.new_topic(2)
    times = [_START_MS + 3_600_000 * hour + 600_000 for hour in range(_HOURS)]
    kafka.produce(topic, ({"user": at, "time": time} for time in times for at in range(_USERS)))
    return topic


class Commands:
    """For one new app. Commands go to `bootstrap`, and their effects are read through `kafka`.

    Each method returns whether its command succeeded, and raises if it was wrong.
    """

    def __init__(self, kafka: Kafka, topic: str, bootstrap: str, fresh: bool) -> None:
        self._app, self._bootstrap, self._fresh = App(kafka, topic=topic), bootstrap, fresh

    def _attempt(self, *arguments: object) -> subprocess.CompletedProcess[str] | None:
        done = bottomk(*arguments, "-b", self._bootstrap, fresh=self._fresh)
        is_honest = done.returncode in (0, _CANNOT_REACH_KAFKA) and "Traceback" not in done.stderr
        require(is_honest, f"{arguments[0]} ended with {done.returncode}:\n{done.stderr}")
        return None if done.returncode else done

    def _check(self, what: str, records: list[dict], log: str) -> None:
        records = sorted(records, key=lambda record: record["window"]["start"])
        found = [(each["estimate"], each["final"]) for each in records]
        require(found == _TRUTH, f"{what} gave {found} with exit code 0:\n{log}")
        require(not any("incomplete" in each for each in records), f"{what} reported a loss")

    def run(self, *options: object) -> bool:
        if done := self._attempt(*self._app.arguments("--until-end", *_OPTIONS, *options)):
            self._app.kafka.cluster.require([self._app.output])
            latest = dict(self._app.history()).values()
            self._check("run", [each for each in latest if "counter" in each], done.stderr)
            read = [each["read"] for each in latest if "read" in each]
            require(read == [_USERS * _HOURS], f"run read {read} records:\n{done.stderr}")
        return bool(done)

    def query(self) -> bool:
        if done := self._attempt("query", "list", "--app-id", self._app.id, "--json"):
            self._check("query", list(map(json.loads, done.stdout.splitlines())), done.stderr)
        return bool(done)

    def reset(self) -> bool:
        app, cluster = self._app, self._app.kafka.cluster
        # A worker whose request to leave was lost is a member until its session ends.
        while cluster.retrying(
            lambda: cluster.members(app.id) + cluster.members(f"{app.id}-merge")
        ):
            time.sleep(0.2)
        if done := self._attempt("reset", "--app-id", app.id, "--yes"):
            places = topic_places(cluster.require([app.topic]))
            require(not cluster.retrying(lambda: cluster.commits(app.id, places)), "offsets remain")
            topics = (
                cluster.retrying(lambda: cluster.describe([app.state_topic])) for _ in range(9)
            )
            require(not all(topics), "the state topic remains")
            cluster.retrying(lambda: cluster.delete_topic(app.output))
        return bool(done)


@contextmanager
def probing(kafka: Kafka, *options: object) -> Iterator[Counter[str]]:
    """Run the three commands on new apps, one after another, and count how they ended."""
    topic, outcomes, ended = known_topic(kafka), Counter[str](), threading.Event()

    def probe() -> None:
        while not ended.wait(5):
            commands = Commands(kafka, topic, kafka.bootstrap, fresh=False)
            for name in ("run", "query", "reset"):
                is_right = getattr(commands, name)(*(options if name == "run" else ()))
                outcomes[f"{name} {'right' if is_right else 'failed'}"] += 1
                if not is_right:
                    break

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(probe)
        try:
            yield outcomes
        finally:
            ended.set()
    running.result()
