"""One input partition in the count stage: where it starts, and how its watermarks move."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from msgspec.structs import replace

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.state.history import TRAILING_BLOCKS, hold_back
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import (
    PROGRESS_VERSION,
    Partition,
    Positions,
    Progress,
    Watermark,
    first_kept_without,
    watermark_without,
    widest,
)
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.times import NO_TIME


@dataclass(frozen=True)
class InputEnds:
    """The number of partitions and their ends, asked for after the last record was read."""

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
    clocks = sorted({clock for other in aware for clock in other.watermarks})
    floors = {clock: watermark_without(partition, clock, aware) for clock in clocks}
    ids = sorted({id for other in aware for id in other.first_kept})
    limits = {id: first_kept_without(partition, id, aware) for id in ids}
    first_kept = {id: limit for id, limit in limits.items() if limit is not None}
    return Progress(
        v=PROGRESS_VERSION,
        instance=manifest.instance,
        inputs_version=manifest.inputs_version,
        sequence=0,
        offset=first_offset,
        layout=layout,
        watermarks={clock: Watermark(floor, floor_ms=floor) for clock, floor in floors.items()},
        first_kept=first_kept,
        first_kept_floor=first_kept,
    )


class InputPartition:
    """`wait_ms` is how long it takes at least to become idle, however long it has been silent."""

    def __init__(
        self,
        plan: Plan,
        manifest: Manifest,
        partition: Partition,
        progress: Progress,
        now_ms: int,
        wait_ms: int,
    ) -> None:
        self._plan, self._manifest = plan, manifest
        self.history_end = manifest.history_end(partition)
        self._history_block = -(-manifest.history_share(partition) // TRAILING_BLOCKS)
        # The clocks of dropped counters would take room in every commit.
        clocks = {clock.name for clock in plan.clocks}
        watermarks = {name: mark for name, mark in progress.watermarks.items() if name in clocks}
        self.progress = replace(progress, v=PROGRESS_VERSION, watermarks=watermarks)
        # The last progress that we tried to commit. All its deltas are stored.
        self.offered = progress
        self.announced: Progress | None = None
        self._heard_at_ms: dict[str, int] = {}
        self._last_end = self._checked_at_ms = self._read_at_check = 0
        # By clock, the offset of the record that last moved the watermark, and from where.
        self.last_move: dict[str, tuple[int, int]] = {}
        self.restart_silence(now_ms)
        for clock in self._heard_at_ms:
            self._resume_silence(clock, progress.watermark(clock), now_ms, wait_ms)

    def _resume_silence(self, clock: str, committed: Watermark, now_ms: int, wait_ms: int) -> None:
        """Silence counts across owners and runs, from the time that was committed."""
        if not committed.set_at_ms:
            self._set(clock, set_at_ms=now_ms)
            return
        timeout_ms = self._plan.idle_timeout_ms
        heard_at_ms = committed.set_at_ms - timeout_ms * committed.idle
        self._heard_at_ms[clock] = min(max(heard_at_ms, now_ms + wait_ms - timeout_ms), now_ms)

    @property
    def is_in_history(self) -> bool:
        return self.progress.offset < self.history_end

    def mark(self, clock: str) -> tuple[int, int, int]:
        """The latest time seen, the time ahead of that, and where it last moved from."""
        latest_ms, ahead_ms = (
            self.progress.latest_ms(clock),
            self.progress.ahead_ms.get(clock, NO_TIME),
        )
        from_ms = self.last_move.get(clock, (0, NO_TIME))[1]
        return NO_TIME if latest_ms is None else latest_ms, ahead_ms, from_ms

    def first_kept(self, counter: Counter) -> int:
        id = self._manifest.id_of(counter)
        return max(each.first_kept.get(id, BEFORE_ALL) for each in (self.progress, self._manifest))

    def hold_back(self, clock: str, latest_ms: Ints, records: Ints, historic: int) -> Ints:
        """The watermarks that a batch's events meet during history; see `history.hold_back`."""
        before = self.progress
        held_ms = np.array(before.history_ms.get(clock, (NO_TIME, NO_TIME))[:-1])
        place = before.totals.read, historic, self._history_block
        met_ms, held_ms = hold_back(held_ms, latest_ms, records, *place)
        history_ms = before.history_ms | {clock: (*held_ms.tolist(), int(latest_ms[-1]))}
        self.progress = replace(before, history_ms=history_ms)
        self._set(clock, time_ms=None if held_ms[0] == NO_TIME else int(held_ms[0]))
        return met_ms

    def move_to(self, offset: int, now_ms: int, **changes: object) -> None:
        self.progress = replace(self.progress, offset=offset, **changes)
        self._end_history(now_ms)

    def _end_history(self, now_ms: int) -> None:
        if self.progress.history_ms and not self.is_in_history:
            for clock in self.progress.history_ms:
                self._set(clock, time_ms=self.progress.latest_ms(clock), set_at_ms=now_ms)
            self.progress = replace(self.progress, history_ms={})

    def restart_silence(self, now_ms: int) -> None:
        self._end_history(now_ms)
        self._heard_at_ms = {clock.name: now_ms for clock in self._plan.clocks}
        for clock in self._heard_at_ms:
            self._set(clock, idle=False)

    def hear(self, clock: str, latest_ms: int, ahead_ms: int, now_ms: int) -> None:
        self._heard_at_ms[clock] = now_ms
        ahead = self.progress.ahead_ms | {clock: ahead_ms}
        ahead = {name: time_ms for name, time_ms in ahead.items() if time_ms != NO_TIME}
        self.progress = replace(self.progress, ahead_ms=ahead)
        if not self.is_in_history:
            time_ms = None if latest_ms == NO_TIME else latest_ms
            self._set(clock, time_ms=time_ms, set_at_ms=now_ms, idle=False)

    def note_end(self, layout: tuple[int, ...], end: int, now_ms: int) -> None:
        before, timeout_ms = self.progress, self._plan.idle_timeout_ms
        if any(new > old for new, old in zip_longest(layout, before.layout, fillvalue=0)):
            for clock in before.watermarks:
                self._set(clock, floor_ms=self.offered.watermark(clock).time_ms)
            self.progress = replace(self.progress, first_kept_floor=self.offered.first_kept)
        layout = widest([layout, before.layout])
        self.progress = replace(self.progress, layout=layout, lag=max(end - before.offset, 0))

        # A partition that is busy with records that have no time is never quite at its end.
        keeping_up = (
            before.totals.read > self._read_at_check
            and before.offset >= self._last_end
            and now_ms - self._checked_at_ms <= timeout_ms
        )
        is_caught_up = not self.is_in_history and (before.offset >= end or keeping_up)
        for clock, heard_at_ms in self._heard_at_ms.items():
            self._set(clock, idle=is_caught_up and now_ms - heard_at_ms >= timeout_ms)
        self._last_end, self._checked_at_ms, self._read_at_check = end, now_ms, before.totals.read

    def drift_to(self, clock: str, time_ms: int, now_ms: int) -> None:
        mark = self.progress.watermark(clock)
        if mark.idle and (mark.time_ms is None or mark.time_ms < time_ms):
            self._set(clock, time_ms=time_ms, set_at_ms=now_ms)
            self.last_move.pop(clock, None)

    def advance_first_kept(self) -> None:
        """It follows the watermark, and never moves back, whatever the retention is now."""
        limits = {}
        for counter in self._plan.counters:
            time_ms = self.progress.watermark(counter.clock.name).time_ms if counter.clock else None
            limit = max(self.first_kept(counter), counter.lifetime.at(time_ms).first_kept)
            if limit > BEFORE_ALL:
                limits[self._manifest.id_of(counter)] = limit
        self.progress = replace(self.progress, first_kept=limits)

    def _set(self, clock: str, **changes: object) -> None:
        mark = replace(self.progress.watermark(clock), **changes)
        self.progress = replace(self.progress, watermarks=self.progress.watermarks | {clock: mark})
