"""From keys to buffers: a pipeline of filters over blocks that stay in the first-level cache.

    top-byte filter (vector path) -> cache of recent keys -> full hash -> buffer

The first two only drop keys that cannot change the buffer, so each runs only where it pays.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import among, clear, prefetch, trailing_zeros
from bottomk_kernels.core.jit import Ints, Rows, Words, callee, inline, kernel
from bottomk_kernels.core.target import HAS_VBMI
from bottomk_kernels.sketching.buffers import insert, trim_one
from bottomk_kernels.sketching.tabulation import MULTIPLIER, hash_under
from bottomk_kernels.sketching.top_byte import WIDTH, keep_candidates

_STEP = 2048
BLOCK = _STEP + 512
# Above this limit the top byte rejects too few keys to pay for itself.
_FILTER_LIMIT = np.uint64((0xA0 if HAS_VBMI else 0x90) << 56)
_CACHE_BITS, _CACHE_WAYS = 13, 8
CACHE_WORDS = _CACHE_WAYS << _CACHE_BITS
# Clearing and warming the cache is worth it only on a long run, of which many keys pass the filter.
CACHE_MIN_RUN = 1 << 18
_PASSES_BEFORE_TRIM = 3
_TRIAL_KEYS, _REST_KEYS = 1 << 16, 1 << 21


@inline
def _cache_line(key: np.uint64, multiplier: np.uint64) -> np.int64:
    return np.int64((key * multiplier) >> np.uint64(64 - _CACHE_BITS)) * _CACHE_WAYS


@callee
def _drop_recent(cache: Words, multiplier: np.uint64, keys: Words, out: Words) -> int:
    """Copy to `out` the keys that the cache lacks, then cache them. `out` may be `keys`."""
    kept = 0
    # A bit for each key, so that no lookup waits for the one before.
    for first in range(0, keys.size, WIDTH):
        missing = np.uint64(0)
        for ahead in range(512, 512 + WIDTH, 8):
            prefetch(keys, first + ahead)
        for at in range(min(first + WIDTH, keys.size) - 1, first - 1, -1):
            key = keys[np.uint64(at)]
            is_missing = not among(cache, _cache_line(key, multiplier), _CACHE_WAYS, key)
            missing += missing + np.uint64(is_missing)
        while missing:
            out[np.uint64(kept)] = keys[np.uint64(first + trailing_zeros(missing))]
            kept += 1
            missing &= missing - np.uint64(1)
    for at in range(kept):
        line = np.uint64(_cache_line(out[at], multiplier))
        for way in range(_CACHE_WAYS - 1, 0, -1):
            cache[line + np.uint64(way)] = cache[line + np.uint64(way - 1)]
        cache[line] = out[at]
    return kept


@kernel
def add_keys(
    arena: Words,
    buffers: Rows,
    pools: Rows,
    log: Words,
    indexes: Ints,
    ends: Ints,
    keys: Words,
    start: int,
    tables: Words,
    block: Words,
    cache: Words,
    vector: bool,
) -> int:
    """Like `add_hashes`, for keys. `block` and `cache` are work space."""
    multiplier = tables[MULTIPLIER]
    for run in range(indexes.size):
        index, end = indexes[run], ends[run]
        passing = (end - start >> 8) * np.int64(buffers[index].limit >> np.uint64(56))
        caching = end - start >= CACHE_MIN_RUN and (passing >= _TRIAL_KEYS or not vector)
        if caching:
            # An empty line holds a key that belongs in another: 0 belongs in the first line,
            # and 2^63 times an odd number does not.
            clear(cache, 0, cache.size)
            for way in range(_CACHE_WAYS):
                cache[way] = np.uint64(1 << 63)
        tried = missed = resting = passed = 0
        while start < end:
            stop = min(start + _STEP, end)
            limit, left = buffers[index].limit, keys[start:stop]
            if vector and limit < _FILTER_LIMIT and left.size >= WIDTH:
                # The later steps cost less for each key when they have many.
                stop, kept = start, 0
                while stop < end and kept <= BLOCK - _STEP:
                    left = keys[stop : min(stop + _STEP, end)]
                    kept += keep_candidates(tables, left, limit, block[kept:])
                    stop += left.size
                left = block[:kept]
            if resting > 0:
                resting -= left.size
            elif caching:
                tried += left.size
                left = block[: _drop_recent(cache, multiplier, left, block)]
                missed += left.size
                if tried >= _TRIAL_KEYS:
                    resting = _REST_KEYS if 2 * missed > tried else 0
                    tried = missed = 0
            hashes = block[: hash_under(tables, left, limit, block)]
            if not insert(arena, buffers, pools[0], index, hashes, log):
                return start
            # Repeating keys can leave the buffer short of full for good, with its limit too high.
            passed = passed + hashes.size if buffers[index].limit == limit else 0
            if passed > _PASSES_BEFORE_TRIM * pools[0].k:
                trim_one(arena, buffers[index], pools[0])
                passed = 0
            start = stop
    return start
