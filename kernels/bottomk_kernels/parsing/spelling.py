"""Writes the canonical text of the values that the steps of a schema have found."""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Rows, inline, kernel, wide

# TEXT, UUID and DECIMAL are spans, and a decimal's scale is its step's `detail`.
# ARRAY marks a row whose values are items, and has no text.
TEXT, ARRAY, UUID, DECIMAL, INTEGER, UNSIGNED, BOOLEAN, DOUBLE, FLOAT = range(9)
# One of `size` words from `detail` on. OPEN_SYMBOL is the number itself if none of them has it.
SYMBOL, OPEN_SYMBOL = 9, 10
# But for DAY, `detail` is the ticks in a second. Whole seconds come with their nanoseconds.
# A time is cut to microseconds unless its step's `size` is 1.
DAY, TIME_OF_DAY, LOCAL_INSTANT, INSTANT = range(11, 15)
# No text is longer than this, but for a span or a symbol.
MAX_LENGTH = 40
MAX_SCALE = 30
FAILED = -1
_FIRST_DAY, _LAST_DAY, _DAY_US = -719_162, 2_932_896, 86_400_000_000
_DASH, _COLON, _POINT, _ZERO, _T = b"-:.0T"
_PAIRS = np.frombuffer(b"".join(b"%02d" % pair for pair in range(100)), np.uint8)
_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_CONSTANTS = np.frombuffer(b"falsetrue+00:000123456789abcdef", np.uint8)
_FALSE, _TRUE, _UTC, _HEX = 0, 5, 9, 15
_TEN, _HUNDRED = np.uint64(10), np.uint64(100)


