"""The owner of one state partition: what it has to publish, and when to write a snapshot."""

from collections.abc import Iterator

from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.plan.counters import Comparison, Plan
from bottomk.counting.results.overlaps import overlap_records
from bottomk.counting.results.records import (
    Output,
    due_records,
    footer,
    marked_partial,
)
from bottomk.counting.results.windows import Due
from bottomk.counting.stages.effects import StateOffsets
from bottomk.counting.state.codec import PublishMarker
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.partition_state import PartitionState
from bottomk_kernels.core.jit import Ints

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
        state, plan, id_of = self.state, self._plan, self._manifest.id_of
        first_open = {id_of(counter): state.first_open(counter) for counter in plan.counters}
        first_kept = {id_of(counter): state.first_kept(counter) for counter in plan.counters}
        # An overlap needs both its sides for as long as either can change.
        open_from, kept_from = dict(first_open), dict(first_kept)
        for each in plan.comparisons:
            a, b = id_of(each.a), id_of(each.b)
            first_open[self._id_of(each)] = min(first_open[a], first_open[b] + each.lag)
            for own, needed in (first_open, open_from), (first_kept, kept_from):
                both = min(own[a], own[b] + each.lag)
                needed[a] = min(needed[a], both)
                needed[b] = min(needed[b], both - each.lag)
        first_retained = {
            id: max(
                min(counter.first_retained(open_from[id]), kept_from[id]),
                state.first_retained(counter),
            )
            for counter in plan.counters
            for id in [id_of(counter)]
        }
        return PublishMarker(state.next_offset, first_open, first_retained)

    def _id_of(self, comparison: Comparison) -> str:
        a, b = self._manifest.id_of(comparison.a), self._manifest.id_of(comparison.b)
        return f"{comparison.name}/{a}/{b}/{comparison.lag}"

    def _due(self, id: str, changed: Ints, first_retained: int, marker: PublishMarker) -> Due:
        markers = [self.marker] if self.marker.first_open else []
        if self.must_republish:
            markers += self.state.markers.values()
        start = min((each.first_open.get(id, BEFORE_ALL) for each in markers), default=BEFORE_ALL)
        return Due(changed, max(start, first_retained), marker.first_open[id], first_retained)

    def results(self, marker: PublishMarker, now_ms: int) -> Iterator[Output]:
        """The windows that have changed or closed since they were last published."""
        return marked_partial(self._results(marker, now_ms), self._manifest.started_ms)

    def _results(self, marker: PublishMarker, now_ms: int) -> Iterator[Output]:
        state = self.state
        self.must_republish |= state.incomplete != self._published_incomplete
        changed: dict[str, Ints] = {}
        for name, store in state.stores.items():
            changed[name] = store.take_changed()
            if self.must_republish:
                changed[name] = store.cells_in()
            if (counter := store.counter).published:
                id, oldest = self._manifest.id_of(counter), state.first_retained(counter)
                due = self._due(id, changed[name], oldest, marker)
                yield from due_records(store, due, self._footer(now_ms, name))
        for each in self._plan.comparisons:
            oldest = max(state.first_retained(each.a), state.first_retained(each.b) + each.lag)
            names = each.a.name, each.b.name
            a, b = (state.stores[name] for name in names)
            a_due, b_due = (self._due(self._id_of(each), changed[n], oldest, marker) for n in names)
            last_fields = self._footer(now_ms, *names)
            for record in overlap_records(each, a, b, a_due, b_due):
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
