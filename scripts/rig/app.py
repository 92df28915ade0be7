"""One app under test: its topics, the commands that run on them, and what they left."""

import json
import subprocess
import uuid
from collections.abc import Iterable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from bottomk import Sketch
from bottomk.app import names
from bottomk.app.state_copy import StateCopy
from bottomk.counting.cells.table import group_values, groups_of, places_of
from bottomk.kafka.cluster import topic_places
from bottomk.sketch.shape import Sample

from .processes import Worker, bottomk
from .topics import Kafka

Output = dict[str, Any]


class App:
    """A new input topic and app id, and the commands that run on them."""

    def __init__(
        self, kafka: Kafka, partitions: int = 4, topic: str | None = None, prefix: str = "app"
    ) -> None:
        self.kafka, self.topic = kafka, topic or kafka.new_topic(partitions)
        name = uuid.uuid4().hex[:12]
        self.id, self.output = f"{prefix}-{name}", f"{prefix}-out-{name}"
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

    def start(self, *options: object, fresh: bool = False) -> Worker:
        return Worker(*self.arguments("--interval", "200ms", *options), fresh=fresh)

    def history(self) -> list[tuple[bytes, Output]]:
        """Every output record with its key, or None for a tombstone. A key's are in order."""
        messages = self.kafka.read(self.output)
        return [(each.key() or b"", json.loads(each.value() or b"null")) for each in messages]

    def results(self, kind: str = "distinct") -> list[Output]:
        """The latest record for each key."""
        return [each for each in dict(self.history()).values() if each and each["type"] == kind]

    def estimate(self) -> int | None:
        """Of an app with one cell."""
        return next((record["estimate"] for record in self.results()), None)

    def sketch(self, counter: str = "distinct") -> Sketch:
        """The union of a counter's cells in the state topic."""
        return reduce(or_, self.cells(counter).values())

    def cells(self, counter: str) -> dict[tuple[tuple[str | None, ...], int], Sketch]:
        """A counter's sketches in the state topic, by group values and the start of their pane.

        The keys of late events are included.
        """
        counter_state = StateCopy(self.kafka.cluster, names.App(self.id)).read()[counter]
        own, fingerprint, found = (
            counter_state.counter,
            bytes.fromhex(counter_state.seed_fingerprint),
            {},
        )
        for batch in counter_state.store.export():
            groups, (panes, *_) = groups_of(batch.names).tolist(), places_of(batch.names)
            starts = own.calendar.starts_of(panes) if own.calendar else panes
            parts = np.split(batch.hashes, np.cumsum(batch.sizes)[:-1])
            samples = map(Sample, parts, batch.limits.tolist())
            for group, start, sample in zip(groups, starts.tolist(), samples, strict=True):
                sketch = Sketch._of(own.shape, own.delta, fingerprint, None, [sample])
                place = tuple(group_values(group)), start
                found[place] = sketch | found[place] if place in found else sketch
        return found

    def committed(self) -> int:
        """The sum of the input's committed offsets."""
        cluster = self.kafka.cluster
        places = topic_places(cluster.require([self.topic]))
        commits = cluster.retrying(lambda: cluster.commits(self.id, places))
        return sum(commit.offset for commit in commits.values())

    def status(self) -> Output:
        return next(iter(self.results("status")), {})
