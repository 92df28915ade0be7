"""The sketches of a run of hopping windows, without building any of them.

Each cell belongs to a range of windows. The sweep goes up through the cells' hashes an octave at
a time and counts, for all windows at once, the distinct hashes so far. A window drops out when it
has its k, so the work follows the hashes held and not the windows that each lies in.
"""

import numpy as np
from numpy.typing import NDArray

from bottomk_kernels.core.intrinsics import bit_length
from bottomk_kernels.core.jit import Ints, Rows, Words, allocating_kernel, inline
from bottomk_kernels.sketching.buffers import NO_LIMIT
from bottomk_kernels.sketching.selection import select

_SLICES = 32
# A hash and a range of windows that hold it. Two ranges of one hash never overlap.
_RANGE = np.dtype([("hash", "u8"), ("first", "i4"), ("last", "i4")])


@inline
def _octave_end(octave: int) -> np.uint64:
    return NO_LIMIT >> np.uint64(64 - octave) if octave else np.uint64(0)


@allocating_kernel
def _ranges(
    arena: Words, cells: Rows, firsts: Ints, lasts: Ints, above: np.uint64, limit: np.uint64
) -> Rows:
    """The ranges of the hashes in (above, limit]. Cells come by ascending last window."""
    held = 0
    for cell in range(cells.size):
        held += cells[cell].held if firsts[cell] <= lasts[cell] else 0
    ranges = np.empty(held, _RANGE)
    # A slot holds 1 + the index of its hash's earliest range.
    slots = np.zeros(1 << min(bit_length(np.uint64(2 * held)), 12), np.int32)
    size = 0
    for cell in range(cells.size - 1, -1, -1):
        first, last, buffer = firsts[cell], lasts[cell], cells[cell]
        if first > last:
            continue
        for hashed in arena[buffer.offset : buffer.offset + buffer.slots]:
            if hashed - above - np.uint64(1) >= limit - above:
                continue
            if 2 * size >= slots.size:
                slots = np.zeros(4 * slots.size, np.int32)
                for at in range(size):
                    slots[_slot_of(slots, ranges, ranges[at].hash)] = at + 1
            slot = _slot_of(slots, ranges, hashed)
            if slots[slot] and ranges[slots[slot] - 1].first <= last + 1:
                earliest = ranges[slots[slot] - 1]
                earliest.first = min(earliest.first, first)
            else:
                ranges[size].hash, ranges[size].first, ranges[size].last = hashed, first, last
                size += 1
                slots[slot] = size
    return ranges[:size]


@inline
def _slot_of(slots: NDArray[np.int32], ranges: Rows, hashed: np.uint64) -> np.uint64:
    mask = np.uint64(slots.size - 1)
    slot = hashed & mask
    while slots[slot] and ranges[slots[slot] - 1].hash != hashed:
        slot = (slot + np.uint64(1)) & mask
    return slot


@allocating_kernel
def _counts(ranges: Rows, windows: int) -> Ints:
    counts = np.zeros(windows + 1, np.int64)
    for entry in ranges:
        counts[entry.first] += 1
        counts[entry.last + 1] -= 1
    for window in range(windows):
        counts[window + 1] += counts[window]
    return counts


@allocating_kernel
def _fill_bottom_k(ranges: Rows, octave: int, k: int, sizes: Ints, limits: Words) -> None:
    """Add an octave to the windows that lack k hashes, in slices so that selections are small."""
    shift = np.uint64(max(octave - bit_length(np.uint64(_SLICES - 1)), 0))
    cursors = np.zeros(_SLICES + 1, np.int64)
    for entry in ranges:
        cursors[np.int64(entry.hash >> shift) + 1] += 1
    for part in range(_SLICES):
        cursors[part + 1] += cursors[part]
    ordered = np.empty(ranges.size, _RANGE)
    for entry in ranges:
        ordered[cursors[entry.hash >> shift]] = entry
        cursors[entry.hash >> shift] += 1
    hashes = np.empty(ranges.size + 1, np.uint64)
    for part in range(_SLICES):
        entries = ordered[cursors[part - 1] if part else 0 : cursors[part]]
        counts = _counts(entries, sizes.size)
        for window in range(sizes.size):
            lacking = k - sizes[window]
            if 0 < lacking <= counts[window]:
                held = 0
                for entry in entries:
                    hashes[held] = entry.hash
                    held += int((entry.first <= window) & (window <= entry.last))
                limits[window] = select(hashes[:held], lacking - 1)
            sizes[window] += min(lacking, counts[window])


@allocating_kernel
def _first_octave(arena: Words, cells: Rows, k: int) -> int:
    """The highest octave up to which all the cells together hold at most k hashes."""
    held = 0
    for buffer in cells:
        held += buffer.held
    if held <= k:
        return 64
    counts = np.zeros(65, np.int64)
    for buffer in cells:
        for hashed in arena[buffer.offset : buffer.offset + buffer.slots]:
            counts[bit_length(hashed)] += 1
    octave = 64
    while held > k:
        held -= counts[octave]
        octave -= 1
    return octave


@allocating_kernel
def _sweep_run(
    arena: Words, cells: Rows, firsts: Ints, lasts: Ints, pool: Rows, sizes: Ints, limits: Words
) -> None:
    first_octave = _first_octave(arena, cells, pool.k)
    for cell in range(cells.size):
        if pool.halving and cells[cell].limit != NO_LIMIT:
            first_octave = min(first_octave, bit_length(cells[cell].limit))
            for window in range(firsts[cell], lasts[cell] + 1):
                limits[window] = min(limits[window], cells[cell].limit)
    above = np.uint64(0)
    for octave in range(max(first_octave, 1), 65):
        limit = _octave_end(octave)
        ranges = _ranges(arena, cells, firsts, lasts, above, limit)
        if pool.halving or ranges.size < pool.k - sizes.max():
            counts = _counts(ranges, sizes.size)
            for window in range(sizes.size):
                if limits[window] < limit:
                    continue
                if sizes[window] + counts[window] > pool.k:
                    limits[window] = above
                else:
                    sizes[window] += counts[window]
        else:
            _fill_bottom_k(ranges, octave, pool.k, sizes, limits)
        above = limit
        # Narrow each cell to the windows that still want more.
        for cell in range(cells.size):
            while firsts[cell] <= lasts[cell] and limits[firsts[cell]] <= above:
                firsts[cell] += 1
            while firsts[cell] <= lasts[cell] and limits[lasts[cell]] <= above:
                lasts[cell] -= 1


@allocating_kernel
def sweep(
    arena: Words,
    cells: Rows,
    pools: Rows,
    firsts: Ints,
    lasts: Ints,
    runs: Ints,
    sizes: Ints,
    limits: Words,
) -> None:
    """The sample size and limit of each window of each run, one run after another.

    A run is a row (first cell, cell after the last, first window, last window). `cells` are
    samples in `arena`, cell i lies in windows firsts[i] to lasts[i], and a run's cells come by
    ascending last window. `sizes` must come as zeros and `limits` as NO_LIMIT.
    """
    at = 0
    for run in range(runs.shape[0]):
        start, end, first, last = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        own_firsts, own_lasts = np.empty(end - start, np.int64), np.empty(end - start, np.int64)
        for cell in range(start, end):
            own_firsts[cell - start] = max(firsts[cell], first) - first
            own_lasts[cell - start] = min(lasts[cell], last) - first
        after = at + last - first + 1
        own = cells[start:end]
        _sweep_run(arena, own, own_firsts, own_lasts, pools[0], sizes[at:after], limits[at:after])
        at = after
