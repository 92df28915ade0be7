"""Pooled storage for any number of sketches of one shape, addressed by index."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk_kernels import buffers, ingest
from bottomk_kernels.jit import Ints, Words, aligned_words, frozen
from bottomk_kernels.target import HAS_VBMI

from .hashing import Hasher
from .shape import Sample, Shape

_NO_LOG = np.empty((0, 2), np.uint64)


def grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    """The array with room for `size` rows. New rows are zero, and take no memory until used."""
    if size <= len(array):
        return array
    larger = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class Pool:
    """Methods that add take runs: values[ends[i - 1] : ends[i]] go to sketch indexes[i].

    With `log`, they return a row (index, hash) for each hash that was new to its sketch.
    """

    def __init__(self, shape: Shape, vector: bool = HAS_VBMI) -> None:
        self.shape = shape
        self.size = 0
        self._vector = vector
        self.arena: Words = np.zeros(0, np.uint64)
        self.buffers = np.zeros(0, buffers.BUFFER)
        self._header = np.array([(shape.k, shape.kind == "threshold", 0, 0, 0)], buffers.POOL)

    @property
    def nbytes(self) -> int:
        return 8 * int(self._header["used"][0]) + self.size * self.buffers.itemsize

    def extend_to(self, size: int) -> None:
        self.buffers = grown(self.buffers, size)
        self.buffers["limit"][self.size : size] = buffers.NO_LIMIT
        self.size = size

    def add_keys(
        self, hasher: Hasher, indexes: Ints, ends: Ints, keys: Words, log: bool = False
    ) -> Words:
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
            self.arena = grown(self.arena, int(self._header["needed"][0]))
            done = kernel(self.arena, self.buffers, self._header, *runs, done, *work)
        return entries[: self._header["fresh"][0]].copy()

    def lower_limits(self, indexes: Ints, limits: Words) -> None:
        """Tell threshold sketches of a limit that another part of their set has reached."""
        if self.shape.kind == "threshold":
            arguments = frozen(indexes), frozen(limits)
            buffers.lower_limits(self.arena, self.buffers, self._header, *arguments)

    def summarise(self, indexes: Ints) -> tuple[Ints, Words]:
        """The size and the limit of each sketch's sample."""
        buffers.trim(self.arena, self.buffers, self._header, frozen(indexes))
        return self.buffers["held"][indexes].astype(np.int64), self.buffers["limit"][indexes]

    def export(self, indexes: Ints) -> tuple[Ints, Words, Words]:
        """As `summarise`, and the samples' hashes one after another, each in no order."""
        sizes, limits = self.summarise(indexes)
        hashes = np.empty(int(sizes.sum()) + 1, np.uint64)
        buffers.export(self.arena, self.buffers, frozen(indexes), hashes)
        return sizes, limits, hashes[:-1]

    def sample(self, index: int) -> Sample:
        _, limits, hashes = self.export(np.array([index]))
        hashes.sort()
        return Sample(hashes, int(limits[0]))
