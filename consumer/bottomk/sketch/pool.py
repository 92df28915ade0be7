"""Pooled storage for any number of sketches of one shape, addressed by index."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.shape import Sample, Shape
from bottomk_kernels.core.jit import Ints, Rows, Words, aligned_words, frozen
from bottomk_kernels.core.target import HAS_VECTOR
from bottomk_kernels.sketching import buffers, ingest, sweep, tabulation

_UNION_BATCH = 64
# Runs this short gain nothing from the filters, and much from knowing their hashes ahead.
_SHORT_RUN = 8
_NO_LOG = np.empty((0, 2), np.uint64)


def grown(array: NDArray[Any], size: int, factor: int = 2) -> NDArray[Any]:
    """The array with room for `size` rows. New rows are zero, and take no memory until used."""
    if size <= len(array):
        return array
    larger = np.zeros((max(size, factor * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def full_buffer_bytes(shape: Shape) -> int:
    hashes = shape.k + 1 if shape.kind == "threshold" else 2 * shape.k
    return 8 << (math.ceil(hashes * 8 / buffers.LOAD_EIGHTHS) - 1).bit_length()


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
        self._header = np.array([(shape.k, shape.kind == "threshold", 0, 0, 0)], buffers.POOL)

    @property
    def nbytes(self) -> int:
        return 8 * int(self._header["used"][0]) + self.size * self._buffers.itemsize

    def extend_to(self, size: int) -> None:
        self._buffers = grown(self._buffers, size)
        self._buffers["limit"][self.size : size] = buffers.NO_LIMIT
        self.size = size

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
        return entries[: self._header["fresh"][0]].copy()

    def lower_limits(self, indexes: Ints, limits: Words) -> None:
        """Tell threshold sketches of a limit that another part of their set has reached."""
        if self.shape.kind == "threshold":
            arguments = frozen(indexes), frozen(limits)
            buffers.lower_limits(self._arena, self._buffers, self._header, *arguments)

    def marks(self, indexes: Ints) -> Rows:
        """Something that differs for each sketch once it has changed."""
        return self._buffers[indexes]

    def summarise(self, indexes: Ints) -> tuple[Ints, Words]:
        """The size and the limit of each sketch's sample."""
        buffers.trim(self._arena, self._buffers, self._header, frozen(indexes))
        return self._buffers["held"][indexes].astype(np.int64), self._buffers["limit"][indexes]

    def export(self, indexes: Ints) -> tuple[Ints, Words, Words]:
        """As `summarise`, and the samples' hashes one after another, each in no order."""
        sizes, limits = self.summarise(indexes)
        hashes = np.empty(int(sizes.sum()) + 1, np.uint64)
        buffers.export(self._arena, self._buffers, frozen(indexes), hashes)
        return sizes, limits, hashes[:-1]

    def sample(self, index: int) -> Sample:
        _, limits, hashes = self.export(np.array([index]))
        hashes.sort()
        return Sample(hashes, int(limits[0]))

    def summarise_windows(
        self, indexes: Ints, firsts: Ints, lasts: Ints, runs: Ints
    ) -> tuple[Ints, Words]:
        """As `summarise`, for the unions that runs of hopping windows are; see the kernel."""
        self.summarise(indexes)
        windows = int((runs[:, 3] - runs[:, 2] + 1).sum())
        sizes, limits = np.zeros(windows, np.int64), np.full(windows, buffers.NO_LIMIT)
        cells = self._buffers[indexes]
        sweep.sweep(self._arena, cells, self._header, firsts, lasts, runs, sizes, limits)
        return sizes, limits

    def union(self, indexes: Ints) -> Sample:
        if indexes.size == 1:
            return self.sample(int(indexes[0]))
        total, only = Pool(self.shape), np.zeros(1, np.int64)
        total.extend_to(1)
        for start in range(0, indexes.size, _UNION_BATCH):
            _, limits, hashes = self.export(indexes[start : start + _UNION_BATCH])
            total.lower_limits(only, limits.min(keepdims=True))
            total.add_hashes(only, np.array([hashes.size]), hashes)
        return total.sample(0)
