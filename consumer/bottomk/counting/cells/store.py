"""One counter's merged cells, and the windows that they make up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.owner_index import OwnerIndex
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import CellBatch, Cells, groups_of, only_cell, places_of
from bottomk.counting.cells.window_ranges import WindowRanges
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.errors import DataError
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.pool import grown
from bottomk.sketch.shape import Sample
from bottomk.sketch.texts import Texts
from bottomk_kernels.jit import Ints, Words

# A cell lies in its group's windows from `first` to `last`.
_ROW = np.dtype([("group", "i8"), ("first", "i8"), ("last", "i8"), ("changed", "?")], align=True)
_EXPORT_CELLS, _EXPORT_HASHES = 1 << 16, 1 << 20
_NONE = np.zeros(0, np.int64)


class Measured(NamedTuple):
    """The sample size and limit of some windows."""

    groups: Ints
    windows: Ints
    sizes: Ints
    limits: Words


class CellStore:
    def __init__(self, counter: Counter, hasher: Hasher) -> None:
        self.counter, self._hasher = counter, hasher
        self._cells = Cells(counter.shape, hasher)
        self.groups, self._panes = Numbering(hasher), Numbering(hasher)
        self._by_group, self._by_pane = OwnerIndex(), OwnerIndex()
        self._rows = np.zeros(0, _ROW)
        self._pane_values: Ints = _NONE
        self._changed = [_NONE]

    @property
    def size(self) -> int:
        return self._cells.size

    def add_keys(self, runs: Runs) -> None:
        """Count directly, where there is no count stage. This marks only new cells as changed."""
        self._cells.pool.add_keys(self._hasher, self._open(runs.names), runs.ends, runs.keys)

    def open_only_cell(self) -> None:
        if self.counter.has_one_cell:
            self._open(only_cell())

    def merge(self, batch: CellBatch) -> None:
        """Raises DataError, and changes nothing, if a cell cannot be this counter's."""
        panes, missed = places_of(batch.names)
        first, last = self.counter.pane_range
        if ((panes < first) | (panes > last) | (missed >= self.counter.span)).any():
            raise DataError("it is damaged: a cell lies outside the counter's calendar")
        pool, cells = self._cells.pool, self._open(batch.names)
        before = pool.marks(cells)
        pool.lower_limits(cells, batch.limits)
        pool.add_hashes(cells, np.cumsum(batch.sizes), batch.hashes)
        self._mark_changed(cells[pool.marks(cells) != before])

    def _open(self, names: Texts) -> Ints:
        old_size = self.size
        cells = self._cells.open(names)
        if self.size > old_size:
            self._index(np.arange(old_size, self.size))
        return cells

    def _index(self, new: Ints) -> None:
        names = self._cells.names.texts(new)
        (panes, missed), groups = places_of(names), self.groups.add(groups_of(names))
        self._rows = grown(self._rows, self.size)
        rows = self._rows[new[0] : self.size]
        rows["group"], rows["last"] = groups, panes + self.counter.span - 1
        rows["first"] = np.minimum(panes + missed, rows["last"])
        pane_numbers = self._panes.add(Texts.of_rows(panes))
        self._pane_values = grown(self._pane_values, self._panes.size)
        self._pane_values[pane_numbers] = panes
        self._by_group.add(groups)
        self._by_pane.add(pane_numbers)
        self._mark_changed(new)

    def _mark_changed(self, cells: Ints) -> None:
        self._changed.append(cells[~self._rows["changed"][cells]])
        self._rows["changed"][cells] = True

    def take_changed(self) -> Ints:
        cells, self._changed = np.unique(np.concatenate(self._changed)), [_NONE]
        self._rows["changed"][cells] = False
        return cells

    def _panes_in(self, start: int, end: int) -> Ints:
        panes = self._pane_values[: self._panes.size]
        return np.flatnonzero((panes + self.counter.span > start) & (panes < end))

    def cells_in(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> Ints:
        """The cells of the panes that make up the windows from `start` to before `end`."""
        return self._by_pane.members(self._panes_in(start, end)) if start < end else _NONE

    def count_from(self, start: int) -> int:
        return self._by_pane.count(self._panes_in(start, AFTER_ALL))

    def ranges(self, cells: Ints, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> WindowRanges:
        """The windows from `start` to before `end` that these cells lie in."""
        rows = self._rows[cells]
        firsts, lasts = np.maximum(rows["first"], start), np.minimum(rows["last"], end - 1)
        kept = firsts <= lasts
        return WindowRanges(rows["group"][kept], firsts[kept], lasts[kept])

    def measure(self, changed: Ints, start: int, closing_before: int) -> Iterator[Measured]:
        """The windows from `start` on that hold a changed cell or lie before `closing_before`."""
        closing, pool = self.cells_in(start, closing_before), self._cells.pool
        if self.counter.span == 1:
            all_due = np.union1d(changed[self._rows["last"][changed] >= start], closing)
            for at in range(0, all_due.size, _EXPORT_CELLS):
                cells = all_due[at : at + _EXPORT_CELLS]
                rows = self._rows[cells]
                yield Measured(rows["group"], rows["last"], *pool.summarise(cells))
            return
        due = self.ranges(changed, start) + self.ranges(closing, start, closing_before)
        # A sweep's cost for each window grows with its length, and its fixed cost with the span.
        for some in due.joined().cut(max(4 * self.counter.span, 64)).batches(_EXPORT_CELLS):
            cells = self._by_group.members(np.unique(some.groups))
            rows = self._rows[cells]
            order = np.lexsort((rows["last"], rows["group"]))
            cells, rows = cells[order], rows[order]
            starts, ends = some.locate(rows["group"], rows["last"], self.counter.span)
            runs = np.column_stack([starts, ends, some.firsts, some.lasts])
            firsts, lasts = rows["first"].copy(), rows["last"].copy()
            yield Measured(*some.windows(), *pool.summarise_windows(cells, firsts, lasts, runs))

    def cells_of(self, groups: Ints, first_window: int, last_window: int) -> Ints:
        """The cells that lie in any of some groups' windows."""
        cells = self._by_group.members(groups)
        rows = self._rows[cells]
        return cells[(rows["first"] <= last_window) & (rows["last"] >= first_window)]

    def panes_of(self, cells: Ints) -> Ints:
        lasts: Ints = self._rows["last"][cells]
        return lasts - self.counter.span + 1

    def sample(self, cells: Ints) -> Sample:
        return self._cells.pool.union(cells)

    def totals_from(self, start: int) -> tuple[int, int, int]:
        """How many cells, name bytes and hashes the windows from `start` on have."""
        cells = self.cells_in(start)
        name_bytes = int(self._cells.names.texts(cells).lengths.sum())
        return cells.size, name_bytes, int(self._cells.pool.summarise(cells)[0].sum())

    def export(self, start: int = BEFORE_ALL) -> Iterator[CellBatch]:
        """The cells of the windows from `start` on."""
        return self.export_cells(np.sort(self.cells_in(start)))

    def export_cells(self, cells: Ints) -> Iterator[CellBatch]:
        """In batches of bounded size."""
        weights = self._cells.pool.summarise(cells)[0] + _EXPORT_HASHES // _EXPORT_CELLS
        cuts = np.flatnonzero(np.diff(np.cumsum(weights) // _EXPORT_HASHES)) + 1
        return (self._cells.export(some) for some in np.split(cells, cuts) if some.size)

    def without_windows_before(self, start: int) -> "CellStore":
        """Storage is never freed piece by piece; what is still wanted moves to a new store."""
        if self.count_from(start) == self.size:
            return self
        store = CellStore(self.counter, self._hasher)
        for batch in self.export(start):
            store.merge(batch)
        store.take_changed()
        return store
