"""Adds the keys of one `Sketch.update` to a pool with a single sketch, on one thread or several.

While many keys pass the sketch's limit, each further thread fills a sketch of its own. Once few do,
it merges that, and then only hashes and filters, taking turns to add what is left. A union is the
same however the batches were shared out.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from threading import Event, Lock
from typing import Any

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.batches import open_keys
from bottomk.sketch.keys.values import Batch
from bottomk.sketch.pool import ONLY, Pool, hashes_under
from bottomk.sketch.shape import NO_LIMIT, Sample
from bottomk.threads import usable_cores
from bottomk_kernels.core.jit import Words

# A thread's own sketch is worth filling and merging only with so many keys, and so many times k.
_THREAD_KEYS, _THREAD_KS = 1 << 20, 16
# Threads take turns once fewer than 1 / (_RARITY * threads) of the hashes pass the limit.
_RARITY = 8
# They look at the limit again after at most so many keys.
_MAX_RUN = 1 << 22
# A new sketch guesses its limit for at most so many keys, and so many times k.
_FIRST_KEYS, _FIRST_KS = 1 << 21, 32
_MARGINS, _MAX_SHARE = (1.0, 1.1), 0.5


def unite(pool: Pool, sample: Sample) -> None:
    pool.lower_limits(ONLY, np.array([sample.limit], np.uint64))
    pool.add_hashes(ONLY, np.array([sample.hashes.size]), sample.hashes)


def fill(pool: Pool, hasher: Hasher, keys: Any, max_threads: int | None) -> None:
    rows, batches_of = open_keys(keys, hasher)
    threads = rows // max(_THREAD_KEYS, _THREAD_KS * pool.shape.k)
    if threads < 2 or (threads := min(threads, int(max_threads or usable_cores()))) == 1:
        _add_above(0, pool, hasher, (batch() for batch in batches_of(None)), rows)
    else:
        share = math.ceil(rows / threads)
        run = math.ceil(share / math.ceil(share / _MAX_RUN))
        _fill_together(pool, hasher, batches_of(run), threads, share)


def _fill_together(
    pool: Pool, hasher: Hasher, batches: Iterator[Batch], threads: int, share: int
) -> None:
    first_limit, low_limit = _limit(pool), NO_LIMIT // (_RARITY * threads)
    taking, adding, stopping = Lock(), Lock(), Event()

    def take() -> Batch | None:
        with taking:
            return None if stopping.is_set() else next(batches, None)

    def add_alone(own: Pool) -> Iterator[Words]:
        return _add_above(low_limit, own, hasher, (batch() for batch in iter(take, None)), share)

    def add_in_turns(runs: Iterator[Words]) -> None:
        for keys in runs:
            # The limit may be falling meanwhile, which only lets more through.
            hashes = hashes_under(hasher, keys, _limit(pool))
            with adding:
                pool.add_hashes(ONLY, np.array([hashes.size]), hashes)

    def assist() -> None:
        try:
            own = Pool(pool.shape)
            own.extend_to(1, first_limit)
            runs = add_alone(own)
            # Sorted, since hashes in the order of one buffer's slots would pile up in another's.
            sample = own.sample(0)
            with adding:
                unite(pool, sample)
            add_in_turns(runs)
        finally:
            stopping.set()

    with ThreadPoolExecutor(threads - 1, "bottomk-update") as executor:
        try:
            with adding:
                others = [executor.submit(assist) for _ in range(threads - 1)]
                runs = add_alone(pool)
            add_in_turns(runs)
        finally:
            stopping.set()
    for other in others:
        other.result()


def _limit(pool: Pool) -> int:
    return int(pool.marks(ONLY)["limit"][0])


def _add_above(
    low_limit: int, pool: Pool, hasher: Hasher, runs: Iterator[Words], rows: int
) -> Iterator[Words]:
    """Adds runs until the sketch's limit is below `low_limit`, and returns the rest."""
    k = pool.shape.k
    size = min(rows, _FIRST_KEYS, _FIRST_KS * k)
    if _MAX_SHARE * size > k and pool.marks(ONLY).item() == (0, NO_LIMIT):
        first, rest = _first_keys(runs, size)
        if not _fills_by_guess(pool, hasher, first):
            pool.add_keys(hasher, ONLY, np.array([first.size]), first)
        runs = chain([rest], runs)
    while not (low_limit and _limit(pool) < low_limit) and (keys := next(runs, None)) is not None:
        pool.add_keys(hasher, ONLY, np.array([keys.size]), keys)
    return runs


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
