"""Reads the common spellings of a time."""

import numpy as np

from bottomk_kernels.core.jit import Bytes, Ints, inline, kernel, wide

NO_TIME = -(2**62)
# What `parse_times` made of a text.
UNKNOWN, ABSOLUTE, LOCAL = 0, 1, 2
_DASH, _COLON, _POINT, _COMMA, _PLUS, _SPACE, _ZERO, _T, _Z, _SLASH = b"-:.,+ 0TZ/"
_MONTHS = np.frombuffer(b"JanFebMarAprMayJunJulAugSepOctNovDec", np.uint8)
_LOG_LENGTH = len("05/Jan/2026:10:59:59 +0100")
_DAYS_BEFORE = (0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365)


@inline
def _digits_end(data: Bytes, at: int, end: int) -> int:
    while at < end and _ZERO <= data[at] <= _ZERO + 9:
        at += 1
    return at


@inline
def _number(data: Bytes, at: int, digits: int, end: int) -> int:
    """The next digits as a number, or -1."""
    value = 0
    for place in range(at, at + digits):
        if place >= end or not _ZERO <= data[place] <= _ZERO + 9:
            return -1
        value = 10 * value + data[place] - _ZERO
    return value


@inline
def _thousandths(data: Bytes, at: int, end: int) -> int:
    value = 0
    for place in range(at, at + 3):
        value = 10 * value + (data[place] - _ZERO if place < end else 0)
    return value


@inline
def _parse_epoch(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Seconds of 9 or 10 digits, and the same instants in ms, us or ns."""
    point = _digits_end(data, start, end)
    digits = point - start
    if not 9 <= digits <= 19 or digits % 3 == 2 or data[start] == _ZERO:
        return UNKNOWN, 0
    if point < end and (data[point] != _POINT or _digits_end(data, point + 1, end) != end):
        return UNKNOWN, 0
    if digits == 12 and 19 <= _number(data, start, 2, end) <= 20:
        return UNKNOWN, 0  # It may be a compact time, such as 202601051000.
    if digits <= 10:
        seconds = _number(data, start, digits, end)
        return ABSOLUTE, 1000 * seconds + _thousandths(data, point + 1, end)
    return ABSOLUTE, _number(data, start, 12 + digits % 3, end)


@inline
def _days(year: int, month: int, day: int) -> int:
    """The days from 1970 to a date, or NO_TIME."""
    if year < 1 or not 1 <= month <= 12 or day < 1:
        return NO_TIME
    leap = int(year % 4 == 0 and (year % 100 != 0 or year % 400 == 0))
    if day > _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + leap * int(month == 2):
        return NO_TIME
    past = year - 1
    before_year = 365 * past + past // 4 - past // 100 + past // 400 - 719162
    return before_year + _DAYS_BEFORE[month - 1] + leap * int(month > 2) + day - 1


@inline
def _parse_clock(data: Bytes, at: int, end: int) -> int:
    """The minutes in HH:MM, or -1."""
    hours, minutes = _number(data, at, 2, end), _number(data, at + 3, 2, end)
    valid = 0 <= hours < 24 and 0 <= minutes < 60 and data[at + 2] == _COLON
    return 60 * hours + minutes if valid else -1


@inline
def _parse_iso(data: Bytes, start: int, end: int) -> tuple[int, int]:
    year, month = _number(data, start, 4, end), _number(data, start + 5, 2, end)
    days = _days(year, month, _number(data, start + 8, 2, end))
    if days == NO_TIME or data[start + 7] != _DASH:
        return UNKNOWN, 0
    time, at = days * 86_400_000, start + 10
    if at == end:
        return LOCAL, time
    minutes = _parse_clock(data, at + 1, end)
    if minutes < 0 or (data[at] != _T and data[at] != _SPACE):
        return UNKNOWN, 0
    time, at = time + 60_000 * minutes, at + 6
    if at < end and data[at] == _COLON:
        seconds = _number(data, at + 1, 2, end)
        if not 0 <= seconds < 60:
            return UNKNOWN, 0
        time, at = time + 1000 * seconds, at + 3
        if at + 1 < end and (data[at] == _POINT or data[at] == _COMMA):
            after = _digits_end(data, at + 1, end)
            if after == at + 1:
                return UNKNOWN, 0
            time, at = time + _thousandths(data, at + 1, after), after
    if at == end:
        return LOCAL, time
    if at + 1 == end and data[at] == _Z:
        return ABSOLUTE, time
    offset = _parse_clock(data, at + 1, end)
    if at + 6 != end or offset < 0 or (data[at] != _PLUS and data[at] != _DASH):
        return UNKNOWN, 0
    return ABSOLUTE, time + 60_000 * (offset if data[at] == _DASH else -offset)


@inline
def _parse_log_time(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """As access logs have it: 05/Jan/2026:10:59:59 +0100."""
    month = wide(0)
    for name in range(0, _MONTHS.size, 3):
        is_same = data[at + 3] == _MONTHS[name] and data[at + 4] == _MONTHS[name + 1]
        month = name // 3 + 1 if is_same and data[at + 5] == _MONTHS[name + 2] else month
    days = _days(_number(data, at + 7, 4, end), month, _number(data, at, 2, end))
    minutes, seconds = _parse_clock(data, at + 12, end), _number(data, at + 18, 2, end)
    sign, offset = data[at + 21], _number(data, at + 22, 4, end)
    if data[at + 6] != _SLASH or data[at + 11] != _COLON or data[at + 17] != _COLON:
        return UNKNOWN, 0
    if days == NO_TIME or minutes < 0 or not 0 <= seconds < 60 or data[at + 20] != _SPACE:
        return UNKNOWN, 0
    if not (0 <= offset < 2400 and offset % 100 < 60) or (sign != _PLUS and sign != _DASH):
        return UNKNOWN, 0
    offset = 60 * (offset // 100) + offset % 100
    minutes += offset if sign == _DASH else -offset
    return ABSOLUTE, days * 86_400_000 + 60_000 * minutes + 1000 * seconds


@kernel
def parse_times(data: Bytes, starts: Ints, ends: Ints, times_ms: Ints, readings: Ints) -> None:
    """Read extended ISO 8601, log times and epoch numbers. A LOCAL time is given as if in UTC."""
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        if end - start >= 10 and data[start + 4] == _DASH:
            readings[row], times_ms[row] = _parse_iso(data, start, end)
        elif end - start == _LOG_LENGTH and data[start + 2] == _SLASH:
            readings[row], times_ms[row] = _parse_log_time(data, start, end)
        else:
            readings[row], times_ms[row] = _parse_epoch(data, start, end)