@inline
def _copy(source: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    for offset in range(end - start):
        out[np.uint64(at + offset)] = source[np.uint64(start + offset)]
    return at + end - start


@inline
def _pair(pair: int, out: Bytes, at: int) -> None:
    out[np.uint64(at)] = _PAIRS[np.uint64(2 * pair)]
    out[np.uint64(at + 1)] = _PAIRS[np.uint64(2 * pair + 1)]


@inline
def write_number(number: int, is_signed: bool, scale: int, out: Bytes, at: int) -> int:
    """Writes number / 10**scale, without zeros at the end of a fraction."""
    if is_signed and number < 0:
        out[at], at, number = _DASH, at + 1, -number
    left = np.uint64(number)
    while scale and not left % _TEN:
        left, scale = left // _TEN, scale - 1
    digits = scale + 1
    while digits < 20 and left >= _POWERS[np.uint64(digits)]:
        digits += 1
    end = place = at + digits
    while place > at + 1:
        place -= 2
        _pair(wide(left % _HUNDRED), out, place)
        left //= _HUNDRED
    if place > at:
        out[at] = _ZERO + wide(left)
    if not scale:
        return end
    for place in range(end, end - scale, -1):
        out[place] = out[place - 1]
    out[end - scale] = _POINT
    return end + 1


@inline
def short_decimal(bits: int, is_single: bool) -> tuple[int, int]:
    """Returns a float as digits and a scale, or FAILED as the scale.

    Two decimals of up to 15 digits never round to one double, nor two of 6 digits to one float.
    So such a decimal that rounds to the value is also the shortest that does.
    """
    if is_single:
        value = float(np.uint32(bits).view(np.float32))
    else:
        value = float(np.int64(bits).view(np.float64))
    if abs(value) < 2.0**63 and value == np.rint(value):
        return int(value), 0
    power = 1.0
    for scale in range(1, 10):
        power *= 10
        digits = np.rint(value * power)
        if not abs(digits) < (1e6 if is_single else 1e15):
            break
        if (float(np.float32(digits / power)) if is_single else digits / power) == value:
            return int(digits), scale
    return 0, FAILED


@inline
def _date(days: int, out: Bytes, at: int) -> int:
    # Years are counted from 1 March, which puts the leap day last.
    quarters = 4 * (days + 719_468) + 3
    century, quarters = quarters // 146_097, quarters % 146_097 | 3
    year, fifths = 100 * century + quarters // 1461, 5 * (quarters % 1461 // 4) + 2
    month = fifths // 153 + 3
    if month > 12:
        year, month = year + 1, month - 12
    _pair(year // 100, out, at)
    _pair(year % 100, out, at + 2)
    _pair(month, out, at + 5)
    _pair(fifths % 153 // 5 + 1, out, at + 8)
    out[at + 4] = out[at + 7] = _DASH
    return at + 10


@inline
def _clock(time_us: int, more_ns: int, out: Bytes, at: int) -> int:
    seconds = np.uint64(time_us) // np.uint64(1_000_000)
    minutes = seconds // np.uint64(60)
    hours = wide(minutes // np.uint64(60))
    _pair(hours, out, at)
    _pair(wide(minutes) - 60 * hours, out, at + 3)
    _pair(wide(seconds) - 60 * wide(minutes), out, at + 6)
    out[at + 2] = out[at + 5] = _COLON
    fraction = np.uint64(time_us - 1_000_000 * wide(seconds))
    if not fraction and not more_ns:
        return at + 8
    out[at + 8] = _POINT
    for place in range(3):
        _pair(wide(fraction % _HUNDRED), out, at + 13 - 2 * place)
        fraction //= _HUNDRED
    if not more_ns:
        return at + 15
    out[at + 15] = _ZERO + more_ns // 100
    _pair(more_ns % 100, out, at + 16)
    return at + 18


@inline
def write_time(
    spelling: int,
    per_second: int,
    ticks: int,
    nanoseconds: int,
    is_exact: bool,
    out: Bytes,
    at: int,
) -> int:
    days, time_us = ticks, 0
    if spelling != DAY:
        if per_second == 1_000_000_000:
            time_us, nanoseconds = ticks // 1000, ticks
        else:
            tick_us = 1_000_000 if per_second == 1 else 1000 if per_second == 1000 else 1
            if abs(float(ticks) * tick_us) > 1e18:
                return FAILED
            time_us = ticks * tick_us + nanoseconds // 1000
        days, time_us = time_us // _DAY_US, time_us % _DAY_US
    if not _FIRST_DAY <= days <= _LAST_DAY or (spelling == TIME_OF_DAY and days):
        return FAILED
    if spelling != TIME_OF_DAY:
        at = _date(days, out, at)
        if spelling == DAY:
            return at
        out[at], at = _T, at + 1
    at = _clock(time_us, nanoseconds % 1000 if is_exact else wide(0), out, at)
    return _copy(_CONSTANTS, wide(_UTC), wide(_HEX), out, at) if spelling == INSTANT else at


@inline
def write_uuid(data: Bytes, start: int, out: Bytes, at: int) -> int:
    for place in range(16):
        if 4 <= place <= 10 and not place & 1:
            out[at], at = _DASH, at + 1
        byte = byte_at(data, start + place)
        out[at], out[at + 1] = _CONSTANTS[_HEX + (byte >> 4)], _CONSTANTS[_HEX + (byte & 15)]
        at += 2
    return at


@inline
def _unscaled(data: Bytes, start: int, end: int) -> tuple[int, bool]:
    """Returns a signed big-endian number, and whether it fits 64 bits."""
    number = -1 if start < end and byte_at(data, start) >= 128 else 0
    for at in range(start, end):
        if not -(2**55) <= number < 2**55:
            return 0, False
        number = number << 8 | byte_at(data, at)
    return number, True


@inline
def _find_word(words: Rows, first: int, count: int, number: int) -> int:
    if 0 <= number < count and words[first + number].number == number:
        return first + number
    for word in range(first, first + count):
        if words[word].number == number:
            return word
    return FAILED


@kernel
def spell(
    data: Bytes,
    steps: Rows,
    words: Rows,
    letters: Bytes,
    origins: Ints,
    firsts: Ints,
    seconds: Ints,
    as_times: bool,
    out: Bytes,
    bounds: Ints,
    failed: Flags,
) -> None:
    """Writes value i to out[bounds[i] : bounds[i + 1]], or flags it for the library.

    A typed time is its number, unless `as_times`.
    """
    at = bounds[0] = 0
    for place in range(origins.size):
        step, first, second = steps[np.uint64(origins[place])], firsts[place], seconds[place]
        spelling = INTEGER if step.is_typed_time and not as_times else wide(step.spelling)
        end, scale, detail = FAILED, FAILED, wide(step.detail)
        source, start, stop = data, 0, FAILED
        if spelling <= ARRAY:
            start, stop = first, second
        elif spelling in (INTEGER, UNSIGNED):
            scale = 0
        elif spelling >= DAY:
            end = write_time(spelling, detail, first, second, step.size == 1, out, at)
        elif spelling >= SYMBOL:
            word = _find_word(words, detail, wide(step.size), first)
            if word != FAILED:
                source, start, stop = letters, words[word].start, words[word].end
            elif spelling == OPEN_SYMBOL:
                scale = 0
        elif spelling == BOOLEAN:
            source, start, stop = _CONSTANTS, _TRUE if first else _FALSE, _UTC if first else _TRUE
        elif spelling == UUID:
            end = write_uuid(data, first, out, at)
        elif spelling == DECIMAL:
            first, fits = _unscaled(data, first, second)
            scale = detail if fits else FAILED
        else:
            first, scale = short_decimal(first, spelling == FLOAT)
        if stop != FAILED:
            end = _copy(source, start, stop, out, at)
        elif scale != FAILED:
            end = write_number(first, spelling != UNSIGNED, scale, out, at)
        failed[place] = end == FAILED
        at = bounds[place + 1] = max(at, end)
