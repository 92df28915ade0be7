"""Sets of windows, kept as ranges so that a hopping window's many copies cost nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk_kernels.core.jit import Flags, Ints


def _offsets_within(sizes: Ints) -> Ints:
    """0 to size - 1, for each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def distinct(values: Ints) -> Ints:
    """As `np.unique`, whose hash table is many times slower on values that are nearly in order."""
    ordered, is_new = np.sort(values), np.ones(values.size, np.bool_)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def _search(
    groups: Ints, windows: Ints, of_groups: Ints, of_windows: Ints, side: Literal["left", "right"]
) -> Ints:
    """Where some pairs of a group and a window belong among sorted ones."""
    known = distinct(windows)
    # Ranks are small enough to share a word with the group. A window that is absent ranks between.
    ranks = sum(np.searchsorted(known, of_windows, each) for each in ("left", "right"))
    keys = groups << 32 | 2 * np.searchsorted(known, windows) + 1
    return np.searchsorted(keys, of_groups << 32 | ranks, side)


@dataclass(frozen=True)
class WindowRanges:
    """Range i is the windows firsts[i] to lasts[i] of groups[i]."""

    groups: Ints
    firsts: Ints
    lasts: Ints

    def __add__(self, other: "WindowRanges") -> "WindowRanges":
        return WindowRanges(
            np.concatenate([self.groups, other.groups]),
            np.concatenate([self.firsts, other.firsts]),
            np.concatenate([self.lasts, other.lasts]),
        )

    @property
    def _sizes(self) -> Ints:
        return self.lasts - self.firsts + 1

    def within(self, start: int = BEFORE_ALL, end: int = AFTER_ALL) -> "WindowRanges":
        """The windows from `start` to before `end`, with no empty range."""
        firsts, lasts = np.maximum(self.firsts, start), np.minimum(self.lasts, end - 1)
        kept = firsts <= lasts
        return WindowRanges(self.groups[kept], firsts[kept], lasts[kept])

    def find(self, groups: Ints, windows: Ints) -> Ints:
        """The last range that begins no later than each window, or -1. These must be in order."""
        return _search(self.groups, self.firsts, groups, windows, "right") - 1

    def contain(self, groups: Ints, windows: Ints) -> Flags:
        """Whether each of some windows is among these, which must be `joined`."""
        if not self.groups.size:
            return np.zeros(groups.size, np.bool_)
        at = self.find(groups, windows)
        found: Flags = (at >= 0) & (self.groups[at] == groups) & (windows <= self.lasts[at])
        return found

    def without(self, other: "WindowRanges") -> "WindowRanges":
        """Both must be `joined`."""
        # What is left begins where one of ours begins or one of theirs ends, and ends likewise.
        groups = np.concatenate([self.groups, other.groups])
        bounds = []
        for ours, theirs in (self.firsts, other.lasts + 1), (self.lasts, other.firsts - 1):
            windows = np.concatenate([ours, theirs])
            is_left = self.contain(groups, windows) & ~other.contain(groups, windows)
            bounds.append(np.unique(np.column_stack([groups, windows])[is_left], axis=0).T.copy())
        return WindowRanges(bounds[0][0], bounds[0][1], bounds[1][1])

    def joined(self) -> "WindowRanges":
        """The same windows, each once and in order."""
        # With starts and ends sorted apart, a range ends where the next start leaves a gap.
        by_first = np.lexsort((self.firsts, self.groups))
        groups, firsts = self.groups[by_first], self.firsts[by_first]
        lasts = self.lasts[np.lexsort((self.lasts, self.groups))]
        begins = np.ones(groups.size, np.bool_)
        begins[1:] = (groups[1:] != groups[:-1]) | (firsts[1:] > lasts[:-1] + 1)
        return WindowRanges(groups[begins], firsts[begins], lasts[np.roll(begins, -1)])

    def cut(self, longest: int) -> "WindowRanges":
        pieces = -(-self._sizes // longest)
        firsts = np.repeat(self.firsts, pieces) + longest * _offsets_within(pieces)
        lasts = np.minimum(firsts + longest - 1, np.repeat(self.lasts, pieces))
        return WindowRanges(np.repeat(self.groups, pieces), firsts, lasts)

    def batches(self, weight: int, weights: Ints | None = None) -> Iterator["WindowRanges"]:
        """Parts of about this weight. By default a range weighs as much as it has windows."""
        weights = self._sizes if weights is None else weights
        cuts = np.flatnonzero(np.diff(np.cumsum(weights) // weight)) + 1
        for some in np.split(np.arange(self.groups.size), cuts):
            if some.size:
                yield WindowRanges(self.groups[some], self.firsts[some], self.lasts[some])

    def windows(self) -> tuple[Ints, Ints]:
        """The group and the number of every window."""
        sizes = self._sizes
        return np.repeat(self.groups, sizes), np.repeat(self.firsts, sizes) + _offsets_within(sizes)

    def locate(self, cell_groups: Ints, cell_lasts: Ints, reach: Ints) -> tuple[Ints, Ints]:
        """For each range, the slice that it needs of cells sorted by group and last window.

        `reach` is the last window of each range's last pane.
        """
        starts = _search(cell_groups, cell_lasts, self.groups, self.firsts, "left")
        return starts, _search(cell_groups, cell_lasts, self.groups, reach, "right")
