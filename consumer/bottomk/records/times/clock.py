"""Event times for a batch, from Kafka's timestamps or from a field, and warnings about them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bottomk.records.batch import Column, Records
from bottomk.records.paths import FieldPath
from bottomk.records.times.spellings import (
    DAY_MS,
    FORMAT_CHOICES,
    NUMBER,
    ORDERS,
    UNITS,
    Unreadable,
    YearMissing,
    parse_time,
)
from bottomk.records.times.zones import (
    EARLIEST_MS,
    EPOCH,
    LATEST_MS,
    MILLISECOND,
    Abbreviations,
    find_zone,
    to_instants,
)
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing import times
from bottomk_kernels.parsing.times import NO_TIME

MAX_AHEAD_MS = 3_600_000
# Told by size, day numbers land in 1970, yymmddHHMMSS in 1978 and .NET's ticks in 1990.
_YEAR_2000_MS = 946_684_800_000
# Seconds that are read as a smaller unit land in January 1970.
_FEBRUARY_1970_MS = 31 * DAY_MS
# The years 2001 to 2096.
_FIRST_LIKELY_SECOND, _LAST_LIKELY_SECOND = 10**9, 4 * 10**9
_SAMPLE_ROWS, _MAX_LENGTH = 20, 60
_COMPACT_HOUR = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9]")


@dataclass(frozen=True)
class Clock:
    """A time field, or None for Kafka's timestamps, and the options that say how to read it.

    Counters that agree on this share their watermarks.
    """

    field: str | None
    format: str | None
    timezone: str
    legacy: bool = False

    @property
    def name(self) -> str:
        return f"{self.field}|{self.format or ''}|{self.timezone}" if self.field else "kafka"

    def read(self, records: Records, now_ms: int) -> tuple[Ints, dict[int, str]]:
        """Returns each row's event time, and why a row that has NO_TIME has none."""
        if self.field is not None:
            column = records.columns[FieldPath.of(self.field)]
            times_ms, problems = self.parse(
                self.texts(column), lambda: references_ms(records, now_ms)
            )
            causes = {row: problem.cause(self.field) for row, problem in problems.items()}
            for row, what in not_scalar(column, self.field).items():
                causes[row] = f"time field {self.field!r} is {what}"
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

    def texts(self, column: Column) -> Texts:
        # A unit that the user gives outranks the one in the record's schema.
        return column.texts if self.format in UNITS else column.times or column.texts

    def parse(
        self, texts: Texts, references: Callable[[], Ints]
    ) -> tuple[Ints, dict[int, Unreadable]]:
        """Returns each text's instant, and the problem with each text that has NO_TIME.

        `references` gives each row's own timestamp. It is called only if a time has no year.
        """
        times_ms, readings = np.zeros((2, texts.size), np.int64)
        if self.format in (None, *ORDERS):
            times.parse_times(*texts, times_ms, readings)
        names, stamps_ms, problems = self._abbreviations, list[int](), {}
        # The same bad text, such as an empty one, is often in many rows.
        known: dict[bytes, Unreadable] = {}
        rows = np.flatnonzero(readings == times.UNKNOWN)
        for row, text in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
            if text in known:
                problems[row] = known[text]
                continue
            try:
                try:
                    parsed = parse_time(
                        text, self.format, stamps_ms[row] if stamps_ms else None, names
                    )
                except YearMissing:
                    stamps_ms = references().tolist()
                    parsed = parse_time(text, self.format, stamps_ms[row], names)
            except Unreadable as problem:
                problems[row] = problem.with_traceback(None)
                if not stamps_ms:
                    known[text] = problem
            else:
                times_ms[row], readings[row] = (
                    parsed[0],
                    times.LOCAL if parsed[1] else times.ABSOLUTE,
                )
        times_ms[list(problems)] = NO_TIME
        if (local := readings == times.LOCAL).any():
            times_ms[local] = to_instants(times_ms[local], find_zone(self.timezone))
        return times_ms, problems

    @cached_property
    def _abbreviations(self) -> Abbreviations:
        return Abbreviations(find_zone(self.timezone), self.legacy)

    def doubt(self, records: Records, times_ms: Ints) -> str | None:
        """Returns a warning if times were probably misread. `times_ms` is what `read` gave."""
        if self.field is not None:
            return self.doubt_about(self.texts(records.columns[FieldPath.of(self.field)]), times_ms)
        early = times_ms[times_ms < _LAST_LIKELY_SECOND]
        for stamp in early[early >= _FIRST_LIKELY_SECOND][:1].tolist():
            return (
                f"a Kafka timestamp is {stamp}, which is {_day(stamp)}, but in seconds would be "
                f"{_day(1000 * stamp)}; have the producer write milliseconds, or name a field "
                "with --time-field"
            )
        return None

    def doubt_about(self, texts: Texts, times_ms: Ints) -> str | None:
        doubt = self._other_zone(texts) or self._other_unit(texts, times_ms)
        return doubt and f"time field {self.field!r} {doubt}"

    def _other_zone(self, texts: Texts) -> str | None:
        for name in self._abbreviations.misread:
            if name.encode() in texts.packed().data.tobytes().lower():
                return (
                    f"names the zone {name.upper()}, which an app from an earlier release reads as "
                    f"in America or Europe; a new app reads it as in {self.timezone}"
                )
        return None

    def _other_unit(self, texts: Texts, times_ms: Ints) -> str | None:
        """Describes the first number that was read by the rules, but lands in an unlikely era."""
        if self.format and "%" in self.format:
            return None
        unit_given = self.format in UNITS
        rows = np.flatnonzero(times_ms < (_FEBRUARY_1970_MS if unit_given else _YEAR_2000_MS))
        rows = rows[(texts.ends[rows] > texts.starts[rows]) & (texts.lengths[rows] <= _MAX_LENGTH)]
        # ISO 8601 has a dash here. Leaving it out keeps old dates from filling the sample.
        fifth_bytes = texts.data[np.minimum(texts.starts[rows] + 4, texts.ends[rows] - 1)]
        rows = rows[fifth_bytes != ord("-")][:_SAMPLE_ROWS]
        for row, raw in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
            if not NUMBER.fullmatch(text := raw.decode(errors="replace").strip()):
                continue
            try:
                time_ms, is_local = parse_time(raw, self.format)
            except Unreadable:
                continue
            # A compact date, a day number or a time before 1970 in a given unit means what it says.
            is_meant = is_local or (unit_given and (self.format == "s" or time_ms < 0))
            if times_ms[row] == NO_TIME or not is_meant:
                example = " such as %Y%m%d%H" * bool(_COMPACT_HOUR.fullmatch(text))
                return (
                    f"holds {text}, which is read as {_day(time_ms)}; if that is wrong, say what "
                    f"it counts with --time-format {FORMAT_CHOICES}{example}"
                )
        return None


def not_scalar(column: Column, field: str) -> dict[int, str]:
    """What each row holds that cannot be a time or a group, with the remedy for an array."""
    name = field.replace("[]", "")
    array = f"an array; add --each for it, or choose an element with an index, as in {name}[0]"
    rows = column.arrays.rows.tolist() if column.arrays else ()
    return dict.fromkeys(rows, array) | column.unusable


def references_ms(records: Records, now_ms: int) -> Ints:
    """For each row, the moment from which a time without a year takes its year."""
    stamps_ms = records.timestamps_ms
    if stamps_ms is None:
        load = records.load_timestamps_ms
        stamps_ms = load() if load else np.full(records.size, -1)
    return np.where(stamps_ms < 0, now_ms, stamps_ms)


def _day(time_ms: int) -> str:
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        return "a time outside the years 1000 to 8999"
    return f"a time on {(EPOCH + time_ms * MILLISECOND).date()}"
