"""Reading what an app has stored, from outside its groups."""

import logging
from collections.abc import Iterable, Iterator, Mapping

from confluent_kafka import Message

from bottomk.app.names import App
from bottomk.counting.query.counter_state import (
    CounterStates,
    counter_states_of,
    reading_plan,
    united,
)
from bottomk.counting.state.codec import Checkpoint, decode, decode_progress
from bottomk.counting.state.manifest import Manifest, in_force
from bottomk.counting.state.partition_state import PartitionState
from bottomk.counting.state.progress import Partition, Progress
from bottomk.errors import ConfigError, DataError, LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import Committed, Place
from bottomk.kafka.damage import Damage
from bottomk.kafka.scanning import from_beginning, read_to_end, refuse, skip

log = logging.getLogger(__name__)


def unreadable(message: Message, cause: DataError) -> LossError:
    place = f"{message.topic()}[{message.partition()}] offset {message.offset()}"
    return LossError(f"the state record at {place} cannot be read: {cause}")


def read_manifest(
    cluster: Cluster, app: App, accept_loss: bool = False
) -> tuple[Manifest | None, int]:
    """The manifest in force, and the offset after the last record of its partition."""
    manifests, end, damages = [], 0, list[Damage]()
    offsets, on_damage = from_beginning([0]), damages.append if accept_loss else refuse
    for message in read_to_end(cluster, app.state_topic, offsets, app.merge_group, on_damage):
        end = (message.offset() or 0) + 1
        try:
            content = decode(message.value() or b"")[1]
            if not isinstance(content, Manifest):
                raise DataError("it is not a manifest")
            manifests.append(content)
        except DataError as cause:
            if not accept_loss:
                raise unreadable(message, cause) from None
    return in_force(manifests), max([end, *(each.offsets.stop for each in damages)])


def read_counter_states(cluster: Cluster, app: App, accept_loss: bool = False) -> CounterStates:
    """The app's cells, from every state partition read to its end."""
    return cluster.retrying(lambda: _read_counter_states(cluster, app, accept_loss))


def _read_counter_states(cluster: Cluster, app: App, accept_loss: bool) -> CounterStates:
    if not cluster.find([app.state_topic]):
        raise ConfigError(f"there is no state topic {app.state_topic!r}; check the app id")
    manifest, _ = read_manifest(cluster, app, accept_loss)
    if manifest is None:
        raise ConfigError(f"the app {app.id!r} has stored nothing yet")
    plan = reading_plan(manifest)
    states = {partition: PartitionState(plan, manifest) for partition in manifest.cell_partitions}

    def lose(partition: int, loss: LossError) -> None:
        if not accept_loss:
            raise loss from None
        log.warning("%s", loss.cause)
        states[partition].damaged = True

    def on_damage(damage: Damage) -> None:
        lose(damage.partition, LossError(str(damage)))

    offsets = from_beginning(states)
    for message in read_to_end(cluster, app.state_topic, offsets, app.merge_group, on_damage):
        partition = message.partition() or 0
        try:
            states[partition].read(message.offset() or 0, message.key() or b"", message.value())
        except DataError as cause:
            lose(partition, unreadable(message, cause))
    return united(counter_states_of(states.pop(partition), manifest) for partition in list(states))


def own_progress(
    manifest: Manifest, commits: Mapping[Place, Committed]
) -> dict[Partition, Progress]:
    """The progress in those commits that this instance of the app made."""
    inputs, found = manifest.inputs, {}
    for (topic, number), commit in commits.items():
        progress = decode_progress(commit.metadata) if topic in inputs else None
        if not progress or (progress.instance, progress.offset) != (
            manifest.instance,
            commit.offset,
        ):
            continue
        # A commit from before a topic was dropped and added again does not know its new place.
        if progress.knows_of(partition := Partition(inputs[topic], number)):
            found[partition] = progress
    return found


def read_checkpoints(
    cluster: Cluster, app: App, manifest: Manifest, partitions: Iterable[int]
) -> Iterator[Checkpoint]:
    """Those that can be read. Damage is the merge stage's to report."""
    offsets = from_beginning(partitions)
    for message in read_to_end(cluster, app.state_topic, offsets, app.merge_group, skip):
        try:
            instance, content = decode(message.value() or b"")
        except DataError:
            continue  # A tombstone, or damage.
        if instance == manifest.instance and isinstance(content, Checkpoint):
            yield content


def announced_progress(cluster: Cluster, app: App, manifest: Manifest) -> dict[Partition, Progress]:
    """The newest progress in the state topic, where it stays when a group's commits expire."""
    newest: dict[Partition, Progress] = {}
    for checkpoint in read_checkpoints(cluster, app, manifest, [1]):
        for partition, progress in checkpoint.progress:
            if partition not in newest or progress.sequence > newest[partition].sequence:
                newest[partition] = progress
    return newest
