"""One input partition in the hands of the count stage: where it starts, and when it is idle."""

from dataclasses import dataclass

from msgspec.structs import replace

from bottomk.counting.plan.counters import Plan
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import (
    PROGRESS_VERSION,
    Partition,
    Positions,
    Progress,
    Watermark,
    floor_for,
)


@dataclass(frozen=True)
class InputEnds:
    """What the broker says now, asked after the last record was read."""

    layout: tuple[int, ...]
    # High watermarks, open transactions included.
    ends: dict[Partition, int]


def starting_progress(
    manifest: Manifest,
    partition: Partition,
    commits: Positions,
    layout: tuple[int, ...],
    first_offset: int,
) -> Progress | None:
    """Where to resume, or None while a new partition must wait for the others to learn of it."""
    if committed := commits.get(partition):
        if committed.inputs_version == manifest.inputs_version:
            return committed
        recreated = manifest.topics[partition.topic].version > committed.inputs_version
        offset = first_offset if recreated else committed.offset
        return replace(
            committed, inputs_version=manifest.inputs_version, layout=layout, offset=offset
        )
    aware = [other for other in commits.values() if other.knows_of(partition)]
    if commits and not aware:
        return None
    clocks = {clock for other in aware for clock in other.watermarks}
    floors = {clock: floor_for(partition, clock, aware) for clock in sorted(clocks)}
    return Progress(
        v=PROGRESS_VERSION,
        instance=manifest.instance,
        inputs_version=manifest.inputs_version,
        sequence=0,
        offset=first_offset,
        layout=layout,
        watermarks={clock: Watermark(floor, floor_ms=floor) for clock, floor in floors.items()},
    )


class InputPartition:
    def __init__(self, plan: Plan, progress: Progress, now_ms: int) -> None:
        self._plan = plan
        self.progress = progress
        # The last progress that we tried to commit. All its deltas are stored.
        self.offered = progress
        self.announced: Progress | None = None
        self._heard_at_ms: dict[str, int] = {}
        self._last_end = self._checked_at_ms = self._read_at_check = 0
        self.restart_silence(now_ms)

    def restart_silence(self, now_ms: int) -> None:
        self._heard_at_ms = {clock.name: now_ms for clock in self._plan.clocks}
        for clock in self._heard_at_ms:
            self._set(clock, idle=False)

    def hear(self, clock: str, watermark_ms: int, now_ms: int) -> None:
        self._heard_at_ms[clock] = now_ms
        self._set(clock, time_ms=watermark_ms, set_at_ms=now_ms, idle=False)

    def note_end(self, layout: tuple[int, ...], end: int, now_ms: int) -> None:
        before, timeout_ms = self.progress, self._plan.idle_timeout_ms
        if any(new > old for new, old in zip(layout, before.layout, strict=True)):
            for clock in before.watermarks:
                self._set(clock, floor_ms=self.offered.watermark(clock).time_ms)
        layout = tuple(map(max, layout, before.layout))
        self.progress = replace(self.progress, layout=layout, lag=max(end - before.offset, 0))

        # A partition that is busy with records that have no time is never quite at its end.
        keeping_up = (
            before.totals.read > self._read_at_check
            and before.offset >= self._last_end
            and now_ms - self._checked_at_ms <= timeout_ms
        )
        for clock, heard_at_ms in self._heard_at_ms.items():
            silent = now_ms - heard_at_ms >= timeout_ms
            self._set(clock, idle=silent and (before.offset >= end or keeping_up))
        self._last_end, self._checked_at_ms, self._read_at_check = end, now_ms, before.totals.read

    def drift_to(self, clock: str, time_ms: int, now_ms: int) -> None:
        mark = self.progress.watermark(clock)
        if mark.idle and (mark.time_ms is None or mark.time_ms < time_ms):
            self._set(clock, time_ms=time_ms, set_at_ms=now_ms)

    def _set(self, clock: str, **changes: object) -> None:
        mark = replace(self.progress.watermark(clock), **changes)
        self.progress = replace(self.progress, watermarks=self.progress.watermarks | {clock: mark})
