"""Checks, before every commit and publication, that the app's topics and manifest still hold."""

import time
from typing import NamedTuple

from bottomk.app.stored_state import read_manifest
from bottomk.counting.stages.input_partition import InputEnds, starting_progress
from bottomk.counting.state.manifest import is_known_id, is_recreated
from bottomk.counting.state.progress import Partition, Positions, Progress, widest
from bottomk.errors import ConfigError, LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import Place
from bottomk.kafka.errors import Unavailable
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.kept_counters import can_follow
from bottomk.worker.startup.prepare import RESTORE_HINT, StartupState

# A broker that has just started or woken up can answer from outdated metadata for a while.
_CONFIRM_LOSS_S = 10
_LIST_EVERY_S = 5


class RestartNeeded(Exception):
    """Something that the worker settled at its start has changed. Starting again handles that."""


class Resumption(NamedTuple):
    """Where an input partition is read from. Without progress, it waits to be counted."""

    offset: int
    progress: Progress | None = None
    # If the topic no longer has the offset, what was lost.
    loss: str | None = None


class AppValidator:
    def __init__(self, cluster: Cluster, options: RunOptions, startup: StartupState) -> None:
        self._cluster, self._options, self._startup = cluster, options, startup
        self.layout = startup.layout
        self._manifest_end = startup.manifest_end
        self._topic_ids = {
            topic.name: topic.id for topic in startup.manifest.topics if not topic.dropped
        }
        self._topic_ids[options.app.state_topic] = startup.state_topic.id
        self._inputs = startup.manifest.inputs
        self._listed_at = time.monotonic()
        self._suspected_at: dict[object, float] = {}

    def place(self, partition: Partition) -> Place:
        return self._startup.manifest.topics[partition.topic].name, partition.number

    def partition(self, topic: str, number: int) -> Partition:
        return Partition(self._inputs[topic], number)

    def validate(self, partitions: list[Partition]) -> InputEnds:
        """Raise if the app has changed. Otherwise return where these partitions end."""
        self._check_topics()
        self._look_for_new_topics()
        manifests = (self._options.app.state_topic, 0)
        ends = self._cluster.ends([manifests, *map(self.place, partitions)])
        if ends[manifests] != self._manifest_end:
            self._check_manifest()
        return InputEnds(self.layout, {at: ends[self.place(at)] for at in partitions})

    def resumption(
        self, partition: Partition, commits: Positions, start: int, end: int
    ) -> Resumption:
        """`start` and `end` are the partition's offsets now."""
        first = max(start, self._first_offset(partition, end))
        progress = starting_progress(self._startup.manifest, partition, commits, self.layout, first)
        if progress is None:
            return Resumption(first)
        name, offset = "{}[{}]".format(*self.place(partition)), progress.offset
        cut_back = f"{name} was counted up to offset {offset}, but has been cut back to {end}"
        if self.is_confirmed(partition, offset > end, cut_back):
            return Resumption(start, progress, cut_back)
        if offset < start:
            gap = f"offsets {offset} to {start - 1} of {name} were deleted before they were counted"
            return Resumption(start, progress, gap)
        return Resumption(offset, progress)

    def _first_offset(self, partition: Partition, end: int) -> int:
        """Where the app began. A partition that was added later is read whole."""
        topic = self._startup.manifest.topics[partition.topic]
        if partition.number < len(topic.starts):
            return topic.starts[partition.number]
        # State version 1 did not store this.
        is_original = partition.number < topic.partitions
        return end if is_original and self._options.start_at == "latest" else 0

    def is_confirmed(self, subject: object, seems_lost: bool, cause: str) -> bool:
        """Whether `subject` is lost. Raises Unavailable until it has seemed so for some time."""
        if not seems_lost:
            self._suspected_at.pop(subject, None)
            return False
        since = self._suspected_at.setdefault(subject, time.monotonic())
        if time.monotonic() - since < _CONFIRM_LOSS_S:
            raise Unavailable(f"it seems that {cause}")
        return True

    def report_loss(self, cause: str, of_state: bool = False) -> Exception:
        if self._options.accept_loss:
            return RestartNeeded(cause)
        return LossError(cause + RESTORE_HINT * of_state)

    def _check_topics(self) -> None:
        found = self._cluster.describe(self._topic_ids)
        for name, known_id in self._topic_ids.items():
            role = "state" if name == self._options.app.state_topic else "input"
            cause = f"the {role} topic {name!r} was deleted"
            if self.is_confirmed(name, name not in found, cause):
                if self._options.selection.matches(name):
                    raise RestartNeeded(cause)
                raise self.report_loss(cause, role == "state")
            if is_recreated(known_id, found[name].id):
                raise self.report_loss(f"{cause} and created again", role == "state")
            if is_known_id(found[name].id):
                self._topic_ids[name] = found[name].id
        topics = self._startup.manifest.topics
        sizes = tuple(0 if topic.dropped else found[topic.name].partitions for topic in topics)
        self.layout = widest([self.layout, sizes])

    def _look_for_new_topics(self) -> None:
        if not self._options.until_end and time.monotonic() - self._listed_at > _LIST_EVERY_S:
            matching = self._options.selection.matching(self._cluster)
            self._listed_at = time.monotonic()
            if new := matching - self._inputs.keys():
                raise RestartNeeded(f"the topic {min(new)!r} now matches")

    def _check_manifest(self) -> None:
        options, ours = self._options, self._startup.manifest
        manifest, end = read_manifest(self._cluster, options.app, options.accept_loss)
        cause = f"the state topic {options.app.state_topic!r} has lost its manifest"
        if self.is_confirmed("manifest", manifest is None, cause) or manifest is None:
            raise self.report_loss(cause, of_state=True)
        self._manifest_end = end
        if manifest == ours:
            return
        if can_follow(ours, manifest, self._startup.kept_counters, options):
            raise RestartNeeded("another worker has updated the app's manifest")
        raise ConfigError(
            "another worker has changed this app's counters, so this one stops before it commits "
            "records that they have not seen. Start it again with the new options. With "
            "--keep-counters, a worker goes on when counters are only added."
        )
