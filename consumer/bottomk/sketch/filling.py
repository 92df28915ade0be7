"""Adds the keys of one `Sketch.update` to a pool with a single sketch, on one thread or several.

While many keys pass the sketch's limit, each thread fills a sketch of its own. Once few do, it
merges that, and then only hashes and filters, taking turns to add what is left. A union is the same
however the batches were shared out.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from itertools import chain
from threading import Event, Lock
from typing import Any

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.batches import open_keys
from bottomk.sketch.keys.values import Batch
from bottomk.sketch.pool import ONLY, Pool, hashes_under
from bottomk.sketch.shape import NO_LIMIT, Sample
from bottomk_kernels.core.jit import Words

# A thread's own sketch is worth filling and merging only with so many keys, and so many times k.
_THREAD_KEYS, _THREAD_KS = 1 << 20, 16
# Threads take turns once fewer than 1 / (_RARITY * threads) of the hashes pass the limit.
_RARITY = 8
# They look at the limit again after at most so many keys.
_MAX_RUN = 1 << 21
# A new sketch guesses its limit for at most so many keys, and so many times k.
_FIRST_KEYS, _FIRST_KS = 1 << 21, 32
_MARGINS, _MAX_SHARE = (1.0, 1.1), 0.5

# The runs of keys that each thread has yet to add.
_Streams = list[Iterator[Words]]


def unite(pool: Pool, sample: Sample) -> None:
    pool.lower_limits(ONLY, np.array([sample.limit], np.uint64))
    pool.add_hashes(ONLY, np.array([sample.hashes.size]), sample.hashes)


def fill(pool: Pool, hasher: Hasher, keys: Any, max_threads: int) -> None:
    rows, batches_of = open_keys(keys, hasher)
    threads = min(rows // max(_THREAD_KEYS, _THREAD_KS * pool.shape.k), max_threads)
    if threads < 2:
        (runs,) = _begin(pool, hasher, [(batch() for batch in batches_of(None))], rows, map)
        for run in runs:
            pool.add_keys(hasher, ONLY, np.array([run.size]), run)
    else:
        parts = threads * math.ceil(rows / threads / _MAX_RUN)
        _fill_together(pool, hasher, batches_of(math.ceil(rows / parts)), rows, threads)


def _fill_together(
    pool: Pool, hasher: Hasher, batches: Iterator[Batch], rows: int, threads: int
) -> None:
    taking, adding, stopping = Lock(), Lock(), Event()

    def take() -> Batch | None:
        with taking:
            return None if stopping.is_set() else next(batches, None)

    def add(runs: Iterator[Words]) -> None:
        own = Pool(pool.shape)
        # Other threads may be lowering that limit, so at worst it lets too many through.
        own.extend_to(1, _limit(pool))
        while _limit(own) > NO_LIMIT // (_RARITY * threads):
            if (keys := next(runs, None)) is None:
                break
            own.add_keys(hasher, ONLY, np.array([keys.size]), keys)
        # Sorted, since hashes in the order of one buffer's slots would pile up in another's.
        sample = own.sample(0)
        with adding:
            unite(pool, sample)
        for keys in runs:
            hashes = hashes_under(hasher, keys, min(sample.limit, _limit(pool)))
            with adding:
                pool.add_hashes(ONLY, np.array([hashes.size]), hashes)

    with ThreadPoolExecutor(threads, "bottomk-update") as executor:
        try:
            streams: _Streams = [(batch() for batch in iter(take, None)) for _ in range(threads)]
            streams = _begin(pool, hasher, streams, rows, executor.map)
            for done in as_completed([executor.submit(add, runs) for runs in streams]):
                done.result()
        finally:
            stopping.set()


def _limit(pool: Pool) -> int:
    return int(pool.marks(ONLY)["limit"][0])


def _begin(
    pool: Pool, hasher: Hasher, streams: _Streams, rows: int, each: Callable[..., Iterator[Any]]
) -> _Streams:
    """Tries to fill a new sketch from the first keys of `each` stream, and returns what is left."""
    size = min(rows, _FIRST_KEYS, _FIRST_KS * pool.shape.k)
    if _MAX_SHARE * size <= pool.shape.k or pool.marks(ONLY).item() != (0, NO_LIMIT):
        return streams
    heads = list(each(partial(_first_keys, size=size // len(streams)), streams))
    if _fills_by_guess(pool, hasher, [first for first, _ in heads]):
        heads = [(rest,) for _, rest in heads]
    return [chain(head, runs) for head, runs in zip(heads, streams, strict=True)]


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


def _fills_by_guess(pool: Pool, hasher: Hasher, runs: list[Words]) -> bool:
    """Most hashes that enter a new sketch soon leave it. Under a guessed limit they never enter.

    The first guess takes all keys to be distinct, and the second goes by what the first found.
    """
    wanted = pool.shape.k + 4 * math.sqrt(pool.shape.k)
    share, found = 1.0, sum(keys.size for keys in runs)
    for margin in _MARGINS:
        share *= margin * wanted / max(found, 1)
        if pool.shape.kind == "threshold":
            share = 2 ** math.ceil(math.log2(share))
        if share > _MAX_SHARE:
            break
        if pool.fill_under(hasher, runs, int(share * 2**64) - 1):
            return True
        found = pool.marks(ONLY)["held"].item()
    return False
