"""Makes an app from a backup.

A first manifest claims the app id, and turns away workers and readers. The real one is written
once all cells are acknowledged. Each run has an instance of its own, so what an earlier one left
counts for nothing, and neither do the commits of the app that was backed up.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from bottomk.counting.cells.totals import Totals
from bottomk.counting.stages.effects import Write
from bottomk.counting.state.backup import Backup
from bottomk.counting.state.codec import (
    Checkpoint,
    StateRecord,
    Writer,
    encode_checkpoint,
    progress_records,
)
from bottomk.counting.state.manifest import InputTopic, Manifest
from bottomk.counting.state.progress import (
    PROGRESS_VERSION,
    AppProgress,
    Progress,
    Watermark,
    partitions_of,
)
from bottomk.counting.transfer.steps import ReadManifest, Transfer, cell_records, propose
from bottomk.errors import ConfigError
from bottomk.sketch.hashing import Hasher

# Releases 1 and 2 do not know `is_restoring`. They stop at another format, and show it.
_UNFINISHED = "none, since `bottomk restore` has not finished"


def check_absent(manifest: Manifest | None) -> None:
    if manifest and not manifest.is_restoring:
        raise ConfigError(
            "this app exists already. Restore to another --app-id, or delete it with `bottomk "
            "reset`; `bottomk backfill` adds a backup's keys to it."
        )


def restore(
    backup: Backup, hasher: Hasher, writer: Writer, instance: str, state_partitions: int
) -> Transfer[None]:
    found: Manifest | None = yield ReadManifest()
    check_absent(found)
    old = backup.manifest
    manifest = replace(
        old, instance=instance, state_partitions=state_partitions, loads=old.loads + 1
    )
    # First, since release 2 replaces the manifest of an app that seems to have counted nothing.
    yield Write(_checkpoints(manifest, backup.checkpoint, writer))
    claim = replace(manifest, is_restoring=True, counters=(), format=_UNFINISHED)
    found = yield from propose(writer, found, claim)
    _check_ours(found, instance)
    for name, store in backup.stores.items():
        yield Write(cell_records(manifest, hasher, writer, name, store.export()))
    _check_ours((yield from propose(writer, found, manifest)), instance)


def _check_ours(manifest: Manifest, instance: str) -> None:
    if manifest.instance != instance:
        raise ConfigError("a worker or another restore has taken this app id meanwhile")


def _checkpoints(manifest: Manifest, point: Checkpoint, writer: Writer) -> Iterator[StateRecord]:
    instance = manifest.instance
    positions = {at: replace(each, instance=instance) for at, each in point.progress}
    marker = Checkpoint(published=point.published, incomplete=point.incomplete)
    for value in *progress_records(instance, positions), encode_checkpoint(instance, marker):
        for partition in manifest.cell_partitions:
            yield writer.record(partition, value)


def moved(backup: Backup, found: dict[str, InputTopic]) -> Backup:
    """The backup for other topics of the same names, which are then read from their `starts`.

    Their partitions begin at the app's watermark, so an event of a closed window comes late, and
    changes no final.
    """
    old, positions = backup.manifest, dict(backup.checkpoint.progress)
    topics = tuple(each if each.dropped else found[each.name] for each in old.topics)
    manifest = replace(old, topics=tuple(replace(each, version=0) for each in topics))
    layout = tuple(0 if each.dropped else each.partitions for each in topics)
    whole = AppProgress(positions, old.dropped_topics)
    clocks = sorted({clock for each in positions.values() for clock in each.watermarks})
    times_ms = {clock: at for clock in clocks if (at := whole.watermark_ms(clock)) is not None}
    ids = (str(stored.id) for stored in old.counters)
    first_kept = {id: at for id in ids if (at := whole.first_kept(id)) is not None}
    first = Progress(
        v=PROGRESS_VERSION,
        instance=old.instance,
        inputs_version=0,
        sequence=0,
        offset=0,
        layout=layout,
        watermarks={clock: Watermark(at, floor_ms=at) for clock, at in times_ms.items()},
        incomplete=any(each.incomplete for each in positions.values()),
        first_kept=first_kept,
        first_kept_floor=first_kept,
        history_ms={clock: (at, at) for clock, at in times_ms.items()},
    )
    progress = [
        (at, replace(first, offset=topics[at.topic].starts[at.number]))
        for at in partitions_of(layout)
    ]
    totals = sum((each.totals for each in positions.values()), Totals())
    progress[0] = progress[0][0], replace(progress[0][1], totals=totals)
    return Backup(manifest, replace(backup.checkpoint, progress=tuple(progress)), backup.stores)
