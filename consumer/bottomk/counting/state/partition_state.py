"""One state partition, as read so far: the union of its records."""

from collections.abc import Iterator

from bottomk.counting.cells.store import CellStore
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.state.codec import (
    Checkpoint,
    CounterCells,
    PublishMarker,
    decode,
    encode_cells,
    encode_checkpoint,
    encoded_size,
    progress_records,
)
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import AppProgress, Partition, Progress, partitions_of
from bottomk.errors import DataError

# What the broker stores around a record, and later for its tombstone.
_RECORD_OVERHEAD = 200
_MAX_PARTITIONS = 1_000_000


class PartitionState:
    """It is complete only once the partition has been read to its current end.

    Before that, compaction may have taken records whose copy in a snapshot is still to come.
    """

    def __init__(self, plan: Plan, manifest: Manifest) -> None:
        self._manifest = manifest
        self.stores = {counter.name: CellStore(counter, plan.hasher) for counter in plan.counters}
        self._names = {counter.id: counter.name for counter in manifest.counters}
        self.positions: dict[Partition, Progress] = {}
        # By offset, the markers that no later one has replaced.
        self.markers: dict[int, PublishMarker] = {}
        self._first_open: dict[str, int] = {}
        self._first_retained: dict[str, int] = {}
        self.damaged = False
        self.next_offset = 0
        # The size of each record that has no tombstone yet, by key.
        self.records: dict[bytes, int] = {}
        self.log_bytes = 0

    @property
    def incomplete(self) -> bool:
        lost_input = any(progress.incomplete for progress in self.positions.values())
        return self.damaged or self._manifest.incomplete or lost_input

    @property
    def progress(self) -> AppProgress:
        return AppProgress(self.positions, self._manifest.dropped_topics)

    @property
    def is_in_history(self) -> bool:
        return any(
            (self.positions[at].offset if at in self.positions else 0)
            < self._manifest.history_end(at)
            for at in partitions_of(topic.partitions for topic in self._manifest.topics)
        )

    def read(self, offset: int, key: bytes, value: bytes | None) -> PublishMarker | None:
        """Take in the next record, and return its marker if it has one.

        Raises DataError for one that cannot be read, having moved past it.
        """
        self.next_offset = offset + 1
        self.log_bytes -= self.records.pop(key, 0)
        if value is None:
            return None
        self.records[key] = len(value) + _RECORD_OVERHEAD
        self.log_bytes += self.records[key]
        instance, content = decode(value)
        if instance != self._manifest.instance:
            return None
        if isinstance(content, CounterCells):
            # A counter that is not in the manifest has been dropped.
            if content.counter_id in self._names:
                self.stores[self._names[content.counter_id]].merge(content.batch)
            return None
        if not isinstance(content, Checkpoint):
            raise DataError("it is a manifest, which belongs in partition 0")
        self._read_checkpoint(offset, content)
        return content.published

    def _read_checkpoint(self, offset: int, checkpoint: Checkpoint) -> None:
        self.damaged |= checkpoint.incomplete
        for partition, progress in checkpoint.progress:
            if sum(map(abs, progress.layout)) > _MAX_PARTITIONS:
                raise DataError("it is damaged: its progress names impossibly many partitions")
            known = self.positions.get(partition)
            is_current = progress.inputs_version == self._manifest.inputs_version
            if is_current and (known is None or progress.sequence > known.sequence):
                self.positions[partition] = progress
        if marker := checkpoint.published:
            self.markers = {at: old for at, old in self.markers.items() if at >= marker.read_to}
            self.markers[offset] = marker
            self.note_published(marker)

    def note_published(self, marker: PublishMarker) -> None:
        """Markers only move forward: a closed window stays closed, and an expired one expired."""
        for ours, theirs in (
            (self._first_open, marker.first_open),
            (self._first_retained, marker.first_retained),
        ):
            ours |= {mark: max(window, ours.get(mark, window)) for mark, window in theirs.items()}

    def first_open(self, counter: Counter) -> int:
        clock = counter.clock
        watermark_ms = self.progress.watermark_ms(clock.name) if clock else None
        published = self._first_open.get(self._manifest.id_of(counter), BEFORE_ALL)
        return max(counter.first_open(watermark_ms), published)

    def first_retained(self, counter: Counter) -> int:
        """Earlier windows may have lost cells, and must not be read."""
        return self._first_retained.get(self._manifest.id_of(counter), BEFORE_ALL)

    def first_kept(self, counter: Counter) -> int:
        """Late events may still come for the windows from this one on."""
        window = self.progress.first_kept(self._manifest.id_of(counter))
        return BEFORE_ALL if window is None else window

    def lasting_cells(self, counter: Counter) -> int:
        """The live cells, without those that only history or the next publication keeps alive."""
        latest_ms = self.progress.latest_ms(counter.clock.name) if counter.clock else None
        start = counter.first_retained(counter.first_open(latest_ms))
        return self.stores[counter.name].count_from(max(start, self.first_retained(counter)))

    def live_cells(self, counter: Counter) -> int:
        return self.stores[counter.name].count_from(self.first_retained(counter))

    def live_bytes(self) -> int:
        stores = self.stores.values()
        return sum(
            encoded_size(*store.totals_from(self.first_retained(store.counter))) for store in stores
        )

    def drop_expired(self) -> None:
        for name, store in self.stores.items():
            self.stores[name] = store.without_windows_before(self.first_retained(store.counter))

    def snapshot(self, marker: PublishMarker) -> Iterator[bytes]:
        """The records of a snapshot, which hold the whole of this state."""
        instance = self._manifest.instance
        for name, store in self.stores.items():
            counter_id, kind = self._manifest.stored(name).id, store.counter.shape.kind
            for batch in store.export():
                yield from encode_cells(instance, counter_id, kind, batch)
        yield from progress_records(instance, self.positions)
        yield encode_checkpoint(instance, Checkpoint(published=marker, incomplete=self.damaged))

    def forget_records(self) -> list[bytes]:
        keys, self.records, self.log_bytes = list(self.records), {}, 0
        return keys
