"""The records of a state partition that have no tombstone, and which of them are worth replacing.

A snapshot of some panes writes their cells anew. A record can go once that has been done for each
pane that it adds to. Until then its bytes are charged to the panes that keep it, and a pane is
rewritten when they are more than twice its own size. So upkeep costs what has changed, and the
log stays within about twice the state.
"""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from bottomk.counting.cells.events import EVENT_WORDS
from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.table import places_of
from bottomk.counting.state.codec import CounterCells, encoded_sizes
from bottomk_kernels.core.jit import Ints

# What the broker stores around a record, and later for its tombstone.
_RECORD_OVERHEAD = 200
# A worker does nothing else meanwhile, so more than this is left for the next snapshot.
_MAX_SNAPSHOT_BYTES = 128 << 20


class Entry(msgspec.Struct, array_like=True):
    offset: int
    size: int
    # Of a record with cells: the panes that keep it and their weights, as two rows of int64.
    counter_id: int = -1
    packed: bytes = b""

    @property
    def panes(self) -> Ints:
        return np.frombuffer(self.packed, np.int64).reshape(2, -1)


class Snapshot(NamedTuple):
    # By counter id, the panes to write anew. Expired ones are among them, and have no cells.
    panes: dict[int, Ints]
    written_bytes: int
    freed_bytes: int
    # Of the records that hold cells.
    expired_share: float
    is_cut_short: bool


class Ledger:
    def __init__(self, entries: dict[bytes, Entry] | None = None) -> None:
        self.entries = entries or {}
        self.size = sum(entry.size for entry in self.entries.values())

    def note(self, offset: int, key: bytes, value: bytes | None) -> None:
        if old := self.entries.pop(key, None):
            self.size -= old.size
        if value is not None:
            self.entries[key] = Entry(offset, len(value) + _RECORD_OVERHEAD)
            self.size += self.entries[key].size

    def note_cells(self, key: bytes, cells: CounterCells) -> None:
        names, sizes, events = cells.batch.names, cells.batch.sizes, cells.batch.events
        sizes = sizes + EVENT_WORDS * events.sizes if events else sizes
        panes, inverse = np.unique(places_of(names)[0], return_inverse=True)
        weights = np.bincount(inverse, encoded_sizes(names.lengths, sizes)).astype(np.int64)
        entry = self.entries[key]
        entry.counter_id, entry.packed = cells.counter_id, panes.tobytes() + weights.tobytes()

    def first_offset(self, next_offset: int) -> int:
        """Every earlier record has been replaced, so a restore can begin here."""
        return next((entry.offset for entry in self.entries.values()), next_offset)

    def best_snapshot(self, stores: Mapping[int, CellStore]) -> Snapshot:
        by_counter: dict[int, list[Entry]] = {}
        for entry in self.entries.values():
            by_counter.setdefault(entry.counter_id if entry.packed else -1, []).append(entry)
        freed = sum(entry.size for entry in by_counter.pop(-1, ()))
        cell_bytes = max(self.size - freed, 1)
        chosen, written, expired, is_cut_short = {}, 0, 0, False
        for id, entries in by_counter.items():
            store, parts = stores[id], [entry.panes for entry in entries]
            owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
            charged_panes, weights = np.concatenate(parts, axis=1)
            panes, inverse = np.unique(charged_panes, return_inverse=True)
            scales = np.array([entry.size for entry in entries]) / np.bincount(owners, weights)
            charged, live = np.bincount(inverse, weights * scales[owners]), _sizes(store, panes)
            is_expired = store.counter.last_windows(panes) < store.first_window
            is_chosen = charged > 2 * live
            # An expired cell must leave the log, whatever shares its record.
            is_chosen[inverse[np.bincount(owners, is_expired[inverse])[owners] > 0]] = True
            costs = live * is_chosen
            fits = written + np.cumsum(costs) - costs <= _MAX_SNAPSHOT_BYTES
            is_cut_short |= bool((is_chosen & ~fits).any())
            is_chosen &= fits
            chosen[id] = panes[is_chosen]
            written += int(live[is_chosen].sum())
            freed += int(charged[is_chosen].sum())
            expired += int(charged[is_expired].sum())
        return Snapshot(chosen, written, freed, expired / cell_bytes, is_cut_short)

    def note_written(self, snapshot: Snapshot) -> list[bytes]:
        """Forget the records that it has replaced, and return their keys."""
        replaced = []
        for key, entry in self.entries.items():
            if entry.packed and (written := snapshot.panes[entry.counter_id]).size:
                own = entry.panes
                nearest = written[np.searchsorted(written, own[0]) % written.size]
                entry.packed = own[:, nearest != own[0]].tobytes()
            if not entry.packed:
                replaced.append(key)
        for key in replaced:
            self.size -= self.entries.pop(key).size
        return replaced


def cells_by_pane(store: CellStore, panes: Ints) -> tuple[Ints, Ints, Ints]:
    """The cells of some panes, which are in order; where each one's pane is; and its bytes."""
    cells = store.cells_in(int(panes[0]), int(panes[-1]) + 1)
    places = np.minimum(np.searchsorted(panes, store.panes_of(cells)), panes.size - 1)
    rows = np.flatnonzero(panes[places] == store.panes_of(cells))
    rows = rows[np.argsort(places[rows], kind="stable")]
    cells = cells[rows]
    return (
        cells,
        places[rows],
        encoded_sizes(store.names.texts(cells).lengths, store.weights(cells)),
    )


def _sizes(store: CellStore, panes: Ints) -> Ints:
    _, places, sizes = cells_by_pane(store, panes)
    return np.bincount(places, sizes, panes.size).astype(np.int64)
