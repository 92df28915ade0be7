"""How a backup and the input topics meet: whether its offsets hold, and what neither has."""

from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

from bottomk.app.input_topics import with_history
from bottomk.app.names import App
from bottomk.counting.state.backup import Backup
from bottomk.counting.state.manifest import is_known_id
from bottomk.counting.transfer.restore import moved
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.commits import Place
from bottomk.kafka.scanning import read_to_end, skip


class Fit(NamedTuple):
    # As it is to be restored.
    backup: Backup
    is_moved: bool
    # Kafka's timestamp from which the topics hold all, if they may lack what the backup does.
    held_from_ms: int | None


def _next_offsets(backup: Backup) -> dict[Place, int]:
    topics = backup.manifest.topics
    offsets = {
        (topic.name, number): start
        for topic in topics
        if not topic.dropped
        for number, start in enumerate(topic.starts)
    }
    return offsets | {
        (topics[at.topic].name, at.number): progress.offset
        for at, progress in backup.checkpoint.progress
        if not topics[at.topic].dropped
    }


def _timestamps(cluster: Cluster, app: App, offsets: Mapping[Place, int]) -> dict[Place, int]:
    """That of the first record from each offset on, where there is one."""
    ends, found = cluster.ends(offsets, stable=True), {}
    for place, offset in offsets.items():
        if offset < ends[place]:
            records = read_to_end(cluster, place[0], {place[1]: offset}, app.merge_group, skip)
            with closing(records):  # type: ignore[type-var]
                if (first := next(records, None)) is not None:
                    found[place] = first.timestamp()[1]
    return found


def counted_until_ms(cluster: Cluster, app: App, backup: Backup, now_ms: int) -> int | None:
    """The timestamp of the oldest record that the backup has yet to count, if that can be told."""
    topics = cluster.find(backup.manifest.inputs)
    if topics.keys() != backup.manifest.inputs.keys():
        return None
    starts, counted = cluster.starts(topic_places(topics)), _next_offsets(backup)
    offsets = {place: counted.get(place, 0) for place in starts}
    if any(offsets[place] < start for place, start in starts.items()):
        return None
    return min([now_ms, *_timestamps(cluster, app, offsets).values()])


def fit(cluster: Cluster, app: App, backup: Backup, now_ms: int) -> Fit:
    """Offsets hold only in the very topics that they are from, which only an id can tell."""
    manifest, counted = backup.manifest, _next_offsets(backup)
    topics = cluster.require(list(manifest.inputs))
    starts, ends = cluster.starts(places := topic_places(topics)), cluster.ends(places)
    is_same = all(
        is_known_id(topic.id) and topic.id == manifest.topics[manifest.inputs[name]].id
        for name, topic in topics.items()
    ) and all(offset <= ends.get(place, -1) for place, offset in counted.items())
    if is_same:
        cut = {place: start for place, start in starts.items() if counted.get(place, 0) < start}
        firsts = _timestamps(cluster, app, cut)
        return Fit(backup, False, max((firsts.get(place, now_ms) for place in cut), default=None))
    firsts = _timestamps(cluster, app, starts)
    # A partition that has never lost a record may only have been quiet.
    held_from = [firsts.get(place, now_ms) for place, start in starts.items() if start]
    for name in topics:
        own = (time_ms for place, time_ms in firsts.items() if place[0] == name)
        held_from.append(min(own, default=now_ms))
    found = with_history(cluster, topics, manifest.started_ms or "earliest")
    return Fit(moved(backup, {each.name: each for each in found}), True, max(held_from))
