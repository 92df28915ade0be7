"""Many sketches of one shape in memory, numbered from 0. Each is a hash set in one shared array."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.shape import NO_LIMIT, Sample, Shape
from bottomk_kernels.core.jit import Ints, Rows, Words, aligned_words, frozen
from bottomk_kernels.core.target import HAS_VECTOR
from bottomk_kernels.sketching import buffers, ingest, sweep, tabulation, top_byte

# Runs this short gain nothing from the filters, and much from knowing their hashes ahead.
_SHORT_RUN = 8
ONLY = frozen(np.zeros(1, np.int64))
_NO_LOG = np.empty((0, 2), np.uint64)


def grown(array: NDArray[Any], size: int, factor: int = 2) -> NDArray[Any]:
    """The array with room for `size` rows. New rows are zero, and take no memory until used."""
    if size <= len(array):
        return array
    larger = np.zeros((max(size, factor * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def gathered(hashes: Words, starts: Ints, sizes: Ints) -> Words:
    """Some runs of the hashes, one after another."""
    runs = np.empty(int(sizes.sum()), np.uint64)
    buffers.gather(frozen(hashes), frozen(np.ascontiguousarray(starts)), frozen(sizes), runs)
    return runs


def hashes_under(hasher: Hasher, keys: Words, limit: int) -> Words:
    """The keys' hashes that are at most `limit`, for a limit that few pass."""
    out, bound = np.empty(keys.size, np.uint64), np.uint64(limit)
    if HAS_VECTOR:
        keys = out[: top_byte.keep_candidates(hasher.tables, frozen(keys), bound, out)]
    return out[: tabulation.hash_under(hasher.tables, frozen(keys), bound, out)]


def _header(shape: Shape) -> Rows:
    return np.array([(shape.k, shape.kind == "threshold", 0, 0, 0)], buffers.POOL)


def full_buffer_bytes(shape: Shape) -> int:
    hashes = shape.k + 1 if shape.kind == "threshold" else 2 * shape.k
    return 8 << (math.ceil(hashes * 8 / buffers.LOAD_EIGHTHS) - 1).bit_length()


class Samples(NamedTuple):
    """The samples of some sketches: sketch i has the next sizes[i] hashes, in no order."""

    sizes: Ints
    limits: Words
    hashes: Words


