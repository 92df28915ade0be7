"""The count stage counts input records, writes deltas, and commits and announces progress."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bottomk.counting.cells.batch_router import BatchRouter, LeftOut, Sources
from bottomk.counting.cells.delta_cache import DeltaCache
from bottomk.counting.cells.events import record_ids
from bottomk.counting.cells.totals import Totals
from bottomk.counting.cells.watermarks import EARLIER, new_marks
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.plan.durations import HOUR_MS
from bottomk.counting.stages.effects import Commit, ReadCommits, Steps, Write
from bottomk.counting.stages.input_partition import InputEnds, InputPartition
from bottomk.counting.stages.levelling import Levelling
from bottomk.counting.state.codec import (
    StateRecord,
    Writer,
    encode_cells,
    progress_records,
)
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import Partition, Positions, Progress, idle_watermark
from bottomk.records.batch import Records
from bottomk_kernels.core.jit import Ints, Words

MAX_CACHE_BYTES = 192 << 20
# For each one that is unwritten, since a flush makes several copies.
_HASH_BYTES = 96
# Producers may have been down with the workers, so they get this long to be heard again.
WAIT_FOR_PRODUCERS_MS = 30_000


class Origins(NamedTuple):
    """Record i is from partitions[sources[i]], and each partition resumes at its next offset."""

    sources: Ints
    partitions: Sequence[Partition]
    next_offsets: Sequence[int]
    offset_of: Callable[[int], int]

    def record_ids(self, manifest: Manifest) -> Words:
        places = [f"{manifest.topics[at.topic].name}[{at.number}]" for at in self.partitions]
        offsets = np.fromiter(map(self.offset_of, range(self.sources.size)), np.int64)
        return record_ids(places, self.sources, offsets)


def _sliced(rows: Ints) -> Ints | slice:
    """Rising rows as a slice if they are all neighbours, as those of one partition mostly are."""
    is_run = rows.size and rows[-1] - rows[0] < rows.size
    return slice(rows[0], rows[-1] + 1) if is_run else rows


class CountStage:
    def __init__(
        self, plan: Plan, manifest: Manifest, writer: Writer, cache_bytes: int = MAX_CACHE_BYTES
    ) -> None:
        self._plan, self._manifest, self._writer = plan, manifest, writer
        self._max_cache_bytes, self._levelling = cache_bytes, Levelling(plan)
        self._inputs: dict[Partition, InputPartition] = {}
        self._caches = self._new_caches()
        self._router = BatchRouter(plan)
        self.watch = self._router.watch
        # Since this stage began, whether committed or not.
        self.totals = Totals()

    def _new_caches(self) -> dict[Counter, DeltaCache]:
        return {counter: DeltaCache(counter, self._plan.hasher) for counter in self._plan.counters}

    @property
    def positions(self) -> dict[Partition, Progress]:
        return {partition: each.progress for partition, each in self._inputs.items()}

    @property
    def is_full(self) -> bool:
        """Whether to flush before reading on."""
        unwritten = sum(cache.unwritten_hashes for cache in self._caches.values())
        waiting = sum(cache.waiting_keys for cache in self._caches.values())
        needed = max(_HASH_BYTES * unwritten, self._cache_bytes) + _HASH_BYTES * waiting
        return needed > self._max_cache_bytes

    @property
    def has_run_ahead(self) -> bool:
        """Whether to flush and publish at once, so that windows close before cells pile up."""
        caches = (cache for counter, cache in self._caches.items() if counter.clock)
        return any(cache.unwritten_cells > self._levelling.lead_cells for cache in caches)

    def leaders(self, stops: Mapping[Partition, int] | None, now_ms: int) -> frozenset[Partition]:
        """The partitions not to read just now. Each partition is read only up to its stop."""
        return self._levelling.choose_leaders(self.positions, stops, now_ms)

    @property
    def _cache_bytes(self) -> int:
        return sum(cache.nbytes for cache in self._caches.values())

    def adopt(
        self,
        partition: Partition,
        progress: Progress,
        now_ms: int,
        wait_ms: int = WAIT_FOR_PRODUCERS_MS,
    ) -> None:
        self._inputs[partition] = InputPartition(
            self._plan, self._manifest, partition, progress, now_ms, wait_ms
        )

    def release(self, partitions: Iterable[Partition]) -> None:
        for partition in partitions:
            self._inputs.pop(partition, None)
        if not self._inputs:
            # The next owners read these records again, so their hashes need not be written.
            self._caches = self._new_caches()

    def restart_silence(self, now_ms: int) -> None:
        """A partition that was silent while Kafka was unavailable is not idle."""
        for each in self._inputs.values():
            each.restart_silence(now_ms)

    def pass_to(self, partition: Partition, offset: int, now_ms: int, lost: bool = False) -> None:
        """Move over offsets that hold no record for us, or whose records are `lost`."""
        own = self._inputs[partition]
        if lost:
            own.move_to(offset, now_ms, incomplete=True)
        elif offset > own.progress.offset:
            own.move_to(offset, now_ms)

    def add(self, records: Records, origins: Origins, now_ms: int) -> LeftOut:
        """Count a batch, and return the records that were rejected or dropped."""
        inputs = [self._inputs[partition] for partition in origins.partitions]
        marks = {clock.name: new_marks(len(inputs)) for clock in self._plan.clocks}
        for name, of_clock in marks.items():
            of_clock[["latest_ms", "ahead_ms", "from_ms"]] = [own.mark(name) for own in inputs]
        first_kept = {
            counter.name: np.array([own.first_kept(counter) for own in inputs])
            for counter in self._plan.counters
            if counter.clock
        }

        def hold_back(clock: str, event_records: Ints, met_ms: Ints) -> None:
            event_sources, numbers = origins.sources[event_records], np.empty_like(origins.sources)
            for source, own in enumerate(inputs):
                if own.is_in_history:
                    ours = np.flatnonzero(origins.sources == source)
                    numbers[_sliced(ours)] = np.arange(ours.size)
                    events = _sliced(np.flatnonzero(event_sources == source))
                    historic = ours.size
                    if origins.next_offsets[source] > own.history_end:
                        historic = bisect_left(ours, own.history_end, key=origins.offset_of)
                    seen_ms = np.append(met_ms[events], marks[clock]["latest_ms"][source])
                    own_records = numbers[event_records[events]]
                    met_ms[events] = own.hold_back(clock, seen_ms, own_records, historic)

        has_history = any(own.is_in_history for own in inputs)
        sources = Sources(origins.sources, marks, first_kept, hold_back if has_history else None)
        if self._plan.keeps_events:
            sources = sources._replace(ids=origins.record_ids(self._manifest))
        routed = self._router.route(records, sources, now_ms)
        for counter, cache in self._caches.items():
            for runs in routed.runs[counter.name]:
                cache.add(runs)
        if self.is_full:
            # The keys that wait may be repeats, which take no room.
            for cache in self._caches.values():
                cache.add_waiting()
        for name, jump in routed.jumps.items():
            at, earlier = origins.partitions[jump.source], inputs[jump.source].last_move.get(name)
            offset = (
                earlier[0] if earlier and jump.record == EARLIER else origins.offset_of(jump.record)
            )
            place = f"{self._manifest.topics[at.topic].name}[{at.number}]"
            subject = f"jump in {place} in the hour {now_ms // HOUR_MS}"
            self.watch.warn(subject, jump.warning(f"the record at offset {offset} of {place}"))
        for source, (own, totals) in enumerate(zip(inputs, routed.totals, strict=True)):
            self.totals += totals
            own.move_to(origins.next_offsets[source], now_ms, totals=own.progress.totals + totals)
            for name, of_clock in marks.items():
                latest_ms, ahead_ms, _, moved_by, from_ms, timed = of_clock[source].tolist()
                if timed:
                    own.hear(name, latest_ms, ahead_ms, now_ms)
                if moved_by != EARLIER:
                    own.last_move[name] = origins.offset_of(moved_by), from_ms
        return routed.left_out

    def flush(self, input_ends: InputEnds, now_ms: int) -> Steps[bool]:
        """Store what has been counted. False if the group refused a commit; try again later.

        1. Commit the old offsets again, to prove that the partitions were still ours after the
           records were read. A paused former owner might otherwise add to a window that its
           successor has closed through idleness.
        2. Write the deltas, and wait.
        3. Commit the new offsets, with the watermarks.
        4. Announce that progress. It closes windows, so it must have been committed first.
        """
        yield from self._follow_time(input_ends, now_ms)
        unwritten = any(cache.has_unwritten for cache in self._caches.values())
        moved = [at for at, own in self._inputs.items() if own.progress != own.announced]
        if not (self._inputs and (moved or unwritten)):
            return True
        if unwritten and self._plan.clocks:
            still_ours = yield Commit({at: own.offered for at, own in self._inputs.items()})
            if not still_ours:
                return False
        yield Write(self._deltas())
        self._tidy_caches()
        for at in moved:
            own = self._inputs[at]
            own.offered = own.progress = replace(own.progress, sequence=own.offered.sequence + 1)
        offered = {at: self._inputs[at].offered for at in moved}
        if offered and not (yield Commit(offered)):
            return False
        yield from self.announce(offered)
        for at, progress in offered.items():
            self._inputs[at].announced = progress
        return True

    def announce(self, committed: Positions) -> Steps[None]:
        yield Write(
            self._writer.record(partition, value)
            for value in progress_records(self._manifest.instance, committed)
            for partition in self._manifest.cell_partitions
        )

    def _follow_time(self, input_ends: InputEnds, now_ms: int) -> Steps[None]:
        for partition, own in self._inputs.items():
            own.note_end(input_ends.layout, input_ends.ends[partition], now_ms)
        for counter, cache in self._caches.items():
            if counter.clock:
                self._levelling.note_cells(counter, cache.unwritten_cells, cache.unwritten_panes)
        positions, committed = self.positions, {}
        has_idle = any(mark.idle for own in positions.values() for mark in own.watermarks.values())
        if has_idle or self._levelling.wants_positions:
            committed = yield ReadCommits()
        if self._levelling.wants_positions:
            self._levelling.note_positions(positions, committed, now_ms)
        everyone = {**committed, **positions}
        wall_ms = now_ms if self._plan.follows_wall_clock else None
        for clock in self._plan.clocks if has_idle else ():
            time_ms = idle_watermark(clock.name, everyone, input_ends.layout, wall_ms)
            for own in self._inputs.values():
                if time_ms is not None:
                    own.drift_to(clock.name, time_ms, now_ms)
        for own in self._inputs.values():
            own.advance_first_kept()

    def _deltas(self) -> Iterator[StateRecord]:
        manifest = self._manifest
        for counter, cache in self._caches.items():
            counter_id = manifest.stored(counter.name).id
            for partition, batch in cache.deltas(manifest.cell_partitions):
                for value in encode_cells(manifest.instance, counter_id, counter.shape.kind, batch):
                    yield self._writer.record(partition, value)

    def _tidy_caches(self) -> None:
        too_large = self._cache_bytes > self._max_cache_bytes
        for counter, cache in self._caches.items():
            cache.mark_written()
            name = counter.clock.name if counter.clock else ""
            # Not the watermark, which stands still during history.
            times = [own.progress.latest_ms(name) for own in self._inputs.values()]
            latest = max((time for time in times if time is not None), default=None)
            if too_large or cache.is_stale(counter.lifetime.at(latest).first_open):
                self._caches[counter] = DeltaCache(counter, self._plan.hasher)
