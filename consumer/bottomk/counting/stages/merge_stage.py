"""The merge stage: state records in, results out, and the log kept short."""

from collections.abc import Iterable, Iterator

from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.records import footer, status_record
from bottomk.counting.stages.effects import Claim, Output, Publish, Steps, Write
from bottomk.counting.stages.owned_partition import Merger
from bottomk.counting.state.codec import Ledger, Published, StateRecord, Writer, encode_ledger
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import Shard
from bottomk.counting.state.progress import Totals, closing_watermark
from bottomk.errors import LimitError


def check_cells(counter: Counter, cells: int, max_cells: int) -> None:
    if cells > max_cells:
        raise LimitError(
            f"the counter {counter.name!r} has {cells:,} cells, more than --max-cells "
            f"({max_cells:,}). Raise that limit (a small cell takes about 400 bytes), or count "
            "fewer groups or windows; `run` can also take a shorter --retain or more workers."
        )


class MergeStage:
    def __init__(self, plan: Plan, manifest: Manifest, app_id: str, writer: Writer) -> None:
        self._plan, self._manifest, self._app_id, self._writer = plan, manifest, app_id, writer
        self.mergers: dict[int, Merger] = {}

    def adopt(self, partition: int, now_ms: int, folded_to: int = 0) -> None:
        """Its records must then be read from `folded_to`."""
        self.mergers[partition] = Merger(self._plan, self._manifest, now_ms, folded_to)

    def release(self, partitions: Iterable[int]) -> None:
        for partition in partitions:
            self.mergers.pop(partition, None)

    def read(self, partition: int, offset: int, key: bytes, value: bytes | None) -> None:
        """Raises DataError for a record that cannot be read."""
        merger = self.mergers[partition]
        merger.at_end = False
        if merger.shard.read(offset, key, value) and not self._writer.wrote(key):
            merger.must_republish = True

    def note_damage(self, partition: int) -> None:
        self.mergers[partition].shard.damaged = True

    def reach_end(self, partition: int, offset: int) -> None:
        merger = self.mergers[partition]
        merger.shard.next_offset = max(merger.shard.next_offset, offset)
        merger.at_end = merger.restored = True

    def cells(self, counter: Counter) -> int:
        return sum(merger.shard.live_cells(counter) for merger in self.mergers.values())

    def check_cells(self) -> None:
        """A partition that is still being restored may hold cells that prove to have expired."""
        for counter in self._plan.counters:
            shards = [merger.shard for merger in self.mergers.values() if merger.restored]
            cells = sum(shard.live_cells(counter) for shard in shards)
            check_cells(counter, cells, self._plan.max_cells)

    def publish(self, now_ms: int) -> Steps[bool]:
        """Publish from the partitions that are read to their end. False if the group objects.

        Nothing can stop a former owner that was paused after its claim from publishing old values.
        But it then writes its marker too, and on reading that, the owner publishes again.
        """
        ready = {at: merger for at, merger in self.mergers.items() if merger.at_end}
        if not ready:
            return True
        if not (yield Claim({at: merger.reached for at, merger in ready.items()})):
            return False
        markers = {at: merger.next_marker() for at, merger in ready.items()}
        sent: set[int] = set()
        yield Publish(self._results(markers, sent, now_ms))
        yield Write(
            self._marker_record(at, markers[at])
            for at, merger in ready.items()
            if at in sent
            or merger.must_republish
            or markers[at].first_open != merger.marker.first_open
        )
        for at, merger in ready.items():
            merger.note_published(markers[at])
            if merger.wants_fold(now_ms):
                yield from self._fold(at, merger.shard, markers[at])
                merger.note_folded(markers[at], now_ms)
        claimed: bool = yield Claim({at: merger.reached for at, merger in ready.items()})
        return claimed

    def _results(
        self, markers: dict[int, Published], sent: set[int], now_ms: int
    ) -> Iterator[Output]:
        for partition, marker in markers.items():
            for record in self.mergers[partition].results(marker, now_ms):
                sent.add(partition)
                yield record
        if (first := self._manifest.cell_partitions[0]) in markers:
            yield self._status(self.mergers[first].shard, now_ms)

    def _status(self, shard: Shard, now_ms: int) -> Output:
        positions = shard.positions
        times = [closing_watermark(clock.name, positions) for clock in self._plan.clocks]
        watermark_ms = None if None in times else min(filter(None, times), default=None)
        lag = sum(progress.lag for progress in positions.values())
        totals = sum((progress.totals for progress in positions.values()), Totals())
        incomplete = any(merger.shard.incomplete for merger in self.mergers.values())
        return status_record(self._app_id, lag, watermark_ms, totals) | footer(
            now_ms, None, incomplete
        )

    def _marker_record(self, partition: int, marker: Published) -> StateRecord:
        ledger = Ledger(published=marker, incomplete=self.mergers[partition].shard.damaged)
        return self._writer.record(partition, encode_ledger(self._manifest.instance, ledger))

    def _fold(self, partition: int, shard: Shard, marker: Published) -> Steps[None]:
        """Write the state anew, wait, and only then delete the records that it came from."""
        shard.drop_expired()
        yield Write(self._writer.record(partition, value) for value in shard.rewritten(marker))
        yield Write(StateRecord(partition, key, None) for key in shard.forget_records())
