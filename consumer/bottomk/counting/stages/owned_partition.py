"""The owner of one state partition: its state, its cache on disk, and its snapshots."""

from collections.abc import Iterator

import msgspec
import numpy as np

from bottomk.counting.cells.storage import StoreSet
from bottomk.counting.plan.counters import Plan
from bottomk.counting.stages.effects import StateOffsets, Steps, Write
from bottomk.counting.stages.publication import Publication
from bottomk.counting.state.codec import (
    Checkpoint,
    CounterCells,
    StateRecord,
    Writer,
    encode_cells,
    encode_checkpoint,
    progress_records,
)
from bottomk.counting.state.ledger import Entry, Ledger, Snapshot, cells_by_pane
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import Bookmark, PartitionState

MIN_SNAPSHOT_BYTES = 1 << 20
# Expired cells leave the log this soon even if nothing is written to it.
_EXPIRY_SNAPSHOT_MS = 600_000
# Panes smaller than this share records. A larger one can then expire with nothing rewritten.
SHARED_PANE_BYTES = 64 << 10
CACHE_EVERY_MS = 60_000


class _Cached(msgspec.Struct):
    bookmark: Bookmark
    entries: dict[bytes, Entry]


class OwnedPartition:
    """`offsets` are where a restore may begin, and where the partition ends."""

    def __init__(
        self,
        plan: Plan,
        manifest: Manifest,
        number: int,
        writer: Writer,
        output: str,
        cells: StoreSet,
        offsets: range,
        now_ms: int,
    ) -> None:
        self._manifest, self._number, self._writer = manifest, number, writer
        cached = _Cached(Bookmark(), {})
        if cells.checkpoint:
            cached = msgspec.msgpack.decode(cells.checkpoint, type=_Cached)
        if cached.bookmark.next_offset > offsets.stop:
            cells.discard("the cells on disk are ahead of the state topic")
            cached = _Cached(Bookmark(), {})
        self.state = PartitionState(plan, manifest, cells, cached.bookmark)
        self._cached_to, self._cached_at_ms = self.state.next_offset, now_ms
        self.state.pass_to(offsets.start)
        self._ledger = Ledger(
            {key: entry for key, entry in cached.entries.items() if entry.offset >= offsets.start}
        )
        self.publication = Publication(plan, manifest, self.state, output)
        self.at_end = self.restored = False
        # Whether the process's own metrics have its newest results.
        self.is_shown = False
        self._stores = {manifest.stored(name).id: store for name, store in cells.stores.items()}
        # Our own snapshot's records, which are yet to be read back.
        self._rewritten: set[bytes] = set()
        self._look_at_bytes, self._looked_at_expiry = MIN_SNAPSHOT_BYTES, dict[str, int]()
        self._expiry_due_ms = now_ms + _EXPIRY_SNAPSHOT_MS

    @property
    def reached(self) -> StateOffsets:
        start = self._ledger.first_offset(self.state.next_offset)
        return StateOffsets(self.publication.published_to, start)

    def read(self, offset: int, key: bytes, value: bytes | None) -> None:
        """Raises DataError for a record that cannot be read."""
        self.at_end = False
        self._ledger.note(offset, key, value)
        content = self.state.read(offset, key, value, is_held=key in self._rewritten)
        self._rewritten.discard(key)
        if isinstance(content, CounterCells):
            self._ledger.note_cells(key, content)
        elif content and content.published and not self._writer.wrote(key):
            self.publication.must_review = True

    def marker_record(self) -> StateRecord:
        marker, damaged = self.publication.marker(), self.state.bookmark.damaged
        checkpoint = Checkpoint(published=marker, incomplete=damaged)
        return self._writer.record(
            self._number, encode_checkpoint(self._manifest.instance, checkpoint)
        )

    def note_marked(self) -> None:
        self.publication.owes_marker = False
        self.state.note_published(self.publication.marker())
        self.state.expire()

    def tidy(self, now_ms: int) -> Steps[None]:
        """Write some panes anew, wait, and only then delete the records that they came from."""
        if snapshot := self._due_snapshot(now_ms):
            yield Write(self._snapshot_records(snapshot))
            replaced = self._ledger.note_written(snapshot)
            yield Write(StateRecord(self._number, key, None) for key in replaced)
            self._expiry_due_ms = now_ms + _EXPIRY_SNAPSHOT_MS * (not snapshot.is_cut_short)
            self._look_at_bytes = self._ledger.size + snapshot.written_bytes + MIN_SNAPSHOT_BYTES
        if now_ms - self._cached_at_ms >= CACHE_EVERY_MS:
            self._cached_at_ms = now_ms
            self.cache()

    def _due_snapshot(self, now_ms: int) -> Snapshot | None:
        ledger, expiry = self._ledger, self.state.bookmark.first_retained
        is_overdue = now_ms >= self._expiry_due_ms
        # Weighing the log takes a pass over the state, so it waits until something has changed.
        if not (
            is_overdue or expiry != self._looked_at_expiry or ledger.size > self._look_at_bytes
        ):
            return None
        snapshot = ledger.best_snapshot(self._stores)
        self._looked_at_expiry = dict(expiry)
        self._look_at_bytes = ledger.size + max(MIN_SNAPSHOT_BYTES, ledger.size // 64)
        if is_overdue:
            self._expiry_due_ms = now_ms + _EXPIRY_SNAPSHOT_MS
        is_due = (
            snapshot.freed_bytes > 2 * snapshot.written_bytes + MIN_SNAPSHOT_BYTES
            or snapshot.expired_share > 0.5
            or (is_overdue and (snapshot.expired_share > 0 or snapshot.is_cut_short))
        )
        return snapshot if is_due else None

    def _snapshot_records(self, snapshot: Snapshot) -> Iterator[StateRecord]:
        instance = self._manifest.instance
        for id, panes in snapshot.panes.items():
            if not panes.size:
                continue
            store = self._stores[id]
            cells, places, sizes = cells_by_pane(store, panes)
            ends = np.cumsum(np.bincount(places, sizes, panes.size))
            # A large pane reaches past a multiple of this size, and so ends a record.
            is_large = np.diff(ends, prepend=0) >= SHARED_PANE_BYTES
            parts = np.cumsum(
                np.roll(is_large, 1) | (np.diff(ends // SHARED_PANE_BYTES, prepend=0) > 0)
            )
            for some in np.split(cells, np.flatnonzero(np.diff(parts[places])) + 1):
                since = store.last_change(some)
                for batch in store.export_cells(some):
                    for value in encode_cells(instance, id, store.counter.shape.kind, batch):
                        record = self._writer.record(self._number, value, since)
                        self._rewritten.add(record.key)
                        yield record
        for value in progress_records(instance, self.state.positions):
            yield self._writer.record(self._number, value)
        yield self.marker_record()

    def cache(self) -> None:
        """Bring the cache on disk up to date, if there is one. Not in the middle of a read."""
        cells, bookmark = self.state.cells, self.state.bookmark
        if cells.is_lasting and bookmark.next_offset != self._cached_to:
            cells.save(msgspec.msgpack.encode(_Cached(bookmark, self._ledger.entries)))
            self._cached_to = bookmark.next_offset
