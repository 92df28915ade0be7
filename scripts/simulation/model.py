"""Kafka, as far as the guarantee depends on it, and no kinder than the real one."""

from collections.abc import Hashable, Iterable
from random import Random
from typing import Any

from bottomk.counting.state.codec import StateRecord


class Log:
    """A compacted partition."""

    def __init__(self) -> None:
        self.records: dict[int, StateRecord] = {}
        self.end = 0

    def append(self, record: StateRecord) -> None:
        self.records[self.end] = record
        self.end += 1

    def fetch(self, start: int) -> list[tuple[int, StateRecord]]:
        return [(offset, record) for offset, record in self.records.items() if offset >= start]

    def compact(self, drop_tombstones: bool) -> None:
        newest = {record.key: offset for offset, record in self.records.items()}
        self.records = {
            offset: record
            for offset, record in self.records.items()
            if newest[record.key] == offset and not (drop_tombstones and record.value is None)
        }


class Group:
    """Cooperative rebalancing: a partition moves once its owner gives it up or is expelled."""

    def __init__(self, random: Random, partitions: Iterable[Hashable]) -> None:
        self._random = random
        self.members: list[object] = []
        self._targets: dict[Any, object] = dict.fromkeys(partitions)
        self._owners: dict[Any, object] = {}

    def add_partition(self, partition: Hashable) -> None:
        self._targets[partition] = None
        self.rebalance()

    def join(self, member: object) -> None:
        self.members.append(member)
        self.rebalance()

    def expel(self, member: object) -> None:
        if member in self.members:
            self.members.remove(member)
            self._owners = {at: owner for at, owner in self._owners.items() if owner is not member}
            self.rebalance()

    def rebalance(self) -> None:
        for partition, target in self._targets.items():
            if target not in self.members or self._random.random() < 0.4:
                self._targets[partition] = self._random.choice(self.members or [None])

    def to_revoke(self, member: object) -> list[Any]:
        owned = (at for at, owner in self._owners.items() if owner is member)
        return [at for at in owned if self._targets[at] is not member]

    def give_up(self, member: object, partitions: Iterable[Hashable]) -> None:
        for partition in partitions:
            if self._owners.get(partition) is member:
                del self._owners[partition]

    def assign(self, member: object) -> list[Any]:
        free = [at for at, to in self._targets.items() if to is member and at not in self._owners]
        self._owners |= dict.fromkeys(free, member)
        return free
