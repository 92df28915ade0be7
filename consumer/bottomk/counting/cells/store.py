"""The sketches of one counter, one for each cell, in memory and on disk.

It is a small log-structured store. A cell's sketch is the union of a *buffer* in memory, which
takes the new hashes, and a *run* on disk; either may be missing. So adding to a cell never reads
the disk. To spill a cell is to write that union as its new run. A long run is sorted, and a union
of many cells reads only the front of each. Kept events have a buffer and a run in the same way.
"""

import struct
from collections.abc import Callable, Iterator

import numpy as np

from bottomk.counting.cells.cell_file import PAGE_HASHES, CellFile
from bottomk.counting.cells.events import EVENT_WORDS, EventBuffer, Events
from bottomk.counting.cells.index import CellIndex
from bottomk.counting.cells.memory import Budget
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import CellBatch, only_cell, places_of
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.errors import DataError
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.pool import Pool, Samples, gathered, grown
from bottomk.sketch.shape import NO_LIMIT, Sample
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, Words

# Where a cell's run is. Block 0 stands for none, and `_LEFT_OUT` for hashes that were not wanted.
_RUN = np.dtype([("limit", "u8"), ("block", "i4"), ("start", "i4"), ("size", "i4")])
_LEFT_OUT = -1
# A block's index is this header, an entry for each cell, and the cells' names. If events are kept,
# they follow the block's hashes, and the index ends with their number for each cell.
_BLOCK_HEADER = struct.Struct("<II")
_ENTRY = np.dtype([("limit", "<u8"), ("changed_at", "<i8"), ("size", "<i4"), ("name", "<i4")])
_BATCH_HASHES = 1 << 20
# What handling a cell costs beside its hashes, counted in hashes.
CELL_WEIGHT = 16
_ONLY = np.zeros(1, np.int64)

# Given the names of some cells, flags those whose hashes are needed.
Wanted = Callable[[Counter, Texts], Flags]


def block_owner(index: bytes) -> int:
    """The `number` of the store that wrote a block."""
    return int(_BLOCK_HEADER.unpack_from(index)[0])


