"""How far one input partition has been counted, and what follows from that for time.

Progress is the metadata of the partition's offset commit, and is copied to every state partition
afterwards. A record is late by the watermark of its own partition alone, so whoever reads it again
from bottomk.counting.cells.totals import Totals
from a commit decides the same.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec

from bottomk.counting.cells.totals import Totals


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

    def watermark(self, clock: str) -> Watermark:
        return self.watermarks.get(clock, Watermark())

    def knows_of(self, partition: Partition) -> bool:
        return partition.number < self.layout[partition.topic]


PROGRESS_VERSION = 1
Positions = Mapping[Partition, Progress]


def partitions_of(layout: Iterable[int]) -> list[Partition]:
    return [Partition(topic, number) for topic, size in enumerate(layout) for number in range(size)]


def _lowest(times_ms: Iterable[int | None]) -> int | None:
    """None stands for a time before all others."""
    times = list(times_ms)
    known = [time for time in times if time is not None]
    return min(known) if known and len(known) == len(times) else None


def floor_for(partition: Partition, clock: str, others: Iterable[Progress]) -> int | None:
    """How far windows can have closed while `partition` was unknown."""
    return _lowest(
        other.watermark(clock).floor_ms
        if other.knows_of(partition)
        else other.watermark(clock).time_ms
        for other in others
    )


def closing_watermark(clock: str, positions: Positions) -> int | None:
    """The time that every partition has passed."""
    layouts = [progress.layout for progress in positions.values()]
    return _lowest(
        positions[partition].watermark(clock).time_ms
        if partition in positions
        else floor_for(partition, clock, positions.values())
        for partition in partitions_of(map(max, zip(*layouts, strict=True)))
    )


def idle_watermark(
    clock: str, positions: Positions, layout: tuple[int, ...], now_ms: int
) -> int | None:
    """Where an idle partition may move: up to the slowest busy one, or on with the wall clock."""
    if any(partition not in positions for partition in partitions_of(layout)):
        return None
    marks = [progress.watermark(clock) for progress in positions.values()]
    if busy := [mark.time_ms for mark in marks if not mark.idle]:
        return _lowest(busy)
    known = [(mark.time_ms, mark.set_at_ms) for mark in marks if mark.time_ms is not None]
    if not known:
        return None
    latest_ms, set_at_ms = map(max, zip(*known, strict=True))
    return int(min(latest_ms + max(now_ms - set_at_ms, 0), now_ms))
