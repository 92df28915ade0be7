"""The owner of one state partition: what it has to publish, and when to snapshot."""

from collections.abc import Iterator

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Comparison, Plan
from bottomk.counting.results.overlaps import Side, overlap_records
from bottomk.counting.results.records import Output, distinct_records, footer
from bottomk.counting.stages.effects import StateOffsets
from bottomk.counting.state.codec import PublishMarker
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk_kernels.jit import Ints

MIN_SNAPSHOT_BYTES = 1 << 20
# Expired cells leave the log this soon even if nothing is written to it.
_EXPIRY_SNAPSHOT_MS = 600_000


class OwnedPartition:
    def __init__(self, plan: Plan, manifest: Manifest, now_ms: int, snapshot_offset: int) -> None:
        self._plan, self._manifest = plan, manifest
        self.state = PartitionState(plan, manifest)
        self.at_end = self.restored = False
        self.state.next_offset, self.reached = snapshot_offset, StateOffsets(0, snapshot_offset)
        self.marker = PublishMarker(0, {}, {})
        # Another owner's records may be the last in the output topic, however old they are.
        self.must_republish = True
        self._published_incomplete = False
        self._snapshot_at_ms = now_ms
        self._snapshot_at_bytes = MIN_SNAPSHOT_BYTES

    def next_marker(self) -> PublishMarker:
        """What will have been published once `results` has been."""
        state, plan = self.state, self._plan
        first_open = {state.mark(counter): state.first_open(counter) for counter in plan.counters}
        needed = dict(first_open)
        for each in plan.comparisons:
            a, b = state.mark(each.a), state.mark(each.b)
            both = first_open[self._mark(each)] = min(first_open[a], first_open[b] + each.lag)
            needed[a] = min(needed[a], both)
            needed[b] = min(needed[b], both - each.lag)
        first_retained = {
            state.mark(counter): max(
                counter.first_retained(needed[state.mark(counter)]), state.first_retained(counter)
            )
            for counter in plan.counters
        }
        return PublishMarker(state.next_offset, first_open, first_retained)

    def _mark(self, comparison: Comparison) -> str:
        a, b = self.state.mark(comparison.a), self.state.mark(comparison.b)
        return f"{comparison.name}/{a}/{b}/{comparison.lag}"

    def _published_before(self, mark: str) -> int:
        markers = [self.marker] if self.marker.first_open else []
        if self.must_republish:
            markers += self.state.markers.values()
        return min((each.first_open.get(mark, BEFORE_ALL) for each in markers), default=BEFORE_ALL)

    def results(self, marker: PublishMarker, now_ms: int) -> Iterator[Output]:
        """The windows that have changed or closed since they were last published."""
        state = self.state
        self.must_republish |= state.incomplete != self._published_incomplete
        changed: dict[str, Ints] = {}
        for name, store in state.stores.items():
            changed[name] = store.take_changed()
            if self.must_republish:
                changed[name] = store.cells_in()
            counter, mark = store.counter, state.mark(store.counter)
            if counter.published:
                start = max(self._published_before(mark), state.first_retained(counter))
                last_fields = self._footer(now_ms, name)
                for measured in store.measure(changed[name], start, marker.first_open[mark]):
                    yield from distinct_records(
                        store, measured, marker.first_open[mark], last_fields
                    )
        for each in self._plan.comparisons:
            whole_from = max(state.first_retained(each.a), state.first_retained(each.b) + each.lag)
            start = max(self._published_before(self._mark(each)), whole_from)
            a, b = (Side(state.stores[side.name], changed[side.name]) for side in (each.a, each.b))
            last_fields = self._footer(now_ms, each.a.name, each.b.name)
            for record in overlap_records(each, a, b, start, marker.first_open[self._mark(each)]):
                yield record | last_fields

    def _footer(self, now_ms: int, *names: str) -> Output:
        added_ms = filter(None, (self._manifest.stored(name).since_ms for name in names))
        return footer(now_ms, max(added_ms, default=None), self.state.incomplete)

    def note_published(self, marker: PublishMarker) -> None:
        self.marker, self.must_republish = marker, False
        self.reached = self.reached._replace(published_to=marker.read_to)
        self._published_incomplete = self.state.incomplete
        self.state.note_published(marker)

    def wants_snapshot(self, now_ms: int) -> bool:
        state = self.state
        cells = sum(store.size for store in state.stores.values())
        expired = cells - sum(map(state.live_cells, self._plan.counters))
        if 2 * expired > cells or (expired and now_ms - self._snapshot_at_ms > _EXPIRY_SNAPSHOT_MS):
            return True
        if state.log_bytes > self._snapshot_at_bytes:
            # Weighing the state takes a pass over it, so it waits until the log has grown.
            self._snapshot_at_bytes = 2 * state.live_bytes() + MIN_SNAPSHOT_BYTES
            if state.log_bytes > self._snapshot_at_bytes:
                return True
            self._snapshot_at_bytes = max(self._snapshot_at_bytes, state.log_bytes * 9 // 8)
        return False

    def note_snapshot(self, marker: PublishMarker, now_ms: int) -> None:
        self.reached = self.reached._replace(snapshot_offset=marker.read_to)
        self._snapshot_at_ms = now_ms
