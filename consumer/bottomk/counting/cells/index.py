"""The index of one counter's cells: it numbers them, and finds them by group and by window."""

import numpy as np

from bottomk.counting.cells.table import groups_of, places_of
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Counter
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.pool import grown
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, Rows
from bottomk_kernels.sketching import lookup

# A cell lies in so many of its group's `windows`, up to `last`, and was on time for the later ones.
_ROW = np.dtype(
    [("last", "i8"), ("group", "i4"), ("pane", "i4"), ("windows", "u2"), ("on_time_windows", "u2")]
)
_PANE = np.dtype([("pane", "i8"), ("last", "i8")])


class Placed:
    """Where some cells lie. Each is in its group's windows from `firsts` to `lasts`."""

    def __init__(self, rows: Rows) -> None:
        self.groups: Ints = rows["group"].astype(np.int64)
        self.lasts: Ints = rows["last"].copy()
        self.firsts: Ints = self.lasts - rows["windows"] + 1
        # It was late for the windows before this one, which may be past its last.
        self.firsts_on_time: Ints = self.lasts - rows["on_time_windows"] + 1


class CellIndex:
    """Expired cells keep their numbers, but are no longer found."""

    def __init__(self, counter: Counter, hasher: Hasher) -> None:
        self.counter, self.hasher = counter, hasher
        # The windows before this one have expired.
        self.first_window = BEFORE_ALL
        self._clear()

    def _clear(self) -> None:
        self.names, self.groups = Numbering(self.hasher), Numbering(self.hasher)
        self._pane_numbers = Numbering(self.hasher)
        self._by_group, self._by_pane = _Chains(), _Chains()
        self._rows, self._panes = np.zeros(0, _ROW), np.zeros(0, _PANE)

    @property
    def numbered(self) -> int:
        return self.names.size

    @property
    def size(self) -> int:
        return self.count_in()

    @property
    def index_bytes(self) -> int:
        numberings = self.names, self.groups, self._pane_numbers
        rows = self.numbered * (_ROW.itemsize + 16) + 16 * self.groups.size
        return rows + 32 * self._pane_numbers.size + sum(each.nbytes for each in numberings)

    def number(self, names: Texts) -> Ints:
        """The number of each cell. A new one gets the next."""
        numbered, cells = self.numbered, self.names.add(names)
        if self.numbered > numbered:
            self._add_rows(np.arange(numbered, self.numbered))
        return cells

    def _add_rows(self, new: Ints) -> None:
        names = self.names.texts(new)
        (panes, missed, expired), groups = places_of(names), self.groups.add(groups_of(names))
        lasts = self.counter.last_windows(panes)
        numbers = self._pane_numbers.add(Texts.of_rows(panes))
        self._rows = grown(self._rows, self.numbered)
        rows = self._rows[new[0] : self.numbered]
        rows["group"], rows["pane"], rows["last"] = groups, numbers, lasts
        rows["windows"] = lasts - panes + 1 - expired
        rows["on_time_windows"] = lasts - panes + 1 - missed
        self._panes = grown(self._panes, self._pane_numbers.size)
        self._panes["pane"][numbers], self._panes["last"][numbers] = panes, lasts
        self._by_group.add(groups)
        self._by_pane.add(numbers)

    def keep_only(self, cells: Ints) -> None:
        """Number these anew, in their order."""
        names = self.names.texts(cells)
        self._clear()
        self.number(names)

    def unexpired(self, cells: Ints) -> Ints:
        if self.first_window == BEFORE_ALL:
            return cells
        return cells[self._rows["last"][cells] >= self.first_window]

    def placed(self, cells: Ints) -> Placed:
        # `take` copies whole rows, and is many times quicker than indexing them.
        return Placed(self._rows.take(cells))

    def panes_of(self, cells: Ints) -> Ints:
        panes: Ints = self._panes["pane"][self._rows["pane"][cells]]
        return panes

    @property
    def has_late_cells(self) -> bool:
        placed = self.placed(self.cells_in())
        return bool((placed.firsts_on_time > self.panes_of(self.cells_in())).any())

    def on_time(self, cells: Ints, window: int = AFTER_ALL) -> Ints:
        """Those of the cells that were on time for a window, or by default for any of theirs."""
        placed = self.placed(cells)
        return cells[placed.firsts_on_time <= np.minimum(placed.lasts, window)]

    def _panes_in(self, start: int, end: int) -> Ints:
        panes = self._panes[: self._pane_numbers.size]
        # A pane outlives its first windows, so it is found by those even once they have expired.
        is_live = panes["last"] >= max(start, self.first_window)
        return np.flatnonzero(is_live & (panes["pane"] < end) & (start < end))

    def cells_in(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> Ints:
        """The cells of the panes that make up the windows from `start` to before `end`."""
        return self._by_pane.members(self._panes_in(start, end))

    def count_in(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> int:
        return int(self._by_pane.counts(self._panes_in(start, end)).sum())

    def pane_sizes(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> tuple[Ints, Ints]:
        """The panes of those windows, in order, and the number of cells in each."""
        numbers = self._panes_in(start, end)
        numbers = numbers[np.argsort(self._panes["pane"][numbers])]
        return self._panes["pane"][numbers], self._by_pane.counts(numbers)

    def cells_of(
        self, groups: Ints, first_window: int = BEFORE_ALL, last_window: int = AFTER_ALL
    ) -> Ints:
        """The cells, late or not, that lie in any of some different groups' windows."""
        first_window = max(first_window, self.first_window)
        in_groups = int(self._by_group.counts(groups).sum())
        is_many = in_groups > self._pane_numbers.size
        if is_many and self.count_in(first_window, last_window + 1) < in_groups:
            cells = self.cells_in(first_window, last_window + 1)
            cells = cells[np.isin(self._rows["group"][cells], groups)]
        else:
            cells = self._by_group.members(groups)
        placed = self.placed(cells)
        return cells[(placed.firsts <= last_window) & (placed.lasts >= first_window)]


class _Chains:
    """For each owner, such as a group or a pane, a linked list of its cells. It only grows."""

    def __init__(self) -> None:
        self._members = 0
        self._newest, self._counts, self._previous = np.zeros((3, 0), np.int64)

    def add(self, owners: Ints) -> None:
        """Give the next cells to these owners."""
        owner_count = int(owners.max()) + 1
        self._newest = grown(self._newest, owner_count)
        self._counts = grown(self._counts, owner_count)
        self._previous = grown(self._previous, self._members + owners.size)
        lookup.link(owners, self._members, self._newest, self._counts, self._previous)
        self._members += owners.size

    def counts(self, owners: Ints) -> Ints:
        counts: Ints = self._counts[owners]
        return counts

    def members(self, owners: Ints) -> Ints:
        members = np.empty(int(self.counts(owners).sum()), np.int64)
        if members.size:
            lookup.walk(owners, self._newest, self._counts, self._previous, members)
        return members
