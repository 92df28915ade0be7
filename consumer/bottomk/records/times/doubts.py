"""Finds a number that was read as a time by the rules, but is probably in another unit."""

import re

import numpy as np

from bottomk.records.times.numbers import DAY_MS, NUMBER
from bottomk.records.times.spellings import FORMAT_CHOICES, ORDERS, Unreadable, parse_time
from bottomk.records.times.zones import EARLIEST_MS, EPOCH, LATEST_MS, MILLISECOND
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.parsing.times import NO_TIME

# Told by size, day numbers land in 1970, yymmddHHMMSS in 1978 and .NET's ticks in 1990.
_YEAR_2000_MS = 946_684_800_000
# Seconds that are read as a smaller unit land in January 1970.
_FEBRUARY_1970_MS = 31 * DAY_MS
_SAMPLE_ROWS, _MAX_LENGTH = 20, 60
_COMPACT_HOUR = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9]")


def doubt_about(texts: Texts, times_ms: Ints, time_format: str | None) -> str | None:
    """Describes the first such number. `times_ms` has NO_TIME for the rows that were rejected."""
    if time_format and "%" in time_format:
        return None
    unit_given = time_format not in (None, *ORDERS)
    rows = np.flatnonzero(times_ms < (_FEBRUARY_1970_MS if unit_given else _YEAR_2000_MS))
    rows = rows[(texts.ends[rows] > texts.starts[rows]) & (texts.lengths[rows] <= _MAX_LENGTH)]
    # ISO 8601 has a dash here. Leaving it out keeps old dates from filling the sample.
    fifth_bytes = texts.data[np.minimum(texts.starts[rows] + 4, texts.ends[rows] - 1)]
    rows = rows[fifth_bytes != ord("-")][:_SAMPLE_ROWS]
    for row, raw in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
        if not NUMBER.fullmatch(text := raw.decode(errors="replace").strip()):
            continue
        try:
            time_ms, is_local = parse_time(raw, time_format)
        except Unreadable:
            continue
        is_rejected = times_ms[row] == NO_TIME
        # A compact date, a day number or a time before 1970 in a given unit means what it says.
        if is_rejected or not (is_local or (unit_given and (time_format == "s" or time_ms < 0))):
            return (
                f"holds {text}, which is read as {_day(time_ms)}; if that is wrong, say what it "
                f"counts with --time-format {_choices(text)}"
            )
    return None


def _day(time_ms: int) -> str:
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        return "a time outside the years 1000 to 8999"
    return f"a time on {(EPOCH + time_ms * MILLISECOND).date()}"


def _choices(text: str) -> str:
    return FORMAT_CHOICES + " such as %Y%m%d%H" * bool(_COMPACT_HOUR.fullmatch(text))
