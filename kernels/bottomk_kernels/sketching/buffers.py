"""Many sketch buffers in one arena of words.

A buffer is an open-addressed set of hashes, so it never holds a duplicate. It starts at one cache
line and doubles on demand. At 2k hashes the median becomes its limit and the upper half goes. A
threshold sketch's buffer holds k + 1 and halves its limit instead.

No kernel can grow the arena. One that runs out of it sets `pool.needed` and stops; adding a hash
twice is harmless, so the caller grows the arena and calls again.
"""

from typing import Any

import numpy as np

from bottomk_kernels.core.intrinsics import among, clear, prefetch, trailing_zeros
from bottomk_kernels.core.jit import (
    Ints,
    Rows,
    Words,
    allocating_callee,
    allocating_kernel,
    callee,
    inline,
    kernel,
    wide,
)
from bottomk_kernels.sketching.selection import select

NO_LIMIT = np.uint64(2**64 - 1)
# `limit` is the largest hash that may enter; the buffer is arena[offset : offset + slots].
BUFFER = np.dtype([("limit", "u8"), ("offset", "i8"), ("slots", "i4"), ("held", "i4")])
# `fresh` counts the entries written to the caller's log of newly held hashes.
POOL = np.dtype([(name, "i8") for name in ("k", "halving", "used", "needed", "fresh")])

LOAD_EIGHTHS = 5
_FIRST_SLOTS = 8
_LOOK_AHEAD = 16


@inline
def _capacity(pool: Rows) -> int:
    return int(pool.k + 1 if pool.halving else 2 * pool.k)


@inline
def _room(slots: int) -> int:
    return slots * LOAD_EIGHTHS >> 3


@inline
def _slot_of(arena: Words, offset: int, slots: int, hashed: np.uint64) -> np.uint64:
    """Where the hash is, or else the empty slot that it belongs in."""
    mask = np.uint64(slots - 1)
    slot = hashed & mask
    while True:
        held = arena[np.uint64(offset) + slot]
        if min(held, held ^ hashed) == 0:
            return np.uint64(offset) + slot
        slot = (slot + np.uint64(1)) & mask


@inline
def _slot_of_random(arena: Words, offset: int, slots: int, hashed: np.uint64) -> np.uint64:
    """The same, mostly with no branch to mispredict. It would stall on slots just written."""
    home = offset + np.int64(hashed & np.uint64(slots - 1))
    if home + 4 <= offset + slots:
        stops = among(arena, home, 4, hashed) | among(arena, home, 4, np.uint64(0))
        if stops:
            return np.uint64(home + trailing_zeros(stops))
    return _slot_of(arena, offset, slots, hashed)


@inline
def copy_held(arena: Words, buffer: Rows, limit: np.uint64, out: Words, at: int) -> int:
    """Append the hashes up to `limit` at out[at]. `out` needs one word to spare."""
    for slot in range(buffer.offset, buffer.offset + buffer.slots):
        hashed = arena[np.uint64(slot)]
        out[np.uint64(at)] = hashed
        at += int(hashed - np.uint64(1) < limit)
    return at


@inline
def _keep_under(hashes: Words, size: int, limit: np.uint64) -> int:
    kept = 0
    for at in range(size):
        hashed = hashes[at]
        hashes[np.uint64(kept)] = hashed
        kept += int(hashed <= limit)
    return kept


@allocating_callee
def _cut(hashes: Words, limit: np.uint64, pool: Rows) -> tuple[int, np.uint64]:
    """Move the sample of at least k hashes to their front, and return its size and limit."""
    held = hashes.size
    if not pool.halving:
        limit = select(hashes, pool.k - 1)
        return _keep_under(hashes, held, limit), limit
    while held > pool.k:
        limit >>= np.uint64(1)
        held = _keep_under(hashes, held, limit)
    return held, limit


@allocating_callee
def _rebuild(arena: Words, buffer: Rows, pool: Rows, offset: int, slots: int, trim: Any) -> None:
    hashes = np.empty(buffer.held + 1, np.uint64)
    held = copy_held(arena, buffer, buffer.limit, hashes, wide(0))
    if trim:
        held, buffer.limit = _cut(hashes[:held], buffer.limit, pool)
    clear(arena, offset, slots)
    for at in range(held):
        arena[_slot_of(arena, offset, slots, hashes[at])] = hashes[at]
    buffer.offset, buffer.slots, buffer.held = offset, slots, held


@callee
def _make_room(arena: Words, buffer: Rows, pool: Rows) -> bool:
    full = buffer.held >= _capacity(pool)
    offset, slots = buffer.offset, wide(buffer.slots)
    if not full:
        is_last = offset + slots == pool.used
        offset = offset if is_last else pool.used
        slots = max(2 * slots, _FIRST_SLOTS)
        if offset + slots > arena.size:
            pool.needed = offset + slots
            return False
        pool.used = offset + slots
    _rebuild(arena, buffer, pool, offset, slots, full)
    return True


