"""The count stage's sketches for one counter, and which of their hashes are not yet written."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.events import EventBuffer
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import CellBatch, homes_of, only_cell, places_of
from bottomk.counting.cells.window_ranges import distinct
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
# Runs that are shorter on average wait to be joined with others of their cells.
_SHORT_RUN = 32
_STEP_KEYS = 1 << 15


class DeltaCache:
    """It can be discarded after any flush: a hash that is seen again is then written again.

    The keys of short runs wait for `add_waiting`, which adds them cell by cell. Going to another
    sketch for each key is slower, and sketches that grow by turns leave gaps in their pool.
    """

    def __init__(self, counter: Counter, hasher: Hasher) -> None:
        self._counter, self._hasher = counter, hasher
        # Rows of a cell and a key. Those of the logs are a cell and a hash.
        self._waiting: list[Words] = []
        self.waiting_keys = 0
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
        self.add_waiting()
        return self.unwritten_hashes > 0 or self._written_cells < self._names.size

    @property
    def unwritten_cells(self) -> int:
        return self._names.size - self._written_cells

    @property
    def unwritten_panes(self) -> int:
        """In how many panes the unwritten cells lie."""
        names = self._names.texts(np.arange(self._written_cells, self._names.size))
        return distinct(places_of(names)[0]).size

    def _open(self, names: Texts) -> Ints:
        cells = self._names.add(names)
        self._pool.extend_to(self._names.size)
        return cells

    def add(self, runs: Runs) -> None:
        indexes = self._open(runs.names)
        if not runs.stamps and runs.keys.size < _SHORT_RUN * indexes.size:
            cells = indexes.repeat(np.diff(runs.ends, prepend=0)).view(np.uint64)
            self._waiting.append(np.column_stack([cells, runs.keys]))
            self.waiting_keys += runs.keys.size
            return
        self._add_keys(indexes, runs.ends, runs.keys)
        if runs.stamps:
            before, limits = self._events.size, self._pool.marks(indexes)["limit"]
            self._events.add_keys(self._hasher, indexes, limits, runs.ends, runs.keys, runs.stamps)
            self.unwritten_hashes += self._events.size - before

    def _add_keys(self, indexes: Ints, ends: Ints, keys: Words) -> None:
        log = self._pool.add_keys(self._hasher, indexes, ends, keys, log=True)
        self._logs.append(log)
        self.unwritten_hashes += len(log)

    def add_waiting(self) -> None:
        for cells, ends, keys in self._waiting_runs():
            self._add_keys(cells, ends, keys)

    def _waiting_runs(self) -> Iterator[tuple[Ints, Ints, Words]]:
        waiting, total = self._waiting, self.waiting_keys
        self._waiting, self.waiting_keys = [], 0
        # Ordering takes a pass over all the cells.
        if total <= self._names.size:
            for cells, keys in (pairs.T.copy() for pairs in waiting):
                yield cells.view(np.int64), np.arange(cells.size) + 1, keys
            return
        sizes = _tally(waiting, self._names.size)
        cells = np.flatnonzero(sizes)
        keys, ends = _dealt(waiting, sizes, cells), np.cumsum(sizes[cells])
        # The logs of small steps can take over this memory. Fresh pages cost more than adding.
        waiting.clear()
        cuts, start = np.flatnonzero(np.diff(ends // _STEP_KEYS)) + 1, 0
        for some, own_ends in zip(np.split(cells, cuts), np.split(ends, cuts), strict=True):
            yield some, own_ends - start, keys[start : own_ends[-1]]
            start = own_ends[-1]

    def deltas(self, partitions: range) -> Iterator[tuple[int, CellBatch]]:
        """The unwritten hashes that are still under their cells' limits, by state partition."""
        self.add_waiting()
        logs, counts = self._logs, _tally(self._logs, self._names.size)
        is_touched = counts > 0
        is_touched[self._written_cells :] = True
        if self._events.size:
            is_touched |= self._events.sizes(np.arange(is_touched.size)) > 0
        touched = np.flatnonzero(is_touched)
        homes = homes_of(self._names.texts(touched), self._hasher, len(partitions))
        order = np.argsort(homes, kind="stable")
        touched, homes = touched[order], homes[order]
        self._pool.trim(touched)
        _, limits = self._pool.summarise(touched)

        if (limits != NO_LIMIT).any():
            by_cell = np.empty(counts.size, np.uint64)
            by_cell[touched] = limits
            logs = [log.compress(log[:, 1] <= by_cell[log[:, 0]], axis=0) for log in logs]
            counts = _tally(logs, counts.size)
        sizes, hashes = counts[touched], _dealt(logs, counts, touched)
        hash_bounds = np.append(0, np.cumsum(sizes))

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


def _tally(parts: list[Words], cells: int) -> Ints:
    """How many values each cell has, in some arrays whose rows are a cell and a value."""
    counts = np.zeros(cells, np.int64)
    for pairs in parts:
        lookup.tally(pairs, counts)
    return counts


def _dealt(parts: list[Words], counts: Ints, order: Ints) -> Words:
    """Those values, cell after cell. `order` has every cell that has any."""
    sizes, cursors = counts[order], np.empty_like(counts)
    cursors[order], values = np.cumsum(sizes) - sizes, np.empty(int(sizes.sum()), np.uint64)
    for pairs in parts:
        lookup.deal(pairs, cursors, values)
    return values
