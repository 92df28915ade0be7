"""The check before every commit and publication: is the app still what this worker thinks?"""

import time

from bottomk.app.stored_state import own_progress, read_manifest
from bottomk.counting.stages.input_partition import InputEnds
from bottomk.counting.state.progress import Partition, Progress, partitions_of
from bottomk.errors import ConfigError, LossError
from bottomk.kafka.cluster import Cluster, Place
from bottomk.kafka.errors import Unavailable
from bottomk.worker.options import RunOptions
from bottomk.worker.startup import StartupState

# A broker that has just started may not know a topic yet.
_MISSING_FOR_S = 10


class RestartNeeded(Exception):
    """The worker's startup has changed, and a fresh start can deal with that."""


class AppValidator:
    def __init__(self, cluster: Cluster, options: RunOptions, startup: StartupState) -> None:
        self._cluster, self._options, self._startup = cluster, options, startup
        self.layout = startup.layout
        self._manifest_end = startup.manifest_end
        self._missing_since: float | None = None

    def place(self, partition: Partition) -> Place:
        return self._options.topics[partition.topic], partition.number

    def partition(self, topic: str, number: int) -> Partition:
        return Partition(self._options.topics.index(topic), number)

    def validate(self, partitions: list[Partition]) -> InputEnds:
        self._check_topics()
        manifests = (self._options.app.state_topic, 0)
        ends = self._cluster.ends([manifests, *map(self.place, partitions)])
        if ends[manifests] != self._manifest_end:
            self._check_manifest()
        return InputEnds(self.layout, {at: ends[self.place(at)] for at in partitions})

    def commits(self) -> dict[Partition, Progress]:
        places = map(self.place, partitions_of(self.layout))
        commits = self._cluster.commits(self._options.app.count_group, places)
        return self._startup.recovered | own_progress(self._startup.manifest, commits)

    def report_loss(self, cause: str) -> Exception:
        return RestartNeeded(cause) if self._options.accept_loss else LossError(cause)

    def _check_topics(self) -> None:
        state_topic, startup = self._options.app.state_topic, self._startup
        ids = {topic.name: topic.id for topic in startup.manifest.topics}
        ids[state_topic] = startup.state_topic.id
        found = self._cluster.describe(ids)
        for name, known_id in ids.items():
            role = "state" if name == state_topic else "input"
            if name not in found:
                self._missing_since = self._missing_since or time.monotonic()
                if time.monotonic() - self._missing_since < _MISSING_FOR_S:
                    raise Unavailable(f"the {role} topic {name!r} is missing")
                raise self.report_loss(f"the {role} topic {name!r} was deleted")
            if found[name].id != known_id:
                raise self.report_loss(f"the {role} topic {name!r} was deleted and created again")
        self._missing_since = None
        sizes = (found[name].partitions for name in self._options.topics)
        self.layout = tuple(map(max, self.layout, sizes))

    def _check_manifest(self) -> None:
        options, ours = self._options, self._startup.manifest
        manifest, self._manifest_end = read_manifest(
            self._cluster, options.app, options.accept_loss
        )
        if manifest is None or manifest == ours:
            return
        if manifest.counters == ours.counters and manifest.instance == ours.instance:
            raise RestartNeeded("another worker has accepted a loss")
        raise ConfigError(
            "another worker has changed this app's counters, so this one stops before it commits "
            "records that they have not seen. Start it again with the new options."
        )