class CellStore(CellIndex):
    """Stores that share a file have different numbers. Reading never changes a store."""

    def __init__(
        self,
        counter: Counter,
        hasher: Hasher,
        budget: Budget | None = None,
        file: CellFile | None = None,
        number: int = 0,
        wanted: Wanted | None = None,
    ) -> None:
        super().__init__(counter, hasher)
        self.budget, self._file = budget or Budget(), file or CellFile()
        self._number, self._wanted = number, wanted
        self._pool = Pool(counter.shape)
        # For each cell: 1 + its buffer or else 0, its run, and the log offset of its last change.
        self._buffers, self._runs = np.zeros(0, np.int32), np.zeros(0, _RUN)
        self._changed_at = np.zeros(0, np.int64)
        self._events = EventBuffer(counter.definition.keep_events or 0)
        # If events are kept: for each cell, where they start in its block, and how many there are.
        self._event_runs = np.zeros((0, 2), np.int64)
        # The weight of each block as it was written.
        self._blocks: dict[int, int] = {}
        self._reported_bytes = 0
        self.budget.stores.add(self)

    @property
    def index_bytes(self) -> int:
        return super().index_bytes + self.numbered * (_RUN.itemsize + 12 + 16 * self._keeps_events)

    @property
    def _keeps_events(self) -> bool:
        return self._events.earliest > 0

    @property
    def buffer_bytes(self) -> int:
        return self._pool.nbytes + self._events.nbytes

    # Adding

    def add_keys(self, runs: Runs) -> None:
        """Count directly, where there is no count stage and no log."""
        buffers = self._buffers_for(cells := self._open(runs.names))
        self._pool.add_keys(self.hasher, buffers, runs.ends, runs.keys)
        if self._keeps_events:
            assert runs.stamps is not None
            limits = self._pool.marks(buffers)["limit"]
            self._events.add_keys(self.hasher, cells, limits, runs.ends, runs.keys, runs.stamps)
        self._report_growth()

    def open_only_cell(self) -> None:
        if self.counter.has_one_cell:
            self._buffers_for(self._open(only_cell()))

    def merge(self, batch: CellBatch, offset: int = 0) -> None:
        """Take in hashes that the log has held since `offset`.

        Raises DataError, and changes nothing, if a cell cannot be this counter's.
        """
        self._check_places(batch.names)
        numbered, cells = self.numbered, self._open(batch.names)
        if self._wanted and not (is_wanted := self._wanted(self.counter, batch.names)).all():
            self._runs["block"][cells[~is_wanted]] = _LEFT_OUT
            cells, batch = cells[is_wanted], batch.take(is_wanted)
        buffers = self._buffers_for(cells)
        before = self._pool.marks(buffers)
        self._pool.lower_limits(buffers, batch.limits)
        self._pool.add_hashes(buffers, np.cumsum(batch.sizes), batch.hashes)
        if batch.events and self._keeps_events:
            self._events.add(cells[batch.events.owners], batch.events.rows)
        changed = cells[(self._pool.marks(buffers) != before) | (cells >= numbered)]
        self._changed_at[changed] = np.maximum(self._changed_at[changed], offset)
        self._report_growth()

    def absorb(self, other: "CellStore") -> None:
        """Take in the cells of a store that places them alike."""
        cells = np.sort(other.cells_in())
        is_left_out = other._runs["block"][cells] == _LEFT_OUT
        left_out = self._open(other.names.texts(cells[is_left_out]))
        self._runs["block"][left_out] = _LEFT_OUT
        for batch in other.export_cells(cells[~is_left_out]):
            self.merge(batch)

    def _check_places(self, names: Texts) -> None:
        panes, missed, expired = places_of(names)
        first, last = self.counter.pane_range
        if ((panes < first) | (panes > last)).any():
            raise DataError("it is damaged: a cell lies outside the counter's calendar")
        windows = self.counter.last_windows(panes) - panes + 1
        if ((missed > windows) | (expired > missed) | (expired >= windows)).any():
            raise DataError("it is damaged: a cell is late for windows that it does not lie in")

    def _open(self, names: Texts) -> Ints:
        numbered, cells = self.numbered, self.number(names)
        if self.numbered > numbered:
            self._buffers = grown(self._buffers, self.numbered)
            self._changed_at = grown(self._changed_at, self.numbered)
            self._runs = grown(self._runs, self.numbered)
            self._event_runs = grown(self._event_runs, self.numbered * self._keeps_events)
            self._runs["limit"][numbered : self.numbered] = NO_LIMIT
        return cells

    def _buffers_for(self, cells: Ints) -> Ints:
        buffers = self._buffers[cells]
        if not buffers.all():
            # Of the rows that name one cell, the last to write here makes its buffer.
            lacking = cells[buffers == 0]
            self._buffers[lacking] = rows = np.arange(lacking.size)
            lacking = lacking[self._buffers[lacking] == rows]
            self._buffers[lacking] = np.arange(lacking.size) + self._pool.size + 1
            self._pool.extend_to(self._pool.size + lacking.size, self._runs["limit"][lacking])
            buffers = self._buffers[cells]
        return np.subtract(buffers, 1, dtype=np.int64)

    def _report_growth(self) -> None:
        if self._events.is_untidy:
            self._tidy_events()
        before, self._reported_bytes = self._reported_bytes, self.index_bytes + self.buffer_bytes
        self.budget.note_growth(max(self._reported_bytes - before, 0))

    def _tidy_events(self) -> None:
        if not self._events.size:
            return
        cells = self.unexpired(np.flatnonzero(self._buffers[: self.numbered]))
        self._events.keep(cells, self._rough_limits(cells))

    def trim(self, cells: Ints) -> None:
        """Cut buffers down to their sketches, which makes the next reading and adding cheaper."""
        buffers = self._buffers[cells].astype(np.int64)
        self._pool.trim(buffers[buffers > 0] - 1)

    # Reading

    def changed_since(self, offset: int) -> Ints:
        """The cells that a record at or after this offset may have changed."""
        return self.unexpired(np.flatnonzero(self._changed_at[: self.numbered] >= offset))

    def last_change(self, cells: Ints) -> int:
        return int(self._changed_at[cells].max(initial=0))

    def rough_sizes(self, cells: Ints) -> Ints:
        """At least the size of each cell's sample, and at most twice that, with no disk read."""
        buffers, sizes = self._buffers[cells], self._runs["size"][cells].astype(np.int64)
        sizes[buffers > 0] += self._pool.marks(buffers[buffers > 0] - 1)["held"]
        return np.minimum(sizes, self.counter.shape.k)

    def weights(self, cells: Ints) -> Ints:
        """As `rough_sizes`, with the words that their kept events take."""
        if not self._keeps_events:
            return self.rough_sizes(cells)
        sizes, events = (
            self.rough_sizes(cells),
            self._event_runs[cells, 1] + self._events.sizes(cells),
        )
        sizes += EVENT_WORDS * np.minimum(events, (self._events.earliest + 1) * sizes)
        return sizes

    def summarise(self, cells: Ints) -> tuple[Ints, Words]:
        """The size and the limit of each cell's sample."""
        buffers, runs = self._buffers[cells].astype(np.int64), self._runs.take(cells)
        assert (runs["block"] != _LEFT_OUT).all()
        sizes, limits = runs["size"].astype(np.int64), runs["limit"].copy()
        rows = np.flatnonzero((buffers > 0) & (runs["size"] == 0))
        sizes[rows], limits[rows] = self._pool.summarise(buffers[rows] - 1)
        rows = np.flatnonzero((buffers > 0) & (runs["size"] > 0))
        for some in self._batches(rows, self.rough_sizes(cells[rows])):
            sizes[some], limits[some] = self._united(cells[some]).summarise(np.arange(some.size))
        return sizes, limits

    def samples(self, cells: Ints, bound: int = NO_LIMIT) -> Samples:
        """The cells' samples up to `bound`, all at once. `export_cells` bounds the memory."""
        buffers, runs = self._buffers[cells].astype(np.int64), self._runs.take(cells)
        assert (runs["block"] != _LEFT_OUT).all()
        readers: list[Callable[[Ints], Samples]] = [
            lambda rows: self._read_runs(cells[rows], bound),
            lambda rows: self._pool.export(buffers[rows] - 1, bound),
            lambda rows: self._united(cells[rows]).export(np.arange(rows.size), bound),
        ]
        kinds = (buffers > 0) * (1 + (runs["size"] > 0))
        order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds, minlength=3)
        if counts.max() == cells.size:
            return readers[int(counts.argmax())](order)
        parts = np.split(order, np.cumsum(counts[:2]))
        found = [read(rows) for read, rows in zip(readers, parts, strict=True)]
        sizes, limits, hashes = map(np.concatenate, zip(*found, strict=True))
        back, starts = np.argsort(order), np.cumsum(sizes) - sizes
        return Samples(sizes[back], limits[back], gathered(hashes, starts[back], sizes[back]))

    def _read_runs(self, cells: Ints, bound: int = NO_LIMIT) -> Samples:
        runs = self._runs.take(cells)
        whole, limits = runs["size"].astype(np.int64), runs["limit"].copy()
        if not (rows := np.flatnonzero(whole)).size:
            return Samples(whole, limits, np.zeros(0, np.uint64))
        blocks, starts = (runs[field][rows].astype(np.int64) for field in ("block", "start"))
        # Hashes lie evenly under a run's limit, so this is nearly always enough.
        expected = whole * _share_under(bound, limits)
        sizes = (expected + 6 * np.sqrt(expected) + 16).astype(np.int64)
        sizes = np.where(whole > PAGE_HASHES, np.minimum(sizes, whole), whole)
        hashes = self._file.read(blocks, starts, sizes[rows])
        if bound >= limits.max():
            return Samples(sizes, limits, hashes)
        cut = np.flatnonzero(sizes < whole)
        if (short := cut[hashes[np.cumsum(sizes)[cut] - 1] < bound]).size:
            sizes[short] = whole[short]
            hashes = self._file.read(blocks, starts, sizes[rows])
        is_under = hashes <= bound
        sizes[rows] = np.add.reduceat(is_under, (np.cumsum(sizes) - sizes)[rows], dtype=np.int64)
        return Samples(sizes, limits, hashes[is_under])

    def _united(self, cells: Ints) -> Pool:
        """Sketch i of the pool is the run and the buffer of cells[i]."""
        buffered = self._pool.export(self._buffers[cells].astype(np.int64) - 1)
        pool, indexes = Pool(self.counter.shape), np.arange(cells.size)
        pool.extend_to(cells.size, buffered.limits)
        for sizes, _, hashes in self._read_runs(cells), buffered:
            pool.add_hashes(indexes, np.cumsum(sizes), hashes)
        return pool

    def _sizes_under(self, cells: Ints, bound: int) -> Ints:
        """About how many hashes each cell has up to `bound`."""
        sizes = self.rough_sizes(cells)
        if bound == NO_LIMIT:
            return sizes
        under: Ints = (sizes * _share_under(bound, self._rough_limits(cells))).astype(np.int64)
        return under

    def _rough_limits(self, cells: Ints) -> Words:
        """At least the limit of each cell's sample."""
        buffers, limits = self._buffers[cells], self._runs["limit"][cells]
        limits[buffers > 0] = self._pool.marks(buffers[buffers > 0] - 1)["limit"]
        return limits

    def bound_for(self, cells: Ints, hashes: int) -> int:
        """A bound up to which the cells hold about so many hashes, or NO_LIMIT for all."""
        sizes = self.rough_sizes(cells)
        if sizes.sum() <= hashes:
            return NO_LIMIT
        density = (sizes / (self._rough_limits(cells) + 1.0)).sum()
        return min(int(hashes / density), NO_LIMIT)

    def sample(self, cells: Ints) -> Sample:
        """The sketch of the cells' union."""
        if cells.size == 1:
            _, limits, hashes = self.samples(cells)
            return Sample(np.sort(hashes), int(limits[0]))
        shape, ceiling = self.counter.shape, int(self._rough_limits(cells).min(initial=NO_LIMIT))
        # A buffer is read whole whatever the bound, so guessing pays only with runs.
        has_runs = self._runs["size"][cells].any()
        bound = self.bound_for(cells, 2 * shape.k) if has_runs else NO_LIMIT
        while True:
            bound, total = min(bound, ceiling), Pool(shape)
            total.extend_to(1, np.array([ceiling], np.uint64))
            for some in self._batches(cells, self._sizes_under(cells, bound)):
                _, limits, hashes = self.samples(some, bound)
                total.lower_limits(_ONLY, limits.min(keepdims=True))
                total.add_hashes(_ONLY, np.array([hashes.size]), hashes)
            union = total.sample(0)
            if union.limit <= bound:
                return union
            # The cells share keys, so their fronts held fewer than k different hashes.
            bound = int(bound * max(1.1 * shape.k / (union.hashes.size + 1), 1.2)) + 1

    def events(self, cells: Ints, bound: int = NO_LIMIT) -> Iterator[Events]:
        """The kept events of the keys up to `bound`, in batches. Cells keep their order."""
        for some in self._batches(cells, self.weights(cells)):
            yield self._events_under(some, np.minimum(self.summarise(some)[1], bound))

    def _events_under(self, cells: Ints, limits: Words) -> Events:
        starts, sizes = self._event_runs[cells].T
        words, rows = np.zeros(0, np.uint64), np.flatnonzero(sizes)
        if rows.size:
            blocks = self._runs["block"][cells[rows]].astype(np.int64)
            words = self._file.read(blocks, starts[rows], EVENT_WORDS * sizes[rows])
        return self._events.read(cells, limits, Events.of_words(sizes, words))

    def export(self, start: int = BEFORE_ALL) -> Iterator[CellBatch]:
        """The cells of the windows from `start` on."""
        return self.export_cells(np.sort(self.cells_in(start)))

    def export_cells(self, cells: Ints, bound: int | None = None) -> Iterator[CellBatch]:
        """All that they hold, or only their hashes up to `bound`, in batches of bounded size.

        Cells keep their order.
        """
        sizes = self.weights(cells) if bound is None else self._sizes_under(cells, bound)
        return (self._batch(some, bound) for some in self._batches(cells, sizes))

    def _batch(self, cells: Ints, bound: int | None = None) -> CellBatch:
        samples = self.samples(cells, NO_LIMIT if bound is None else bound)
        has_events = self._keeps_events and bound is None
        events = self._events_under(cells, samples.limits) if has_events else None
        return CellBatch(self.names.texts(cells), *samples, events)

    def _batches(self, items: Ints, sizes: Ints) -> list[Ints]:
        most = min(self.budget.step_hashes, _BATCH_HASHES)
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes + CELL_WEIGHT) // most)) + 1
        return np.split(items, cuts) if items.size else []

    # Upkeep

    def spill(self, kept_bytes: int = 0) -> None:
        """Write buffers to disk, but for the most recently changed that fit in `kept_bytes`.

        Raises CannotWrite, having lost nothing.
        """
        cells = self.unexpired(np.flatnonzero(self._buffers[: self.numbered]))
        cells = cells[np.lexsort((-self.placed(cells).lasts, -self._changed_at[cells]))]
        # A buffer takes up to eight words for each hash.
        is_kept = np.cumsum(64 * (self.weights(cells) + 2)) <= kept_bytes
        try:
            self._write(cells[~is_kept])
        finally:
            self._free_buffers()
        self._free_blocks()

    def _write(self, cells: Ints) -> None:
        # Cells that expire together then share their blocks.
        cells = cells[np.lexsort((cells, self.placed(cells).lasts))]
        for some in self._batches(cells, self.weights(cells)):
            names, sizes, limits, hashes, events = self._batch(some)
            names, ends = names.packed(), np.cumsum(sizes)
            for row in np.flatnonzero(sizes > PAGE_HASHES):
                hashes[ends[row] - sizes[row] : ends[row]].sort()
            entries = np.empty(some.size, _ENTRY)
            entries["limit"], entries["changed_at"] = limits, self._changed_at[some]
            entries["size"], entries["name"] = sizes, names.lengths
            header = _BLOCK_HEADER.pack(self._number, some.size)
            index = header + entries.tobytes() + names.data.tobytes()
            if events:
                index += events.sizes.astype("<i8").tobytes()
                hashes = np.concatenate([hashes, events.words])
            self._note_block(self._file.add(index, hashes), some, entries, index)

    def load_block(self, block: int, index: bytes) -> None:
        """Take in a block that the file already holds. A later one replaces its cells' runs."""
        size = _BLOCK_HEADER.unpack_from(index)[1]
        entries = np.frombuffer(index, _ENTRY, size, _BLOCK_HEADER.size)
        data = np.frombuffer(index, np.uint8, offset=_BLOCK_HEADER.size + entries.nbytes)
        ends = np.cumsum(entries["name"], dtype=np.int64)
        self._note_block(
            block, self._open(Texts(data, ends - entries["name"], ends)), entries, index
        )

    def _note_block(self, block: int, cells: Ints, entries: np.ndarray, index: bytes) -> None:
        runs = np.empty(cells.size, _RUN)
        runs["limit"], runs["block"], runs["size"] = entries["limit"], block, entries["size"]
        runs["start"] = np.cumsum(entries["size"]) - entries["size"]
        self._runs[cells], self._buffers[cells] = runs, 0
        self._changed_at[cells] = entries["changed_at"]
        if self._keeps_events:
            sizes = np.frombuffer(index[-8 * cells.size :], "<i8")
            starts = entries["size"].sum() + EVENT_WORDS * (np.cumsum(sizes) - sizes)
            self._event_runs[cells] = np.column_stack([starts, sizes])
        self._blocks[block] = int(self._stored_weights(cells).sum())

    def _stored_weights(self, cells: Ints) -> Ints:
        events = self._event_runs[cells, 1] if self._keeps_events else 0
        weights: Ints = self._runs["size"][cells] + EVENT_WORDS * events + CELL_WEIGHT
        return weights

    def _free_buffers(self) -> None:
        """A pool frees nothing piece by piece, so the buffers that are still in use move."""
        cells = self.unexpired(np.flatnonzero(self._buffers[: self.numbered]))
        if cells.size < self._pool.size:
            self._pool = self._pool.keeping(self._buffers[cells].astype(np.int64) - 1)
            self._buffers[: self.numbered] = 0
            self._buffers[cells] = np.arange(cells.size) + 1
            self._tidy_events()
            self._reported_bytes = self.index_bytes + self.buffer_bytes

    def _free_blocks(self) -> None:
        """Remove the blocks that are mostly dead, so the file is at most twice its live runs."""
        if not self._blocks:
            return
        cells = self.unexpired(np.flatnonzero(self._runs["block"][: self.numbered] > 0))
        runs, oldest = self._runs.take(cells), min(self._blocks)
        live = np.bincount(
            runs["block"] - oldest, self._stored_weights(cells), max(self._blocks) - oldest + 1
        )
        dead = {
            block for block, weight in self._blocks.items() if 2 * live[block - oldest] < weight
        }
        self._write(cells[np.isin(runs["block"], list(dead))])
        self._file.remove(dead)
        self._blocks = {block: size for block, size in self._blocks.items() if block not in dead}

    def expire(self, first_retained: int) -> None:
        """Forget the cells that lie only in earlier windows. Raises CannotWrite, having done so."""
        if first_retained <= self.first_window:
            return
        self.first_window = first_retained
        cells = np.flatnonzero(self._buffers[: self.numbered])
        live = self.unexpired(cells)
        sizes = [int(self.rough_sizes(each).sum()) + each.size for each in (live, cells)]
        if 2 * sizes[0] < sizes[1] or 2 * live.size < self._pool.size:
            self._free_buffers()
        self._free_blocks()

    def renumber(self) -> None:
        """Free the numbers of expired cells, once they are the most. All numbers then change."""
        if 2 * self.size < self.numbered:
            self._free_buffers()
            cells = np.sort(self.cells_in())
            if self._keeps_events:
                self._events.keep(cells, self._rough_limits(cells), np.arange(cells.size))
                self._event_runs = self._event_runs[cells]
            self._buffers, self._runs = self._buffers[cells], self._runs.take(cells)
            self._changed_at = self._changed_at[cells]
            self.keep_only(cells)


def _share_under(bound: int, limits: Words) -> np.ndarray:
    share: np.ndarray = np.minimum(float(bound) / (limits + 1.0), 1.0)
    return np.where(limits <= bound, 1.0, share)
