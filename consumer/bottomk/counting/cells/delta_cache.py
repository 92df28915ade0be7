"""The count stage's sketches for one counter, and which of their hashes are not yet written."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.events import EventBuffer
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import CellBatch, homes_of, only_cell, places_of
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.pool import Pool
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, Words
from bottomk_kernels.sketching import lookup
from bottomk_kernels.sketching.buffers import NO_LIMIT

# Clearing the cache makes the open panes' hashes be written again, so it is done only this often.
_PANES_BEFORE_CLEARING = 4


class DeltaCache:
    """It can be discarded after any flush: a hash that is seen again is then written again."""

    def __init__(self, counter: Counter, hasher: Hasher) -> None:
        self._counter, self._hasher = counter, hasher
        self._names, self._pool = Numbering(hasher), Pool(counter.shape)
        self._written_cells = 0
        self._logs: list[Words] = []
        self._born_at_window = BEFORE_ALL
        self.unwritten_hashes = 0
        self._events = EventBuffer(counter.definition.keep_events or 0)
        if counter.has_one_cell:
            self._open(only_cell())

    @property
    def nbytes(self) -> int:
        return self._names.nbytes + self._pool.nbytes

    @property
    def has_unwritten(self) -> bool:
        return self.unwritten_hashes > 0 or self._written_cells < self._names.size

    @property
    def unwritten_cells(self) -> int:
        return self._names.size - self._written_cells

    @property
    def unwritten_panes(self) -> int:
        """In how many panes the unwritten cells lie."""
        names = self._names.texts(np.arange(self._written_cells, self._names.size))
        return np.unique(places_of(names)[0]).size

    def _open(self, names: Texts) -> Ints:
        cells = self._names.add(names)
        self._pool.extend_to(self._names.size)
        return cells

    def add(self, runs: Runs) -> None:
        indexes = self._open(runs.names)
        log = self._pool.add_keys(self._hasher, indexes, runs.ends, runs.keys, log=True)
        self._logs.append(log)
        self.unwritten_hashes += len(log)
        if runs.stamps:
            before, limits = self._events.size, self._pool.marks(indexes)["limit"]
            self._events.add_keys(self._hasher, indexes, limits, runs.ends, runs.keys, runs.stamps)
            self.unwritten_hashes += self._events.size - before

    def deltas(self, partitions: range) -> Iterator[tuple[int, CellBatch]]:
        """The unwritten hashes that are still under their cells' limits, by state partition."""
        logs = [np.empty((0, 2), np.uint64), *self._logs]
        owners = np.concatenate([log[:, 0] for log in logs]).view(np.int64)
        unordered = np.concatenate([log[:, 1] for log in logs])
        is_touched = np.zeros(self._names.size, np.bool_)
        is_touched[owners] = is_touched[self._written_cells :] = True
        if self._events.size:
            is_touched |= self._events.sizes(np.arange(is_touched.size)) > 0
        touched = np.flatnonzero(is_touched)
        homes = homes_of(self._names.texts(touched), self._hasher, len(partitions))
        order = np.argsort(homes, kind="stable")
        touched, homes = touched[order], homes[order]
        self._pool.trim(touched)
        _, limits = self._pool.summarise(touched)

        ranks = np.empty(self._names.size, np.int64)
        ranks[touched] = np.arange(touched.size)
        owners = ranks[owners]
        if (limits != NO_LIMIT).any():
            kept = unordered <= limits[owners]
            owners, unordered = owners[kept], unordered[kept]
        sizes = np.bincount(owners, minlength=touched.size)
        hash_bounds, hashes = np.concatenate([[0], np.cumsum(sizes)]), np.empty_like(unordered)
        lookup.deal(owners, unordered, hash_bounds.copy(), hashes)

        bounds = np.searchsorted(homes, np.arange(len(partitions) + 1))
        for partition, start, end in zip(partitions, bounds, bounds[1:], strict=False):
            names = self._names.texts(touched[start:end])
            own = hashes[hash_bounds[start] : hash_bounds[end]]
            batch = CellBatch(names, sizes[start:end], limits[start:end], own)
            if self._events.size and start < end:
                batch = batch._replace(events=self._events.read(touched[start:end], batch.limits))
            yield partition, batch

    def mark_written(self) -> None:
        self._written_cells, self._logs, self.unwritten_hashes = self._names.size, [], 0
        self._events = EventBuffer(self._events.earliest)

    def is_stale(self, first_open: int) -> bool:
        """Whether most of its cells are likely to belong to closed windows."""
        if self._born_at_window == BEFORE_ALL:
            self._born_at_window = first_open
        return first_open >= self._born_at_window + _PANES_BEFORE_CLEARING
