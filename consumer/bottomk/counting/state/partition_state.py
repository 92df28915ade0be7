"""One state partition, as read so far: the union of its records."""

from typing import NamedTuple

import msgspec

from bottomk.counting.cells.storage import Storage, StoreSet
from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.plan.horizon import Horizon
from bottomk.counting.state.codec import Checkpoint, CounterCells, PublishMarker, decode, held_since
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import AppProgress, Partition, Progress
from bottomk.errors import DataError

_MAX_PARTITIONS = 1_000_000


class Bookmark(msgspec.Struct):
    """All that has been read from a state partition, but for its cells."""

    next_offset: int = 0
    positions: dict[Partition, Progress] = {}
    # By offset, the markers that no later one has replaced.
    markers: dict[int, PublishMarker] = {}
    # The furthest that any marker has gone: a closed window stays closed, an expired one expired.
    first_open: dict[str, int] = {}
    first_retained: dict[str, int] = {}
    damaged: bool = False
    # The earliest that any marker has named.
    first_filled: dict[str, int] = {}


def cache_identity(manifest: Manifest, topic_id: str) -> bytes:
    """What decides which records of a state topic count, and how."""
    ids = [counter.id for counter in manifest.counters]
    return msgspec.json.encode([topic_id, manifest.instance, ids, manifest.inputs_version])


class PartitionState:
    """It is complete only once the partition has been read to its current end.

    Before that, compaction may have taken records whose rewritten copy is still to come. So
    reading can also go on from a bookmark of any age. Several partitions may share their `cells`.
    """

    def __init__(
        self,
        plan: Plan,
        manifest: Manifest,
        cells: StoreSet | None = None,
        bookmark: Bookmark | None = None,
    ) -> None:
        self._manifest = manifest
        self.cells = cells or Storage().scratch(plan.counters, plan.hasher)
        self._names = {counter.id: counter.name for counter in manifest.counters}
        self.bookmark = bookmark or Bookmark()

    @property
    def stores(self) -> dict[str, CellStore]:
        return self.cells.stores

    @property
    def next_offset(self) -> int:
        return self.bookmark.next_offset

    def pass_to(self, offset: int) -> None:
        """Move over offsets that hold no record."""
        self.bookmark.next_offset = max(self.next_offset, offset)

    @property
    def positions(self) -> dict[Partition, Progress]:
        return self.bookmark.positions

    @property
    def incomplete(self) -> bool:
        lost_input = any(progress.incomplete for progress in self.positions.values())
        return self.bookmark.damaged or self._manifest.incomplete or lost_input

    @property
    def progress(self) -> AppProgress:
        return AppProgress(self.positions, self._manifest.dropped_topics)

    def read(
        self, offset: int, key: bytes, value: bytes | None, is_held: bool = False
    ) -> Checkpoint | CounterCells | None:
        """Take in the next record, and return what it holds for this app.

        `is_held` says that its cells are already here. Raises DataError for a record that cannot
        be read, having moved past it.
        """
        self.bookmark.next_offset = offset + 1
        if value is None:
            return None
        instance, content = decode(value)
        if instance != self._manifest.instance:
            return None
        if isinstance(content, CounterCells):
            # A counter that is not in the manifest has been dropped.
            if content.counter_id not in self._names:
                return None
            if not is_held:
                store = self.stores[self._names[content.counter_id]]
                store.merge(content.batch, held_since(key, offset))
            return content
        if not isinstance(content, Checkpoint):
            raise DataError("it is a manifest, which belongs in partition 0")
        self.read_checkpoint(offset, content)
        return content

    def read_checkpoint(self, offset: int, checkpoint: Checkpoint) -> None:
        own = self.bookmark
        own.damaged |= checkpoint.incomplete
        for partition, progress in checkpoint.progress:
            if sum(map(abs, progress.layout)) > _MAX_PARTITIONS:
                raise DataError("it is damaged: its progress names impossibly many partitions")
            known = own.positions.get(partition)
            is_current = progress.inputs_version == self._manifest.inputs_version
            if is_current and (known is None or progress.sequence > known.sequence):
                own.positions[partition] = progress
        if marker := checkpoint.published:
            windows = (*marker.first_open.values(), *marker.first_retained.values())
            if any(abs(each) > 2 * AFTER_ALL for each in (*windows, *marker.redo_from.values())):
                raise DataError("it is damaged: its marker names an impossible window")
            own.markers = {at: old for at, old in own.markers.items() if at >= marker.read_to}
            own.markers[offset] = marker
            self.note_published(marker)

    def note_published(self, marker: PublishMarker) -> None:
        for ours, theirs in (
            (self.bookmark.first_open, marker.first_open),
            (self.bookmark.first_retained, marker.first_retained),
        ):
            ours |= {mark: max(window, ours.get(mark, window)) for mark, window in theirs.items()}
        filled = self.bookmark.first_filled
        filled |= {id: min(at, filled.get(id, at)) for id, at in marker.first_filled.items()}

    def horizon(self, counter: Counter) -> Horizon:
        """The app's own: a window closes or expires only once every input partition lets it."""
        id, progress, clock = self._manifest.id_of(counter), self.progress, counter.clock
        closed = counter.lifetime.at(progress.watermark_ms(clock.name) if clock else None)
        first_kept = progress.first_kept(id)
        return Horizon(
            self.bookmark.first_retained.get(id, BEFORE_ALL),
            BEFORE_ALL if first_kept is None else first_kept,
            max(closed.first_open, self.bookmark.first_open.get(id, BEFORE_ALL)),
        )

    def expire(self) -> None:
        """Forget the cells that a marker has given up."""
        for id, name in self._names.items():
            self.cells.expire(name, self.bookmark.first_retained.get(str(id), BEFORE_ALL))


class StoredApp(NamedTuple):
    """All of an app's state partitions, read to their ends. They share their cells."""

    manifest: Manifest
    partitions: list[PartitionState]

    @property
    def stores(self) -> dict[str, CellStore]:
        return self.partitions[0].stores
