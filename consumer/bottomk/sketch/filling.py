"""Adds the keys of one `Sketch.update` to a pool with a single sketch, on one thread or several.

Each further thread fills a sketch of its own. The union of those is the same however the batches
were shared out.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Lock
from typing import Any

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.batches import open_keys
from bottomk.sketch.keys.values import Batch
from bottomk.sketch.pool import ONLY, Pool
from bottomk.sketch.shape import NO_LIMIT, Sample
from bottomk.threads import usable_cores
from bottomk_kernels.core.jit import Words

# A thread's own sketch is worth filling and merging only with so many keys, and so many times k.
_THREAD_KEYS, _THREAD_KS = 1 << 20, 16
# A new sketch guesses its limit for at most so many keys, and so many times k.
_FIRST_KEYS, _FIRST_KS = 1 << 21, 32
_MARGINS, _MAX_SHARE = (1.0, 1.1), 0.5


def unite(pool: Pool, sample: Sample) -> None:
    """Here the hashes may come in any order."""
    pool.lower_limits(ONLY, np.array([sample.limit], np.uint64))
    pool.add_hashes(ONLY, np.array([sample.hashes.size]), sample.hashes)


def fill(pool: Pool, hasher: Hasher, keys: Any, max_threads: int | None) -> None:
    rows, batches_of = open_keys(keys, hasher)
    threads = rows // max(_THREAD_KEYS, _THREAD_KS * pool.shape.k)
    if threads < 2 or (threads := min(threads, max_threads or usable_cores())) == 1:
        _add(pool, hasher, batches_of(None), rows)
        return
    share, limit = -(-rows // threads), pool.marks(ONLY)["limit"]
    batches, lock, stopping = batches_of(share), Lock(), Event()

    def take() -> Batch | None:
        with lock:
            return None if stopping.is_set() else next(batches, None)

    def own_sample() -> Sample:
        own = Pool(pool.shape)
        own.extend_to(1, limit)
        try:
            _add(own, hasher, iter(take, None), share)
        finally:
            stopping.set()
        _, limits, hashes = own.export(ONLY)
        return Sample(hashes, int(limits[0]))

    with ThreadPoolExecutor(threads - 1, "bottomk-update") as executor:
        try:
            others = [executor.submit(own_sample) for _ in range(threads - 1)]
            _add(pool, hasher, iter(take, None), share)
        finally:
            stopping.set()
        # The others are cutting theirs down meanwhile, and fewer of their hashes will enter.
        pool.trim(ONLY)
        for other in others:
            unite(pool, other.result())


def _add(pool: Pool, hasher: Hasher, batches: Iterator[Batch], rows: int) -> None:
    runs, k = (batch() for batch in batches), pool.shape.k
    size = min(rows, _FIRST_KEYS, _FIRST_KS * k)
    if _MAX_SHARE * size > k and pool.marks(ONLY).item() == (0, NO_LIMIT):
        first, rest = _first_keys(runs, size)
        if not _fills_by_guess(pool, hasher, first):
            pool.add_keys(hasher, ONLY, np.array([first.size]), first)
        pool.add_keys(hasher, ONLY, np.array([rest.size]), rest)
    for keys in runs:
        pool.add_keys(hasher, ONLY, np.array([keys.size]), keys)


def _first_keys(runs: Iterator[Words], size: int) -> tuple[Words, Words]:
    """Up to so many keys, and what is left of the last run that they came from."""
    first, taken = np.empty(size, np.uint64), 0
    for keys in runs:
        if not taken and keys.size >= size:
            return keys[:size], keys[size:]
        first[taken : taken + keys.size] = keys[: size - taken]
        if taken + keys.size >= size:
            return first, keys[size - taken :]
        taken += keys.size
    return first[:taken], first[:0]


def _fills_by_guess(pool: Pool, hasher: Hasher, keys: Words) -> bool:
    """Most hashes that enter a new sketch soon leave it. Under a guessed limit they never enter.

    The first guess takes all keys to be distinct, and the second goes by what the first found.
    """
    wanted, share, found = pool.shape.k + 4 * math.sqrt(pool.shape.k), 1.0, keys.size
    for margin in _MARGINS:
        share *= margin * wanted / max(found, 1)
        if pool.shape.kind == "threshold":
            share = 2 ** math.ceil(math.log2(share))
        if share > _MAX_SHARE:
            break
        if pool.fill_under(hasher, keys, int(share * 2**64) - 1):
            return True
        found = pool.marks(ONLY)["held"].item()
    return False
