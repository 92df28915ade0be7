"""An append-only index from owners, such as groups or panes, to their members, the cells."""

import numpy as np

from bottomk.sketch.pool import grown
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.sketching import lookup


class OwnerIndex:
    """Members are numbered from 0 in the order in which they are added."""

    def __init__(self) -> None:
        self._members = 0
        self._newest, self._counts, self._previous = np.zeros((3, 0), np.int64)

    def add(self, owners: Ints) -> None:
        owner_count = int(owners.max()) + 1
        self._newest = grown(self._newest, owner_count)
        self._counts = grown(self._counts, owner_count)
        self._previous = grown(self._previous, self._members + owners.size)
        lookup.link(owners, self._members, self._newest, self._counts, self._previous)
        self._members += owners.size

    def count(self, owners: Ints) -> int:
        return int(self._counts[owners].sum())

    def members(self, owners: Ints) -> Ints:
        members = np.empty(self.count(owners), np.int64)
        if members.size:
            lookup.walk(owners, self._newest, self._counts, self._previous, members)
        return members
