"""Event times for a batch: from Kafka's timestamps or from a field."""

from dataclasses import dataclass

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.times.spellings import Unreadable, parse_time
from bottomk.records.times.zones import EARLIEST_MS, find_zone, to_instants
from bottomk_kernels import times
from bottomk_kernels.jit import Ints
from bottomk_kernels.times import NO_TIME

MAX_AHEAD_MS = 3_600_000


@dataclass(frozen=True)
class Clock:
    """Where event times come from. Counters that agree on this share their watermarks."""

    field: str | None
    format: str | None
    timezone: str

    @property
    def name(self) -> str:
        return f"{self.field}|{self.format or ''}|{self.timezone}" if self.field else "kafka"

    def read(self, records: Records, now_ms: int) -> tuple[Ints, dict[int, str]]:
        """Each row's time, or NO_TIME and the cause."""
        if self.field is not None:
            times_ms, causes = self._read_field(records, self.field)
        else:
            assert records.timestamps_ms is not None
            times_ms = records.timestamps_ms.copy()
            lacking = np.flatnonzero(times_ms < 0).tolist()
            causes = dict.fromkeys(lacking, "no Kafka timestamp; name a field with --time-field")
        for row in np.flatnonzero(times_ms > now_ms + MAX_AHEAD_MS).tolist():
            causes[row] = "its time is more than an hour ahead of this machine's clock"
        for row in np.flatnonzero(times_ms < EARLIEST_MS).tolist():
            causes.setdefault(row, "its time is before the year 1000")
        times_ms[list(causes)] = NO_TIME
        return times_ms, causes

    def _read_field(self, records: Records, field: str) -> tuple[Ints, dict[int, str]]:
        column = records.columns[field]
        texts = column.texts
        times_ms, readings = np.zeros((2, records.size), np.int64)
        if self.format in (None, "dmy", "mdy"):
            times.parse_times(*texts, times_ms, readings)
        causes: dict[int, str] = {}
        rows = np.flatnonzero(readings == times.UNKNOWN)
        for row, text in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
            try:
                times_ms[row], is_local = parse_time(text, self.format)
                readings[row] = times.LOCAL if is_local else times.ABSOLUTE
            except Unreadable as problem:
                causes[row] = problem.cause(field)
        kinds = dict.fromkeys(column.arrays.rows.tolist(), "an array") if column.arrays else {}
        for row, what in (kinds | column.unusable).items():
            causes[row] = f"time field {field!r} is {what}"
        if (local := readings == times.LOCAL).any():
            times_ms[local] = to_instants(times_ms[local], find_zone(self.timezone))
        return times_ms, causes
