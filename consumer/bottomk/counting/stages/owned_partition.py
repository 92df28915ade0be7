"""The owner of one state partition: what it has to publish, and when to fold."""

from collections.abc import Iterator

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Comparison, Plan
from bottomk.counting.results.overlaps import Side, overlap_records
from bottomk.counting.results.records import distinct_records, footer
from bottomk.counting.stages.effects import Output, Reached
from bottomk.counting.state.codec import Published
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import Shard
from bottomk_kernels.jit import Ints

MIN_FOLD_BYTES = 1 << 20
# Expired cells leave the log this soon even if nothing is written to it.
_EXPIRY_FOLD_MS = 600_000


class Merger:
    def __init__(self, plan: Plan, manifest: Manifest, now_ms: int, folded_to: int) -> None:
        self._plan, self._manifest = plan, manifest
        self.shard = Shard(plan, manifest)
        self.at_end = self.restored = False
        self.shard.next_offset, self.reached = folded_to, Reached(0, folded_to)
        self.marker = Published(0, {}, {})
        # Another owner's records may be the last in the output topic, however old they are.
        self.must_republish = True
        self._published_incomplete = False
        self._folded_at_ms = now_ms
        self._fold_at_bytes = MIN_FOLD_BYTES

    def next_marker(self) -> Published:
        """What will have been published once `results` has been."""
        shard, plan = self.shard, self._plan
        first_open = {shard.mark(counter): shard.first_open(counter) for counter in plan.counters}
        needed = dict(first_open)
        for each in plan.comparisons:
            a, b = shard.mark(each.a), shard.mark(each.b)
            both = first_open[self._mark(each)] = min(first_open[a], first_open[b] + each.lag)
            needed[a] = min(needed[a], both)
            needed[b] = min(needed[b], both - each.lag)
        first_retained = {
            shard.mark(counter): max(
                counter.first_retained(needed[shard.mark(counter)]), shard.first_retained(counter)
            )
            for counter in plan.counters
        }
        return Published(shard.next_offset, first_open, first_retained)

    def _mark(self, comparison: Comparison) -> str:
        a, b = self.shard.mark(comparison.a), self.shard.mark(comparison.b)
        return f"{comparison.name}/{a}/{b}/{comparison.lag}"

    def _published_before(self, mark: str) -> int:
        markers = [self.marker] if self.marker.first_open else []
        if self.must_republish:
            markers += self.shard.markers.values()
        return min((each.first_open.get(mark, BEFORE_ALL) for each in markers), default=BEFORE_ALL)

    def results(self, marker: Published, now_ms: int) -> Iterator[Output]:
        """The windows that have changed or closed since they were last published."""
        shard = self.shard
        self.must_republish |= shard.incomplete != self._published_incomplete
        changed: dict[str, Ints] = {}
        for name, board in shard.boards.items():
            changed[name] = board.take_changed()
            if self.must_republish:
                changed[name] = board.cells_in()
            counter, mark = board.counter, shard.mark(board.counter)
            if counter.published:
                start = max(self._published_before(mark), shard.first_retained(counter))
                last_fields = self._footer(now_ms, name)
                for measured in board.measure(changed[name], start, marker.first_open[mark]):
                    yield from distinct_records(
                        board, measured, marker.first_open[mark], last_fields
                    )
        for each in self._plan.comparisons:
            whole_from = max(shard.first_retained(each.a), shard.first_retained(each.b) + each.lag)
            start = max(self._published_before(self._mark(each)), whole_from)
            a, b = (Side(shard.boards[side.name], changed[side.name]) for side in (each.a, each.b))
            last_fields = self._footer(now_ms, each.a.name, each.b.name)
            for record in overlap_records(each, a, b, start, marker.first_open[self._mark(each)]):
                yield record | last_fields

    def _footer(self, now_ms: int, *names: str) -> Output:
        added_ms = filter(None, (self._manifest.stored(name).since_ms for name in names))
        return footer(now_ms, max(added_ms, default=None), self.shard.incomplete)

    def note_published(self, marker: Published) -> None:
        self.marker, self.must_republish = marker, False
        self.reached = self.reached._replace(published_to=marker.read_to)
        self._published_incomplete = self.shard.incomplete
        self.shard.note_published(marker)

    def wants_fold(self, now_ms: int) -> bool:
        shard = self.shard
        cells = sum(board.size for board in shard.boards.values())
        expired = cells - sum(map(shard.live_cells, self._plan.counters))
        if 2 * expired > cells or (expired and now_ms - self._folded_at_ms > _EXPIRY_FOLD_MS):
            return True
        if shard.log_bytes > self._fold_at_bytes:
            # Weighing the state takes a pass over it, so it waits until the log has grown.
            self._fold_at_bytes = 2 * shard.live_bytes() + MIN_FOLD_BYTES
            if shard.log_bytes > self._fold_at_bytes:
                return True
            self._fold_at_bytes = max(self._fold_at_bytes, shard.log_bytes * 9 // 8)
        return False

    def note_folded(self, marker: Published, now_ms: int) -> None:
        self.reached = self.reached._replace(folded_to=marker.read_to)
        self._folded_at_ms = now_ms