@inline
def insert(arena: Words, buffers: Rows, pool: Rows, index: int, hashes: Words, log: Words) -> bool:
    """Add hashes to one buffer, and log (index, hash) for the new ones unless `log` is empty."""
    buffer = buffers[index]
    at = 0
    while at < hashes.size:
        limit, offset, slots, held = buffer.limit, buffer.offset, buffer.slots, buffer.held
        room, fresh = min(_room(slots), _capacity(pool)), pool.fresh
        while at < hashes.size and held < room:
            if at + _LOOK_AHEAD < hashes.size:
                coming = hashes[np.uint64(at + _LOOK_AHEAD)]
                prefetch(arena, offset + np.int64(coming & np.uint64(slots - 1)))
            hashed = hashes[np.uint64(at)]
            at += 1
            if hashed > limit:
                continue
            slot = _slot_of_random(arena, offset, slots, hashed)
            is_new = int(arena[slot] == 0)
            arena[slot] = hashed
            held += is_new
            if log.size:
                log[fresh, 0], log[fresh, 1] = index, hashed
                fresh += is_new
        buffer.held, pool.fresh = held, fresh
        if at < hashes.size and not _make_room(arena, buffer, pool):
            return False
    return True


@kernel
def add_hashes(
    arena: Words,
    buffers: Rows,
    pools: Rows,
    log: Words,
    indexes: Ints,
    ends: Ints,
    hashes: Words,
    start: int,
) -> int:
    """Add run i of the hashes, which ends at ends[i], to buffer indexes[i].

    Begins at hashes[start], and returns where to begin next time.
    """
    for run in range(indexes.size):
        # With many short runs, the time goes on fetching each one's buffer and then its slot.
        if run + 2 * _LOOK_AHEAD < indexes.size and ends[run + _LOOK_AHEAD] < hashes.size:
            prefetch(buffers, indexes[run + 2 * _LOOK_AHEAD])
            coming, hashed = (
                buffers[indexes[run + _LOOK_AHEAD + 1]],
                hashes[ends[run + _LOOK_AHEAD]],
            )
            prefetch(arena, coming.offset + np.int64(hashed & np.uint64(coming.slots - 1)))
        if ends[run] > start:
            if not insert(arena, buffers, pools[0], indexes[run], hashes[start : ends[run]], log):
                return start
            start = ends[run]
    return start


@inline
def _is_untrimmed(arena: Words, buffer: Rows, pool: Rows) -> bool:
    """Whether its sample differs from it. A full bottom-k sample's limit is its largest hash."""
    if buffer.held != pool.k or pool.halving:
        return bool(buffer.held > pool.k)
    return bool(arena[_slot_of(arena, buffer.offset, wide(buffer.slots), buffer.limit)] == 0)


@callee
def trim_one(arena: Words, buffer: Rows, pool: Rows) -> None:
    """Cut a buffer down to its sample."""
    if _is_untrimmed(arena, buffer, pool):
        _rebuild(arena, buffer, pool, buffer.offset, wide(buffer.slots), np.True_)


@kernel
def trim(arena: Words, buffers: Rows, pools: Rows, indexes: Ints) -> None:
    for index in indexes:
        trim_one(arena, buffers[index], pools[0])


@allocating_kernel
def summarise(
    arena: Words, buffers: Rows, pools: Rows, indexes: Ints, sizes: Ints, limits: Words
) -> None:
    """The size and the limit that each buffer would have once trimmed."""
    for at in range(indexes.size):
        buffer = buffers[indexes[at]]
        sizes[at], limits[at] = buffer.held, buffer.limit
        if _is_untrimmed(arena, buffer, pools[0]):
            hashes = np.empty(buffer.held + 1, np.uint64)
            held = copy_held(arena, buffer, buffer.limit, hashes, wide(0))
            sizes[at], limits[at] = _cut(hashes[:held], buffer.limit, pools[0])


@kernel
def lower_limits(arena: Words, buffers: Rows, pools: Rows, indexes: Ints, limits: Words) -> None:
    for at in range(indexes.size):
        buffer = buffers[indexes[at]]
        if limits[at] < buffer.limit:
            buffer.limit = limits[at]
            _rebuild(arena, buffer, pools[0], buffer.offset, wide(buffer.slots), np.False_)


@kernel
def export(
    arena: Words, buffers: Rows, indexes: Ints, bounds: Words, sizes: Ints, out: Words
) -> int:
    """Each buffer's hashes up to its bound, one buffer after another, and how many those are.

    `out` needs one word to spare.
    """
    end = wide(0)
    for at in range(indexes.size):
        start, end = end, copy_held(arena, buffers[indexes[at]], bounds[at], out, end)
        sizes[at] = end - start
    return end


@kernel
def gather(words: Words, starts: Ints, sizes: Ints, out: Words) -> None:
    """Runs of the words, one after another."""
    end = 0
    for run in range(starts.size):
        start = starts[run]
        for at in range(sizes[run]):
            out[np.uint64(end + at)] = words[np.uint64(start + at)]
        end += sizes[run]
