"""Two ways to keep the k smallest distinct hashes, behind the same filter. Each gives h(k)."""

import numba
import numpy as np

from bottomk.sketch.pool import Pool, full_buffer_bytes
from bottomk.sketch.shape import Shape
from bottomk_kernels.core.intrinsics import prefetch
from bottomk_kernels.core.jit import Ints, Rows, Words, inline
from bottomk_kernels.sketching.buffers import LOAD_EIGHTHS, NO_LIMIT, _slot_of, insert
from bottomk_kernels.sketching.ingest import BLOCK

from .hashes import ONLY, keeping_under

_LOOK_AHEAD = 16


@inline
def _unchanged(_words: Words, hashed: np.uint64) -> np.uint64:
    return hashed


_keep = keeping_under(_unchanged)


@numba.njit(_nrt=False)
def _fill_buffer(
    arena: Words,
    buffers: Rows,
    pools: Rows,
    log: Words,
    _indexes: Ints,
    _ends: Ints,
    hashes: Words,
    start: int,
    block: Words,
) -> int:
    for at in range(start, hashes.size, BLOCK):
        kept = _keep(block, hashes[at : at + BLOCK], buffers[0].limit, block)
        if not insert(arena, buffers, pools[0], 0, block[:kept], log):
            return at
    return hashes.size


def by_buffer(k: int, hashes: Words) -> int:
    pool = Pool(Shape("bottom-k", k))
    pool.extend_to(1)
    pool._add(_fill_buffer, ONLY, ONLY, hashes, False, np.empty(BLOCK, np.uint64))
    return int(pool.summarise(ONLY)[1][0])


@inline
def _sink(heap: Words, k: int, at: int, hashed: np.uint64) -> None:
    """Put a hash at or under heap[at]. The root is heap[1], and heap[k + 1] is 0."""
    while 2 * at <= k:
        prefetch(heap, 8 * at)
        left = np.uint64(2 * at)
        child = left + np.uint64(heap[left + np.uint64(1)] > heap[left])
        if heap[child] < hashed:
            break
        heap[np.uint64(at)] = heap[child]
        at = np.int64(child)
    heap[np.uint64(at)] = hashed


@numba.njit(_nrt=False)
def _fill_heap(heap: Words, seen: Words, hashes: Words, block: Words) -> np.uint64:
    """A heap cannot find a duplicate, so a set does. Evicted hashes leave it only when it fills."""
    k, mask = heap.size - 2, np.uint64(seen.size - 1)
    size, in_set, limit = 0, 0, NO_LIMIT
    for start in range(0, hashes.size, BLOCK):
        kept = _keep(block, hashes[start : start + BLOCK], limit, block)
        for at in range(kept):
            if at + _LOOK_AHEAD < kept:
                prefetch(seen, np.int64(block[at + _LOOK_AHEAD] & mask))
            hashed = block[at]
            slot = _slot_of(seen, 0, seen.size, hashed)
            if hashed > limit or seen[slot]:
                continue
            seen[slot] = hashed
            in_set += 1
            if size == k:
                _sink(heap, k, 1, hashed)
            else:
                size += 1
                heap[size] = hashed
                if size < k:
                    continue
                for parent in range(k // 2, 0, -1):
                    _sink(heap, k, parent, heap[parent])
            limit = heap[1]
            if in_set >= seen.size * LOAD_EIGHTHS // 8:
                seen[:], in_set = 0, k
                for held in heap[1 : k + 1]:
                    seen[_slot_of(seen, 0, seen.size, held)] = held
    return limit


def by_heap(k: int, hashes: Words) -> int:
    seen = np.zeros(full_buffer_bytes(Shape("bottom-k", k)) // 8, np.uint64)
    return int(_fill_heap(np.zeros(k + 2, np.uint64), seen, hashes, np.empty(BLOCK, np.uint64)))
