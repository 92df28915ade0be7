"""Counting without Kafka: the same routing as in a worker, straight into the cell stores."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.batch_router import BatchRouter, RoutedBatch, Sources
from bottomk.counting.cells.events import record_ids
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.totals import Totals
from bottomk.counting.cells.watermarks import new_marks
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Plan
from bottomk.counting.results.records import Output, footer
from bottomk.counting.results.series import counter_pieces, overlap_pieces
from bottomk.counting.results.windows import Due, end_of_data
from bottomk.counting.stages.cell_limit import check_cells
from bottomk.errors import ConfigError
from bottomk.records.batch import Records
from bottomk_kernels.core.jit import Words


class FileSources:
    """Gives the batches of one file, which stands for one partition, their `Sources` in turn."""

    def __init__(self, plan: Plan, name: str = "") -> None:
        """A kept event is known by this name and its record's number."""
        self._plan, self._name, self._records_before = plan, name, 0
        self._marks = {clock.name: new_marks(1) for clock in plan.clocks}
        # Only lateness makes a batch depend on those before it.
        self.in_any_order = all(each.definition.grace_ms is None for each in plan.counters)

    def of_next(self, records: Records, ids: Words | None = None) -> Sources:
        """Records that are not from the file bring their own `ids`."""
        rows = records.record_rows
        numbers = np.zeros(records.size if rows is None else rows[-1] + 1, np.int64)
        no_limit = {counter.name: np.array([BEFORE_ALL]) for counter in self._plan.counters}
        if ids is None and self._plan.keeps_events:
            ids = record_ids([self._name], numbers, self._records_before + np.arange(numbers.size))
        self._records_before += numbers.size
        if self.in_any_order:
            self._marks = {name: new_marks(1) for name in self._marks}
        return Sources(numbers, self._marks, no_limit, ids=ids)


class OfflineCount:
    """`of_topics` says that the records are Kafka's."""

    def __init__(self, plan: Plan, storage: Storage | None = None, of_topics: bool = False) -> None:
        for field in (field for field in plan.fields if field.is_metadata and not of_topics):
            raise ConfigError(f"{field} belongs to a Kafka record; a file has no such field")
        if any(clock.field is None for clock in plan.clocks) and not of_topics:
            raise ConfigError("a file has no Kafka timestamps; give --time-field with --window")
        self._plan, self.router = plan, BatchRouter(plan)
        self.watch = self.router.watch
        self.stores = (storage or Storage()).scratch(plan.counters, plan.hasher).stores
        self.totals = Totals()
        self.begin_file()
        for store in self.stores.values():
            store.open_only_cell()

    def begin_file(self, name: str = "") -> None:
        self._file = FileSources(self._plan, name)

    def add(self, records: Records, now_ms: int, ids: Words | None = None) -> dict[int, str]:
        """Count the file's next batch, and return the cause for each rejected record."""
        sources = self._file.of_next(records, ids)
        return self.add_routed(self.router.route_unobserved(records, sources, now_ms))

    def add_routed(self, routed: RoutedBatch) -> dict[int, str]:
        routed.observe()
        for jump in routed.jumps.values():
            self.watch.warn("jump", jump.warning("one record"))
        if dropped := routed.left_out.dropped:
            self.watch.warn("dropped", f"a record was dropped as {dropped[min(dropped)]}")
        self.totals = sum(routed.totals, self.totals)
        for name, store in self.stores.items():
            for runs in routed.runs[name]:
                store.add_keys(runs)
            check_cells(store.counter, store.size, self._plan.max_cells)
        return routed.left_out.rejected

    def results(self, now_ms: int) -> Iterator[Output]:
        """Every window, as final."""
        due, last_fields, stores = Due(np.zeros(0, np.int64)), footer(now_ms), self.stores
        for store in stores.values():
            if store.counter.published:
                for piece in counter_pieces(store, due, end_of_data(store)):
                    yield from piece(BEFORE_ALL, AFTER_ALL, last_fields)
        for each in self._plan.comparisons:
            for piece in overlap_pieces(each, stores[each.a.name], stores[each.b.name], due, due):
                yield from piece(BEFORE_ALL, AFTER_ALL, last_fields)
