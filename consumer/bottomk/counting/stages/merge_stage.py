"""The merge stage reads state records, publishes results, and writes snapshots."""

from collections.abc import Iterable, Iterator

from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.records import Output, footer, status_record
from bottomk.counting.stages.effects import CommitStateOffsets, Publish, Steps, Write
from bottomk.counting.stages.owned_partition import OwnedPartition
from bottomk.counting.state.codec import (
    Checkpoint,
    PublishMarker,
    StateRecord,
    Writer,
    encode_checkpoint,
)
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import LimitError


def check_cells(counter: Counter, cells: int, max_cells: int) -> None:
    if cells > max_cells:
        raise LimitError(
            f"the counter {counter.name!r} has {cells:,} cells, more than --max-cells "
            f"({max_cells:,}). Raise that limit (a small cell takes about 500 bytes), or count "
            "fewer groups or windows; `run` can also take a shorter --retain or more workers."
        )


class MergeStage:
    def __init__(self, plan: Plan, manifest: Manifest, app_id: str, writer: Writer) -> None:
        self._plan, self._manifest, self._app_id, self._writer = plan, manifest, app_id, writer
        self.partitions: dict[int, OwnedPartition] = {}

    def adopt(self, partition: int, now_ms: int, snapshot_offset: int = 0) -> None:
        """Its records must then be read from `snapshot_offset`."""
        self.partitions[partition] = OwnedPartition(
            self._plan, self._manifest, now_ms, snapshot_offset
        )

    def release(self, partitions: Iterable[int]) -> None:
        for partition in partitions:
            self.partitions.pop(partition, None)

    def read(self, partition: int, offset: int, key: bytes, value: bytes | None) -> None:
        """Raises DataError for a record that cannot be read."""
        owned = self.partitions[partition]
        owned.at_end = False
        if owned.state.read(offset, key, value) and not self._writer.wrote(key):
            owned.must_republish = True

    def note_damage(self, partition: int) -> None:
        self.partitions[partition].state.damaged = True

    def reach_end(self, partition: int, offset: int) -> None:
        owned = self.partitions[partition]
        owned.state.next_offset = max(owned.state.next_offset, offset)
        owned.at_end = owned.restored = True

    def cells(self, counter: Counter) -> int:
        return sum(owned.state.live_cells(counter) for owned in self.partitions.values())

    def check_cells(self) -> None:
        """Cells that are held open for history do not count; `history_records` bounds those."""
        # A partition that is still being restored may hold cells that prove to have expired.
        states = [owned.state for owned in self.partitions.values() if owned.restored]
        for counter in self._plan.counters:
            if sum(state.live_cells(counter) for state in states) <= self._plan.max_cells:
                continue
            cells = sum(state.lasting_cells(counter) for state in states)
            if counter.clock and any(state.is_in_history for state in states):
                cells -= 2 * self._manifest.history_records
            check_cells(counter, cells, self._plan.max_cells)

    def closed_until_ms(self, counter: Counter) -> int | None:
        """The end of the newest window that has been published as final in all our partitions."""
        id = self._manifest.id_of(counter)
        markers = (
            owned.marker.first_open.get(id, BEFORE_ALL) for owned in self.partitions.values()
        )
        first_open = min(markers, default=BEFORE_ALL)
        if counter.calendar is None or first_open <= BEFORE_ALL:
            return None
        return counter.calendar.start_of(first_open)

    def publish(self, now_ms: int) -> Steps[bool]:
        """Publish from the partitions that are read to their end. False if a commit is refused.

        The first commit proves that the partitions are still ours. An owner that is paused after
        it can still publish old values, but then writes its marker too, and on reading that, the
        present owner publishes again.
        """
        ready = {at: owned for at, owned in self.partitions.items() if owned.at_end}
        if not ready:
            return True
        if not (yield CommitStateOffsets({at: owned.reached for at, owned in ready.items()})):
            return False
        markers = {at: owned.next_marker() for at, owned in ready.items()}
        sent: set[int] = set()
        yield Publish(self._results(markers, sent, now_ms))
        yield Write(
            self._marker_record(at, markers[at])
            for at, owned in ready.items()
            if at in sent
            or owned.must_republish
            or markers[at].first_open != owned.marker.first_open
            or markers[at].first_retained != owned.marker.first_retained
        )
        for at, owned in ready.items():
            owned.note_published(markers[at])
            if owned.wants_snapshot(now_ms):
                yield from self._snapshot(at, owned.state, markers[at])
                owned.note_snapshot(markers[at], now_ms)
        committed: bool = yield CommitStateOffsets(
            {at: owned.reached for at, owned in ready.items()}
        )
        return committed

    def _results(
        self, markers: dict[int, PublishMarker], sent: set[int], now_ms: int
    ) -> Iterator[Output]:
        for partition, marker in markers.items():
            for record in self.partitions[partition].results(marker, now_ms):
                sent.add(partition)
                yield record
        if (first := self._manifest.cell_partitions[0]) in markers:
            yield self._status(self.partitions[first].state, now_ms)

    def _status(self, state: PartitionState, now_ms: int) -> Output:
        positions, progress = state.positions, state.progress
        times = [progress.watermark_ms(clock.name) for clock in self._plan.clocks]
        watermark_ms = None if None in times else min(filter(None, times), default=None)
        totals = sum((each.totals for each in positions.values()), Totals())
        incomplete = any(owned.state.incomplete for owned in self.partitions.values())
        return status_record(self._app_id, progress.lag, watermark_ms, totals) | footer(
            now_ms, None, incomplete
        )

    def _marker_record(self, partition: int, marker: PublishMarker) -> StateRecord:
        checkpoint = Checkpoint(
            published=marker, incomplete=self.partitions[partition].state.damaged
        )
        return self._writer.record(
            partition, encode_checkpoint(self._manifest.instance, checkpoint)
        )

    def _snapshot(
        self, partition: int, state: PartitionState, marker: PublishMarker
    ) -> Steps[None]:
        """Write the state anew, wait, and only then delete the records that it came from."""
        state.drop_expired()
        yield Write(self._writer.record(partition, value) for value in state.snapshot(marker))
        yield Write(StateRecord(partition, key, None) for key in state.forget_records())
