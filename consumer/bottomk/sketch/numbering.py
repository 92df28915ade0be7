"""Dense numbers for texts, so that arrays can stand in for dictionaries."""

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.pool import grown
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Ints, Words, frozen
from bottomk_kernels.sketching import lookup


def spread(texts: Texts, hasher: Hasher) -> Words:
    """A 32-bit hash of each text. It places groups in state partitions, so it cannot change."""
    hashes = np.empty(texts.size, np.uint64)
    lookup.hash_texts(hasher.tables, *texts, hashes)
    return hashes


class Numbering:
    """Numbers texts from 0, in the order in which they are first added."""

    def __init__(self, hasher: Hasher) -> None:
        self.size = 0
        self._hasher = hasher
        self._slots: Words = np.zeros(8, np.uint64)
        self._store: Bytes = np.zeros(0, np.uint8)
        self._bounds: Ints = np.zeros(1, np.int64)

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes + 8 * self.size + int(self._bounds[self.size])

    def add(self, texts: Texts) -> Ints:
        most = self.size + texts.size
        if 3 * most > 2 * self._slots.size:
            slots = np.zeros(1 << (3 * most // 2).bit_length(), np.uint64)
            lookup.move_slots(self._slots, slots)
            self._slots = slots
        self._bounds = grown(self._bounds, most + 1)
        self._store = grown(self._store, int(self._bounds[self.size] + texts.lengths.sum()))
        return self._look_up(texts, add=True)

    def find(self, texts: Texts) -> Ints:
        """Each text's number, or -1."""
        return self._look_up(texts, add=False)

    def _look_up(self, texts: Texts, add: bool) -> Ints:
        numbers, hashes = np.empty(texts.size, np.int64), spread(texts, self._hasher)
        stored = (self._slots, self._store, self._bounds, self.size)
        self.size = lookup.intern(*stored, *texts, hashes, add, numbers)
        return numbers

    def texts(self, numbers: Ints) -> Texts:
        return Texts(frozen(self._store), self._bounds[numbers], self._bounds[numbers + 1])
