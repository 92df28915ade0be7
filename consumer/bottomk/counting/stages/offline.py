"""Counting without Kafka: the same routing and boards, with nothing in between."""

from collections.abc import Iterator

import numpy as np

from bottomk.counting.cells.batch_router import Intake
from bottomk.counting.cells.store import Board
from bottomk.counting.plan.calendar import AFTER_ALL, BEFORE_ALL
from bottomk.counting.plan.counters import Plan
from bottomk.counting.results.overlaps import Side, overlap_records
from bottomk.counting.results.records import distinct_records, footer
from bottomk.counting.stages.effects import Output
from bottomk.counting.stages.merge_stage import check_cells
from bottomk.counting.state.progress import Totals
from bottomk.errors import ConfigError
from bottomk.records.batch import Records
from bottomk.records.messages import is_metadata
from bottomk_kernels.times import NO_TIME


class OfflineCount:
    """Each file stands for one partition."""

    def __init__(self, plan: Plan) -> None:
        for field in filter(is_metadata, plan.fields):
            raise ConfigError(f"{field} belongs to a Kafka record; a file has no such field")
        if any(clock.field is None for clock in plan.clocks):
            raise ConfigError("a file has no Kafka timestamps; give --time-field with --window")
        self._plan, self._intake = plan, Intake(plan)
        self.watch = self._intake.watch
        self.boards = {counter.name: Board(counter, plan.hasher) for counter in plan.counters}
        self.totals = Totals()
        self.begin_file()
        for board in self.boards.values():
            board.open_only_cell()

    def begin_file(self) -> None:
        self._watermarks = {clock.name: np.array([NO_TIME]) for clock in self._plan.clocks}

    def add(self, records: Records, now_ms: int) -> dict[int, str]:
        """Count a batch, and return why each rejected row was so."""
        sources = np.zeros(records.size, np.int64)
        taken = self._intake.take(records, sources, self._watermarks, now_ms)
        self.totals = sum(taken.totals, self.totals)
        for name, board in self.boards.items():
            for runs in taken.runs[name]:
                board.add_keys(runs)
            check_cells(board.counter, board.size, self._plan.max_cells)
        return taken.rejected

    def results(self, now_ms: int) -> Iterator[Output]:
        """Every window, as final."""
        nothing, last_fields = np.zeros(0, np.int64), footer(now_ms)
        for board in self.boards.values():
            if board.counter.published:
                for measured in board.measure(nothing, BEFORE_ALL, AFTER_ALL):
                    yield from distinct_records(board, measured, AFTER_ALL, last_fields)
        for each in self._plan.comparisons:
            a, b = (Side(self.boards[side.name], nothing) for side in (each.a, each.b))
            for record in overlap_records(each, a, b, BEFORE_ALL, AFTER_ALL):
                yield record | last_fields
