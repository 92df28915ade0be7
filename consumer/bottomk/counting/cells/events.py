"""--keep-events: for each sampled key of a cell, its N earliest events and its last.

An event is its time and an id made from its place in the log or in a file. The kept events of a
union are among those of its parts, so they merge in any order and ignore repeats, as hashes do.
A cell's limit only falls, so a key that is in its sample has never been turned away.
"""

import zlib
from typing import NamedTuple

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.pool import gathered
from bottomk_kernels.core.jit import Flags, Ints, Rows, Words, frozen
from bottomk_kernels.sketching import events, lookup, tabulation
from bottomk_kernels.sketching.buffers import NO_LIMIT

EVENT = events.EVENT
EVENT_WORDS = EVENT.itemsize // 8
# Odd, so that no two records of one source get the same id.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
_LEAST_UNSORTED = 1 << 16


def record_ids(sources: list[str], numbers: Ints, offsets: Ints) -> Words:
    """The id of each record, which is at offsets[i] of sources[numbers[i]]."""
    bases = [zlib.crc32(name.encode(errors="surrogatepass")) << 32 for name in sources]
    ids: Words = np.array(bases, np.uint64)[numbers] + offsets.astype(np.uint64) * _SCATTER
    return ids


def part_ids(ids: Words, owners: Ints, kind: str) -> Words:
    """The ids of the parts of some records or rows, given the ascending owner of each."""
    places = np.arange(owners.size) - np.searchsorted(owners, owners)
    parts: Words = ids[owners] + places.astype(np.uint64) * np.uint64(
        2 * zlib.crc32(kind.encode()) + 1
    )
    return parts


class Stamps(NamedTuple):
    """The time and the id of each of some events."""

    times_ms: Ints
    ids: Words


class Events(NamedTuple):
    """The events of some cells: cell i has the next sizes[i] rows."""

    sizes: Ints
    rows: Rows

    @classmethod
    def of_words(cls, sizes: Ints, words: Words) -> "Events":
        return cls(sizes, words.view(EVENT))

    @property
    def words(self) -> Words:
        words: Words = self.rows.view(np.uint64)
        return words

    @property
    def owners(self) -> Ints:
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    def take(self, cells: Flags) -> "Events":
        return Events(self.sizes[cells], self.rows[np.repeat(cells, self.sizes)])


def kept(owners: Ints, rows: Rows, limits: Words, earliest: int) -> Events:
    """What cells with these limits keep of some events, sorted by hash, time and id."""
    under = np.flatnonzero(rows["hash"] <= limits[owners])
    by_hash = under[np.argsort(rows["hash"][under])]
    ends = np.cumsum(np.bincount(owners[under], minlength=limits.size))
    order, sizes = np.empty(under.size, np.uint64), np.empty(limits.size, np.int64)
    lookup.deal(
        np.column_stack([owners[by_hash], by_hash]).view(np.uint64), np.append(0, ends), order
    )
    out = np.empty(under.size, EVENT)
    events.keep_ends(frozen(rows), order, ends, earliest, out, sizes)
    return Events(sizes, out[: sizes.sum()].copy())


def joined(parts: list[Rows]) -> Rows:
    """Faster than numpy's own way with structured arrays."""
    return np.concatenate([part.view(np.uint64) for part in parts]).view(EVENT)


class EventBuffer:
    """Some cells' events in memory: those that have been cut down, and those that came since."""

    def __init__(self, earliest: int) -> None:
        self.earliest = earliest
        self._sorted = Events(np.zeros(0, np.int64), np.zeros(0, EVENT))
        self._starts = np.zeros(0, np.int64)
        self._owners, self._rows = [np.zeros(0, np.int64)], [np.zeros(0, EVENT)]
        self._unsorted = 0

    @property
    def size(self) -> int:
        return len(self._sorted.rows) + self._unsorted

    @property
    def nbytes(self) -> int:
        # Cutting down takes as much again.
        return 2 * (EVENT.itemsize + 8) * self.size

    @property
    def is_untidy(self) -> bool:
        return self._unsorted > max(self._sorted.rows.size, self._starts.size, _LEAST_UNSORTED)

    def add(self, owners: Ints, rows: Rows) -> None:
        self._owners.append(owners)
        self._rows.append(rows)
        self._unsorted += rows.size

    def add_keys(
        self, hasher: Hasher, cells: Ints, limits: Words, ends: Ints, keys: Words, stamps: Stamps
    ) -> None:
        """keys[ends[i - 1] : ends[i]] came to cells[i], whose limit is now limits[i]."""
        hashes, sizes = np.empty(keys.size, np.uint64), np.diff(ends, prepend=0)
        tabulation.hash_under(hasher.tables, frozen(keys), NO_LIMIT, hashes)
        under = np.flatnonzero(hashes <= np.repeat(limits, sizes))
        rows = np.empty(under.size, EVENT)
        rows["hash"], rows["time_ms"], rows["id"] = hashes[under], *(own[under] for own in stamps)
        self.add(np.repeat(cells, sizes)[under], rows)

    def sizes(self, cells: Ints) -> Ints:
        """At least how many events each of some different cells keeps."""
        sizes, known = np.zeros(cells.size, np.int64), cells < self._starts.size
        sizes[known] = self._sorted.sizes[cells[known]]
        return sizes + np.bincount(self._unsorted_of(cells)[1], minlength=cells.size)

    def _unsorted_of(self, cells: Ints) -> tuple[Flags, Ints]:
        """Which of the newer rows belong to these cells, and to which of them."""
        owners = np.concatenate(self._owners)
        places = np.full(max(owners.max(initial=0), cells.max(initial=0)) + 1, -1)
        places[cells] = np.arange(cells.size)
        is_ours = (found := places[owners]) >= 0
        return is_ours, found[is_ours]

    def read(self, cells: Ints, limits: Words, others: Events | None = None) -> Events:
        """What some different cells keep under these limits, with `others` of theirs."""
        known = np.flatnonzero(cells < self._starts.size)
        sizes, starts = self._sorted.sizes[cells[known]], self._starts[cells[known]]
        words = gathered(self._sorted.words, EVENT_WORDS * starts, EVENT_WORDS * sizes)
        is_ours, places = self._unsorted_of(cells)
        bounds = np.cumsum([part.size for part in self._rows])[:-1]
        newer = [rows[own] for rows, own in zip(self._rows, np.split(is_ours, bounds), strict=True)]
        owners, parts = [np.repeat(known, sizes), places], [words.view(EVENT), *newer]
        if others:
            owners, parts = [*owners, others.owners], [*parts, others.rows]
        return kept(np.concatenate(owners), joined(parts), limits, self.earliest)

    def keep(self, cells: Ints, limits: Words, numbers: Ints | None = None) -> None:
        """Cut down the events of some ascending cells, drop all others, and give them `numbers`."""
        found, numbers = self.read(cells, limits), cells if numbers is None else numbers
        sizes = np.zeros(numbers.max(initial=-1) + 1, np.int64)
        sizes[numbers] = found.sizes
        self._sorted, self._starts = Events(sizes, found.rows), np.cumsum(sizes) - sizes
        self._owners, self._rows, self._unsorted = self._owners[:1], self._rows[:1], 0
