"""Counting without Kafka: the same routing as in a worker, straight into the cell stores."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.batch_router import BatchRouter
from bottomk.counting.cells.store import CellStore
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Plan
from bottomk.counting.results.overlaps import Side, overlap_records
from bottomk.counting.results.records import Output, distinct_records, footer
from bottomk.counting.stages.merge_stage import check_cells
from bottomk.errors import ConfigError
from bottomk.records.batch import Records
from bottomk.records.fields.paths import is_metadata, shown
from bottomk_kernels.times import NO_TIME


class OfflineCount:
    """Each file stands for one partition."""

    def __init__(self, plan: Plan) -> None:
        for field in filter(is_metadata, plan.fields):
            raise ConfigError(f"{shown(field)} belongs to a Kafka record; a file has no such field")
        if any(clock.field is None for clock in plan.clocks):
            raise ConfigError("a file has no Kafka timestamps; give --time-field with --window")
        self._plan, self._router = plan, BatchRouter(plan)
        self.watch = self._router.watch
        self.stores = {counter.name: CellStore(counter, plan.hasher) for counter in plan.counters}
        self.totals = Totals()
        self.begin_file()
        for store in self.stores.values():
            store.open_only_cell()

    def begin_file(self) -> None:
        self._watermarks = {clock.name: np.array([NO_TIME]) for clock in self._plan.clocks}

    def add(self, records: Records, now_ms: int) -> dict[int, str]:
        """Count a batch, and return the cause for each rejected record."""
        rows = records.record_rows
        sources = np.zeros(records.size if rows is None else rows[-1] + 1, np.int64)
        routed = self._router.route(records, sources, self._watermarks, now_ms)
        self.totals = sum(routed.totals, self.totals)
        for name, store in self.stores.items():
            for runs in routed.runs[name]:
                store.add_keys(runs)
            check_cells(store.counter, store.size, self._plan.max_cells)
        return routed.rejected

    def results(self, now_ms: int) -> Iterator[Output]:
        """Every window, as final."""
        nothing, last_fields = np.zeros(0, np.int64), footer(now_ms)
        for store in self.stores.values():
            if store.counter.published:
                for measured in store.measure(nothing, BEFORE_ALL, AFTER_ALL):
                    yield from distinct_records(store, measured, AFTER_ALL, last_fields)
        for each in self._plan.comparisons:
            a, b = (Side(self.stores[side.name], nothing) for side in (each.a, each.b))
            for record in overlap_records(each, a, b, BEFORE_ALL, AFTER_ALL):
                yield record | last_fields
