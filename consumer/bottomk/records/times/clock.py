"""Event times for a batch: from Kafka's timestamps or from a field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.paths import FieldPath
from bottomk.records.times.doubts import doubt_about
from bottomk.records.times.numbers import UNITS
from bottomk.records.times.spellings import ORDERS, Unreadable, YearMissing, parse_time
from bottomk.records.times.zones import EARLIEST_MS, find_zone, to_instants
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing import times
from bottomk_kernels.parsing.times import NO_TIME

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
        """Returns each row's time, and why a row that has NO_TIME has none."""
        if self.field is not None:
            times_ms, causes = self._read_field(records, self.field, now_ms)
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

    def doubt(self, records: Records, times_ms: Ints) -> str | None:
        """Returns a warning if a number was probably misread. `times_ms` is what `read` gave."""
        if self.field is None:
            return None
        doubt = doubt_about(self._texts(records, self.field), times_ms, self.format)
        return doubt and f"time field {self.field!r} {doubt}"

    def _texts(self, records: Records, field: str) -> Texts:
        column = records.columns[FieldPath.of(field)]
        # A unit that the user gives outranks the one in the record's schema.
        return column.texts if self.format in UNITS else column.times or column.texts

    def _read_field(self, records: Records, field: str, now_ms: int) -> tuple[Ints, dict[int, str]]:
        def references_ms() -> Ints:
            stamps_ms = records.timestamps_ms
            if stamps_ms is None and records.load_timestamps_ms:
                stamps_ms = records.load_timestamps_ms()
            if stamps_ms is None:
                return np.full(records.size, now_ms)
            return np.where(stamps_ms < 0, now_ms, stamps_ms)

        texts, column = self._texts(records, field), records.columns[FieldPath.of(field)]
        times_ms, problems = read_times(texts, self.format, self.timezone, references_ms)
        causes = {row: problem.cause(field) for row, problem in problems.items()}
        kinds = dict.fromkeys(column.arrays.rows.tolist(), "an array") if column.arrays else {}
        for row, what in (kinds | column.unusable).items():
            causes[row] = f"time field {field!r} is {what}"
        return times_ms, causes


def read_times(
    texts: Texts, time_format: str | None, timezone: str, references_ms: Callable[[], Ints]
) -> tuple[Ints, dict[int, Unreadable]]:
    """Returns each text's instant, and the problem with each text that has none.

    `references_ms` gives each row's own timestamp. It is called only if a time has no year.
    """
    times_ms, readings = np.zeros((2, texts.size), np.int64)
    if time_format in (None, *ORDERS):
        times.parse_times(*texts, times_ms, readings)
    zone, references = find_zone(timezone), list[int]()
    problems = {}
    rows = np.flatnonzero(readings == times.UNKNOWN)
    for row, text in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
        try:
            try:
                parsed = parse_time(
                    text, time_format, references[row] if references else None, zone
                )
            except YearMissing:
                references = references_ms().tolist()
                parsed = parse_time(text, time_format, references[row], zone)
        except Unreadable as problem:
            problems[row] = problem.with_traceback(None)
        else:
            times_ms[row], readings[row] = parsed[0], times.LOCAL if parsed[1] else times.ABSOLUTE
    if (local := readings == times.LOCAL).any():
        times_ms[local] = to_instants(times_ms[local], zone)
    return times_ms, problems
