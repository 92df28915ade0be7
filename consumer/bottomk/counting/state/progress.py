"""How far one input partition has been counted, and the watermarks that follow from that.

Progress is the metadata of the partition's offset commit, and is copied to every state partition
afterwards. A record is late by the watermark of its own partition alone, so whoever reads it again
from a commit decides the same.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import zip_longest
from typing import NamedTuple

import msgspec

from bottomk.counting.cells.totals import Totals
from bottomk_kernels.parsing.times import NO_TIME


class Partition(NamedTuple):
    """`topic` indexes the manifest's topics."""

    topic: int
    number: int


class Watermark(msgspec.Struct, frozen=True, array_like=True):
    time_ms: int | None = None
    # The wall clock when an event or idleness last set it.
    set_at_ms: int = 0
    idle: bool = False
    # Its value when partitions were last added: no window had closed past that without them.
    floor_ms: int | None = None


class Progress(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    v: int
    instance: str
    inputs_version: int
    # Grows with every commit, so the newest copy wins in whatever order copies are read.
    sequence: int
    offset: int
    # The number of partitions of each topic, as checked after the records were read.
    layout: tuple[int, ...]
    totals: Totals = Totals()
    lag: int = 0
    watermarks: dict[str, Watermark] = {}
    incomplete: bool = False
    # By counter id, the first window that a late event may still enter, and its value when
    # partitions were last added.
    first_kept: dict[str, int] = {}
    first_kept_floor: dict[str, int] = {}
    # During history, by clock: the watermark, the times that it will pass, and the latest time.
    history_ms: dict[str, tuple[int, ...]] = {}
    # By clock, the time of the last record, if --max-jump kept it from moving the watermark.
    ahead_ms: dict[str, int] = {}

    def watermark(self, clock: str) -> Watermark:
        return self.watermarks.get(clock, Watermark())

    def latest_ms(self, clock: str) -> int | None:
        if not (times_ms := self.history_ms.get(clock)):
            return self.watermark(clock).time_ms
        return None if times_ms[-1] == NO_TIME else times_ms[-1]

    def knows_of(self, partition: Partition) -> bool:
        return (
            partition.topic < len(self.layout) and partition.number < self.layout[partition.topic]
        )


PROGRESS_VERSION = 2
Positions = Mapping[Partition, Progress]


def partitions_of(layout: Iterable[int]) -> list[Partition]:
    return [Partition(topic, number) for topic, size in enumerate(layout) for number in range(size)]


def widest(layouts: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    """Topics and partitions are only ever added, so this is the newest."""
    return tuple(map(max, zip_longest(*layouts, fillvalue=0)))


def _lowest(times_ms: Iterable[int | None]) -> int | None:
    """None stands for a time before all others."""
    times = list(times_ms)
    known = [time for time in times if time is not None]
    return min(known) if known and len(known) == len(times) else None


def watermark_without(partition: Partition, clock: str, others: Iterable[Progress]) -> int | None:
    """How far windows can have closed while `partition` was unknown."""
    return _lowest(
        other.watermark(clock).floor_ms
        if other.knows_of(partition)
        else other.watermark(clock).time_ms
        for other in others
    )


def first_kept_without(partition: Partition, id: str, others: Iterable[Progress]) -> int | None:
    """How far a counter's windows can have expired while `partition` was unknown."""
    return _lowest(
        (other.first_kept_floor if other.knows_of(partition) else other.first_kept).get(id)
        for other in others
    )


class AppProgress:
    """The progress of all the partitions that an app reads, leaving out `dropped` topics."""

    def __init__(self, positions: Positions, dropped: Collection[int]) -> None:
        self._known = {at: each for at, each in positions.items() if at.topic not in dropped}
        expected = partitions_of(widest(each.layout for each in self._known.values()))
        self._missing = [at for at in expected if at not in positions and at.topic not in dropped]

    @property
    def lag(self) -> int:
        return sum(each.lag for each in self._known.values())

    def _lowest(
        self,
        of_known: Callable[[Progress], int | None],
        of_missing: Callable[[Partition, str, Iterable[Progress]], int | None],
        name: str,
    ) -> int | None:
        known = self._known.values()
        return _lowest(
            [*map(of_known, known), *(of_missing(at, name, known) for at in self._missing)]
        )

    def watermark_ms(self, clock: str) -> int | None:
        """The time that every partition has passed, which closes windows."""
        return self._lowest(lambda each: each.watermark(clock).time_ms, watermark_without, clock)

    def leading_ms(self, clock: str) -> int | None:
        """The latest time that any partition has seen."""
        times_ms = (each.latest_ms(clock) for each in self._known.values())
        return max((time for time in times_ms if time is not None), default=None)

    def trailing(self, clock: str) -> tuple[Partition, int | None, int]:
        """The partition that is furthest behind, the latest time that it has seen, and its lag."""
        known = self._known.values()
        found = [(at, each.latest_ms(clock), each.lag) for at, each in self._known.items()]
        found += [(at, watermark_without(at, clock, known), 0) for at in self._missing]
        return min(found, key=lambda each: (NO_TIME if each[1] is None else each[1], each[0]))

    def first_kept(self, id: str) -> int | None:
        """The first window of a counter that any partition may still add to."""
        return self._lowest(lambda each: each.first_kept.get(id), first_kept_without, id)


def idle_watermark(
    clock: str, positions: Positions, layout: tuple[int, ...], now_ms: int | None
) -> int | None:
    """Where an idle partition may move: up to the slowest busy one, or else the latest of all.

    From there it goes on with the wall clock, if `now_ms` is given.
    """
    if any(partition not in positions for partition in partitions_of(layout)):
        return None
    marks = [progress.watermark(clock) for progress in positions.values()]
    if busy := [mark.time_ms for mark in marks if not mark.idle]:
        return _lowest(busy)
    known = [(mark.time_ms, mark.set_at_ms) for mark in marks if mark.time_ms is not None]
    if not known:
        return None
    latest_ms, set_at_ms = map(max, zip(*known, strict=True))
    if now_ms is None:
        return int(latest_ms)
    return int(min(latest_ms + max(now_ms - set_at_ms, 0), now_ms))
