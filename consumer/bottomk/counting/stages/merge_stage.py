"""The merge stage reads state records, publishes results, and writes snapshots."""

import logging
from collections.abc import Callable, Iterable, Iterator

from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.batches import Batch, Results
from bottomk.counting.results.records import Output, footer, status_record
from bottomk.counting.stages.cell_limit import CellLimit, Hold, hold_in
from bottomk.counting.stages.effects import CommitStateOffsets, Publish, Steps, Write
from bottomk.counting.stages.owned_partition import OwnedPartition
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState, cache_identity

log = logging.getLogger(__name__)

_ANY_OFFSETS = range(1 << 62)


class MergeStage:
    """`output` tells the output topic from any other, and `state_topic_id` the state topic."""

    def __init__(
        self,
        plan: Plan,
        manifest: Manifest,
        app_id: str,
        writer: Writer,
        storage: Storage | None = None,
        output: str = "",
        state_topic_id: str = "",
    ) -> None:
        self._plan, self._manifest, self._app_id, self._writer = plan, manifest, app_id, writer
        self._storage, self._output = storage or Storage(), output
        self._identity = cache_identity(manifest, state_topic_id)
        self._limit = CellLimit(plan, manifest)
        self.partitions: dict[int, OwnedPartition] = {}
        if manifest.backfills:
            log.warning(
                "a backfill has begun, and its windows get no final results until it ends. If it "
                "was cut off, run it again, or give it up with `bottomk backfill --abandon`.",
                extra={"event": "backfill_unfinished"},
            )

    def adopt(self, partition: int, now_ms: int, offsets: range = _ANY_OFFSETS) -> int:
        """Returns the offset to read from. `offsets` go from the last snapshot to the end."""
        plan, name = self._plan, f"{self._app_id}-state/partition-{partition}"
        cells = self._storage.open(plan.counters, plan.hasher, name, self._identity)
        self.partitions[partition] = owned = OwnedPartition(
            plan, self._manifest, partition, self._writer, self._output, cells, offsets, now_ms
        )
        return owned.state.next_offset

    def release(self, partitions: Iterable[int]) -> None:
        for partition in partitions:
            if owned := self.partitions.get(partition):
                owned.cache()
                self.partitions.pop(partition).state.cells.close()

    def close(self) -> None:
        """Let go of the files as they are."""
        while self.partitions:
            self.partitions.popitem()[1].state.cells.close()

    def read(self, partition: int, offset: int, key: bytes, value: bytes | None) -> None:
        """Raises DataError for a record that cannot be read."""
        self.partitions[partition].read(offset, key, value)

    def note_damage(self, partition: int) -> None:
        self.partitions[partition].state.bookmark.damaged = True

    def reach_end(self, partition: int, offset: int) -> None:
        owned = self.partitions[partition]
        owned.state.pass_to(offset)
        owned.state.expire()
        owned.at_end = owned.restored = True

    def cells(self, counter: Counter) -> int:
        return sum(owned.state.stores[counter.name].size for owned in self.partitions.values())

    def check_cells(self, now_ms: int) -> str | None:
        """Raises LimitError. Returns a warning if a partition has long held windows open."""
        # A partition that is still being restored may hold cells that prove to have expired.
        states = [owned.state for owned in self.partitions.values() if owned.restored]
        return self._limit.check(states, now_ms)

    @property
    def hold(self) -> Hold | None:
        """As of the last check."""
        return self._limit.hold

    def closed_until_ms(self, counter: Counter) -> int | None:
        """The end of the newest window that has been published as final in all our partitions."""
        id, owners = self._manifest.id_of(counter), self.partitions.values()
        windows = (owned.publication.first_open.get(id, BEFORE_ALL) for owned in owners)
        first_open = min(windows, default=BEFORE_ALL)
        if counter.calendar is None or first_open <= BEFORE_ALL:
            return None
        return counter.calendar.start_of(first_open)

    @property
    def is_behind(self) -> bool:
        """Whether the last call of `publish` left something for the next."""
        publications = (owned.publication for owned in self.partitions.values())
        return any(each.has_finals_left or each.has_early_left for each in publications)

    def publish(self, now_ms: int, has_time: Callable[[], bool] = lambda: True) -> Steps[bool]:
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
        yield Publish(Results(self._batches(ready, now_ms, has_time)))
        marking = [owned for owned in ready.values() if owned.publication.owes_marker]
        yield Write(owned.marker_record() for owned in marking)
        for owned in marking:
            owned.note_marked()
        for owned in ready.values():
            yield from owned.tidy(now_ms)
        committed: bool = yield CommitStateOffsets(
            {at: owned.reached for at, owned in ready.items()}
        )
        return committed

    def _batches(
        self, ready: dict[int, OwnedPartition], now_ms: int, has_time: Callable[[], bool]
    ) -> Iterator[Batch]:
        publications = [owned.publication for owned in ready.values()]
        for each in publications:
            yield from each.finals(now_ms, has_time)
        if has_time() or not any(each.has_finals_left for each in publications):
            # A partition with little to say must not say it over and over while another waits.
            may_begin = not any(each.has_early_left for each in publications)
            for each in publications:
                yield from each.early(now_ms, has_time, may_begin)
        if (first := self._manifest.cell_partitions[0]) in ready:
            yield Batch.of(self._status(ready[first].state, now_ms))

    def unshown_results(self, groups: int, now_ms: int) -> Iterator[Output]:
        """The newest results of so many groups, once for each partition, for the metrics."""
        for owned in self.partitions.values():
            publication = owned.publication
            if not (owned.is_shown or publication.must_review or publication.has_finals_left):
                owned.is_shown = True
                yield from publication.newest(groups, now_ms)

    def _status(self, state: PartitionState, now_ms: int) -> Output:
        positions, progress = state.positions, state.progress
        times = [progress.watermark_ms(clock.name) for clock in self._plan.clocks]
        watermark_ms = None if None in times else min(filter(None, times), default=None)
        totals = sum((each.totals for each in positions.values()), Totals())
        record = status_record(self._app_id, progress.lag, watermark_ms, totals)
        if hold := hold_in(state, self._plan, self._manifest):
            record["held_by"] = hold.fields()
        incomplete = any(owned.state.incomplete for owned in self.partitions.values())
        return record | footer(now_ms, None, incomplete)
