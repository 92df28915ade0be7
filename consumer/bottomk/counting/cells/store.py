"""One counter's merged cells, indexed by group and by window."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.owner_index import OwnerIndex
from bottomk.counting.cells.routing import Runs
from bottomk.counting.cells.table import CellBatch, Cells, groups_of, only_cell, places_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.errors import DataError
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.pool import Pool, grown
from bottomk.sketch.shape import Sample
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, Rows

# A cell lies in so many of its group's `windows`, up to `last`, and was on time for the later ones.
_ROW = np.dtype(
    [
        ("group", "i4"),
        ("pane_number", "i4"),
        ("last", "i8"),
        ("windows", "u2"),
        ("on_time_windows", "u2"),
        ("changed", "?"),
    ],
    align=True,
)
_PANE = np.dtype([("pane", "i8"), ("last", "i8"), ("has_late_cell", "?")], align=True)
EXPORT_CELLS, _EXPORT_HASHES = 1 << 16, 1 << 20
_NONE = np.zeros(0, np.int64)


class Placed:
    """Where some cells lie. Each is in its group's windows from `firsts` to `lasts`."""

    def __init__(self, rows: Rows) -> None:
        self.groups: Ints = rows["group"].astype(np.int64)
        self.lasts: Ints = rows["last"].copy()
        self.firsts: Ints = self.lasts - rows["windows"] + 1
        # It was late for the windows before this one, which may be past its last.
        self.firsts_on_time: Ints = self.lasts - rows["on_time_windows"] + 1


class CellStore:
    def __init__(self, counter: Counter, hasher: Hasher) -> None:
        self.counter, self._hasher = counter, hasher
        self._cells = Cells(counter.shape, hasher)
        self.groups, self._pane_numbers = Numbering(hasher), Numbering(hasher)
        self._by_group, self._by_pane = OwnerIndex(), OwnerIndex()
        self._rows, self._panes = np.zeros(0, _ROW), np.zeros(0, _PANE)
        self._changed = [_NONE]

    @property
    def size(self) -> int:
        return self._cells.size

    @property
    def pool(self) -> Pool:
        return self._cells.pool

    def add_keys(self, runs: Runs) -> None:
        """Count directly, where there is no count stage. This marks only new cells as changed."""
        self.pool.add_keys(self._hasher, self._open(runs.names), runs.ends, runs.keys)

    def open_only_cell(self) -> None:
        if self.counter.has_one_cell:
            self._open(only_cell())

    def merge(self, batch: CellBatch) -> None:
        """Raises DataError, and changes nothing, if a cell cannot be this counter's."""
        panes, missed, expired = places_of(batch.names)
        first, last = self.counter.pane_range
        if ((panes < first) | (panes > last)).any():
            raise DataError("it is damaged: a cell lies outside the counter's calendar")
        windows = self.counter.last_windows(panes) - panes + 1
        if ((missed > windows) | (expired > missed) | (expired >= windows)).any():
            raise DataError("it is damaged: a cell is late for windows that it does not lie in")
        pool, cells = self.pool, self._open(batch.names)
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
        (panes, missed, expired), groups = places_of(names), self.groups.add(groups_of(names))
        lasts = self.counter.last_windows(panes)
        numbers = self._pane_numbers.add(Texts.of_rows(panes))
        self._rows = grown(self._rows, self.size)
        rows = self._rows[new[0] : self.size]
        rows["group"], rows["pane_number"], rows["last"] = groups, numbers, lasts
        rows["windows"] = lasts - panes + 1 - expired
        rows["on_time_windows"] = lasts - panes + 1 - missed
        self._panes = grown(self._panes, self._pane_numbers.size)
        self._panes["pane"][numbers], self._panes["last"][numbers] = panes, lasts
        self._panes["has_late_cell"][numbers[missed > 0]] = True
        self._by_group.add(groups)
        self._by_pane.add(numbers)
        self._mark_changed(new)

    def _mark_changed(self, cells: Ints) -> None:
        self._changed.append(cells[~self._rows["changed"][cells]])
        self._rows["changed"][cells] = True

    def take_changed(self) -> Ints:
        cells, self._changed = np.unique(np.concatenate(self._changed)), [_NONE]
        self._rows["changed"][cells] = False
        return cells

    def placed(self, cells: Ints) -> Placed:
        return Placed(self._rows[cells])

    def panes_of(self, cells: Ints) -> Ints:
        panes: Ints = self._panes["pane"][self._rows["pane_number"][cells]]
        return panes

    def in_pane_with_late_cell(self, cells: Ints) -> Flags:
        flags: Flags = self._panes["has_late_cell"][self._rows["pane_number"][cells]]
        return flags

    @property
    def has_late_cells(self) -> bool:
        return bool(self._panes["has_late_cell"].any())

    def on_time(self, cells: Ints, window: int = AFTER_ALL) -> Ints:
        """Those of the cells that were on time for a window, or by default for any of theirs."""
        placed = self.placed(cells)
        return cells[placed.firsts_on_time <= np.minimum(placed.lasts, window)]

    def _panes_in(self, start: int, end: int) -> Ints:
        panes = self._panes[: self._pane_numbers.size]
        return np.flatnonzero((panes["last"] >= start) & (panes["pane"] < end))

    def cells_in(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> Ints:
        """The cells of the panes that make up the windows from `start` to before `end`."""
        return self._by_pane.members(self._panes_in(start, end)) if start < end else _NONE

    def count_from(self, start: int) -> int:
        return self._by_pane.count(self._panes_in(start, AFTER_ALL))

    def cells_of(
        self, groups: Ints, first_window: int = BEFORE_ALL, last_window: int = AFTER_ALL
    ) -> Ints:
        """The cells, late or not, that lie in any of some groups' windows."""
        cells = self._by_group.members(groups)
        placed = self.placed(cells)
        return cells[(placed.firsts <= last_window) & (placed.lasts >= first_window)]

    def sample(self, cells: Ints) -> Sample:
        return self.pool.union(cells)

    def totals_from(self, start: int) -> tuple[int, int, int]:
        """How many cells, name bytes and hashes the windows from `start` on have."""
        cells = self.cells_in(start)
        name_bytes = int(self._cells.names.texts(cells).lengths.sum())
        return cells.size, name_bytes, int(self.pool.summarise(cells)[0].sum())

    def export(self, start: int = BEFORE_ALL) -> Iterator[CellBatch]:
        """The cells of the windows from `start` on."""
        return self.export_cells(np.sort(self.cells_in(start)))

    def export_cells(self, cells: Ints) -> Iterator[CellBatch]:
        """In batches of bounded size."""
        weights = self.pool.summarise(cells)[0] + _EXPORT_HASHES // EXPORT_CELLS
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
