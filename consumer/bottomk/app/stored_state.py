"""Reading what an app has stored, from outside its groups."""

from collections.abc import Iterable, Iterator, Mapping

from confluent_kafka import Message

from bottomk.app.names import App
from bottomk.counting.state.codec import Checkpoint, decode
from bottomk.counting.state.commit_metadata import decode_progress
from bottomk.counting.state.manifest import Manifest, in_force
from bottomk.counting.state.progress import Partition, Progress
from bottomk.errors import ConfigError, DataError, LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.commits import Committed, Place
from bottomk.kafka.damage import Damage
from bottomk.kafka.scanning import from_beginning, read_to_end, refuse, skip


def unreadable(message: Message, cause: DataError) -> LossError:
    place = f"{message.topic()}[{message.partition()}] offset {message.offset()}"
    return LossError(f"the state record at {place} cannot be read: {cause}")


def read_manifest(
    cluster: Cluster, app: App, accept_loss: bool = False
) -> tuple[Manifest | None, int]:
    """The manifest in force, and the offset after the last record of its partition."""
    manifest, end = read_any_manifest(cluster, app, accept_loss)
    if manifest and manifest.is_restoring:
        raise ConfigError(
            f"the app {app.id!r} is being restored. If that was cut off, run `bottomk restore` "
            "again, or give the app up with `bottomk reset`."
        )
    return manifest, end


def read_any_manifest(
    cluster: Cluster, app: App, accept_loss: bool = False
) -> tuple[Manifest | None, int]:
    """Also that of a restore which has not ended."""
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