class Pool:
    """Methods that add take runs: values[ends[i - 1] : ends[i]] go to sketch indexes[i].

    With `log`, they return a row (index, hash) for each hash that was new to its sketch.
    """

    def __init__(self, shape: Shape, vector: bool = HAS_VECTOR) -> None:
        self.shape = shape
        self.size = 0
        self._vector = vector
        self._arena: Words = np.zeros(0, np.uint64)
        self._buffers = np.zeros(0, buffers.BUFFER)
        self._header = _header(shape)

    @property
    def nbytes(self) -> int:
        return 8 * int(self._header["used"][0]) + self.size * self._buffers.itemsize

    def extend_to(self, size: int, limits: Words | int = NO_LIMIT) -> None:
        """Add empty sketches. `limits` are those that other parts of their sets have reached."""
        self._buffers = grown(self._buffers, size)
        self._buffers["limit"][self.size : size] = limits
        self.size = size

    def keeping(self, indexes: Ints) -> "Pool":
        """A pool of only these sketches, numbered in their order."""
        pool, kept = Pool(self.shape, self._vector), self._buffers[indexes]
        slots = kept["slots"].astype(np.int64)
        pool._arena = gathered(self._arena, kept["offset"], slots)
        kept["offset"] = np.cumsum(slots) - slots
        pool._buffers, pool.size, pool._header["used"] = kept, indexes.size, pool._arena.size
        return pool

    def add_keys(
        self, hasher: Hasher, indexes: Ints, ends: Ints, keys: Words, log: bool = False
    ) -> Words:
        if keys.size < _SHORT_RUN * indexes.size:
            hashes = np.empty(keys.size, np.uint64)
            tabulation.hash_under(hasher.tables, frozen(keys), buffers.NO_LIMIT, hashes)
            return self.add_hashes(indexes, ends, hashes, log)
        block = np.empty(ingest.BLOCK, np.uint64)
        cache = aligned_words(ingest.CACHE_WORDS) if keys.size >= ingest.CACHE_MIN_RUN else block
        work = (hasher.tables, block, cache, self._vector)
        return self._add(ingest.add_keys, indexes, ends, keys, log, *work)

    def fill_under(self, hasher: Hasher, runs: list[Words], guess: int) -> bool:
        """Adds the hashes up to `guess` to an only sketch that has no limit yet.

        Returns whether they were more than k, so that the others do not matter. If not, it is left
        with no limit.
        """
        buffer = self._buffers[0]
        try:
            buffer["limit"] = guess
            for keys in runs:
                self.add_keys(hasher, ONLY, np.array([keys.size]), keys)
        finally:
            if not (is_full := buffer["held"] > self.shape.k or buffer["limit"] < guess):
                buffer["limit"] = NO_LIMIT
        return bool(is_full)

    def add_hashes(self, indexes: Ints, ends: Ints, hashes: Words, log: bool = False) -> Words:
        return self._add(buffers.add_hashes, indexes, ends, hashes, log)

    def _add(
        self,
        kernel: Callable[..., int],
        indexes: Ints,
        ends: Ints,
        values: Words,
        log: bool,
        *work: object,
    ) -> Words:
        entries = np.empty((values.size + 1, 2), np.uint64) if log else _NO_LOG
        self._header["fresh"] = 0
        runs = (entries, frozen(indexes), frozen(ends), frozen(values))
        done = 0
        while done < values.size:
            # Copying into fresh pages is the main cost of many growing sketches, so it is rare.
            self._arena = grown(self._arena, int(self._header["needed"][0]), factor=4)
            done = kernel(self._arena, self._buffers, self._header, *runs, done, *work)
        fresh: Words = entries[: self._header["fresh"][0]]
        # A view would keep all the room that was not needed.
        return fresh if 8 * len(fresh) > 7 * len(entries) else fresh.copy()

    def lower_limits(self, indexes: Ints, limits: Words) -> None:
        """Tell threshold sketches of a limit that another part of their set has reached."""
        if self.shape.kind == "threshold":
            arguments = frozen(indexes), frozen(limits)
            buffers.lower_limits(self._arena, self._buffers, self._header, *arguments)

    def marks(self, indexes: NDArray[Any]) -> Rows:
        """How many hashes each sketch holds untrimmed, and their limit. Adding changes either."""
        return self._buffers.take(indexes)[["held", "limit"]]

    def trim(self, indexes: Ints) -> None:
        """Drop the hashes that these sketches hold beyond their samples."""
        buffers.trim(self._arena, self._buffers, self._header, frozen(indexes))

    def summarise(self, indexes: Ints) -> tuple[Ints, Words]:
        """The size and the limit of each sketch's sample."""
        sizes, limits = np.empty(indexes.size, np.int64), np.empty(indexes.size, np.uint64)
        buffers.summarise(self._arena, self._buffers, self._header, frozen(indexes), sizes, limits)
        return sizes, limits

    def export(self, indexes: Ints, bound: int = NO_LIMIT) -> Samples:
        """The sketches' samples, without the hashes above `bound`."""
        sizes, limits = self.summarise(indexes)
        hashes, bounds = np.empty(int(sizes.sum()) + 1, np.uint64), np.minimum(limits, bound)
        size = buffers.export(self._arena, self._buffers, frozen(indexes), bounds, sizes, hashes)
        return Samples(sizes, limits, hashes[:size])

    def sample(self, index: int) -> Sample:
        _, limits, hashes = self.export(np.array([index]))
        hashes.sort()
        return Sample(hashes, int(limits[0]))


def summarise_windows(
    shape: Shape, samples: Samples, firsts: Ints, lasts: Ints, runs: Ints
) -> tuple[Ints, Words]:
    """The sample sizes and limits of the unions that runs of hopping windows are; see `sweep`."""
    windows = int((runs[:, 3] - runs[:, 2] + 1).sum())
    sizes, limits = np.zeros(windows, np.int64), np.full(windows, buffers.NO_LIMIT)
    cells = np.empty(samples.sizes.size, buffers.BUFFER)
    cells["limit"], cells["offset"] = samples.limits, np.cumsum(samples.sizes) - samples.sizes
    cells["slots"] = cells["held"] = samples.sizes
    sweep.sweep(samples.hashes, cells, _header(shape), firsts, lasts, runs, sizes, limits)
    return sizes, limits
