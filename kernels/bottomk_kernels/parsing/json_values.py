"""Scans one JSON value that holds no other container: a scalar, or an array of scalars.

The text must be followed by a zero byte or a line feed, or be a part of one that is. No token can
cross either byte, which saves a bounds test for each.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import (
    bit_length,
    byte_at,
    commas,
    digit_stops,
    load_word,
    not_plain,
    quotes,
    spaces,
    string_stops,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Bytes, Ints, callee, inline, kernel, wide

# A position, where the text is invalid or must be left to Python.
UNUSUAL = -1
# What a value's span holds: its canonical text, a string's text with escapes, or an array's JSON.
PLAIN, ESCAPED, ARRAY = 0, 1, 2
MAX_DEPTH = 60

_MAX_NUMBER = 60
# The last bit would be a sign.
_BLOCK = np.uint64(2**63 - 1)
# A decimal of this many digits survives the trip through a float, so its text is canonical.
_FLOAT_DIGITS = 15
_QUOTE, _BACKSLASH, _COMMA, _MINUS, _PLUS, _POINT, _ZERO = b'"\\,-+.0'
_OPEN_ARRAY, _CLOSE_ARRAY, _U, _E = b"[]ue"
# By the letter after a backslash, the byte that the two stand for, or 0.
_UNESCAPED = np.zeros(256, np.uint8)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX_DIGITS = np.full(256, -1, np.int8)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_TRUE, _FALSE, _NULL = (int.from_bytes(word, "little") for word in (b"true", b"false", b"null"))
_NAN = int.from_bytes(b"NaN", "little")


@inline
def skip_space(data: Bytes, at: int, end: int) -> int:
    while byte_at(data, at) <= 32 and at < end:
        byte = byte_at(data, at)
        if byte != 32 and byte != 10 and byte != 13 and byte != 9:
            break
        at += 1
    return at


@inline
def _skip_digits(data: Bytes, at: int) -> int:
    while not digit_stops(data, at):
        at += 16
    return at + wide(trailing_zeros(digit_stops(data, at)))


@inline
def _code_unit(data: Bytes, at: int) -> int:
    """The number in the escape \\uXXXX, or a negative one."""
    unit = -wide(byte_at(data, at) != _BACKSLASH or byte_at(data, at + 1) != _U)
    for digit in range(2, 6):
        unit = unit << 4 | wide(_HEX_DIGITS[byte_at(data, at + digit)])
    return unit


@callee
def _read_escape(data: Bytes, at: int) -> tuple[int, int]:
    """Where the escape ends, and its code point. A lone surrogate is unusual."""
    simple = wide(_UNESCAPED[byte_at(data, at + 1)])
    if simple:
        return at + 2, simple
    unit, second = _code_unit(data, at), _code_unit(data, at + 6)
    if unit >> 10 == 0x36 and second >> 10 == 0x37:
        return at + 12, 0x10000 + ((unit & 1023) << 10 | second & 1023)
    return (UNUSUAL if unit < 0 or unit >> 11 == 0x1B else at + 6), unit


@callee
def _skip_utf8(data: Bytes, at: int) -> int:
    lead, second = byte_at(data, at), byte_at(data, at + 1)
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    if not (0xC2 <= lead <= 0xF4 and low <= second <= high):
        return UNUSUAL
    after = at + 2 + int(lead >= 0xE0) + int(lead >= 0xF0)
    for rest in range(at + 2, after):
        if byte_at(data, rest) & 0xC0 != 0x80:
            return UNUSUAL
    return after


@inline
def closing_quote(data: Bytes, at: int) -> tuple[int, int]:
    """Where the string that has begun ends, and whether it is PLAIN or ESCAPED."""
    kind = wide(PLAIN)
    while at != UNUSUAL:
        stops = string_stops(data, at)
        if not stops:
            at += 32
            continue
        at += trailing_zeros(stops)
        byte = byte_at(data, at)
        if byte == _QUOTE:
            break
        if byte == _BACKSLASH:
            at, kind = _read_escape(data, at)[0], wide(ESCAPED)
        else:
            at = _skip_utf8(data, at)
    return at, kind


@inline
def _scan_number(data: Bytes, start: int) -> tuple[int, int]:
    """Where the number ends, and where its canonical text ends if that is a prefix of it."""
    first = start + int(byte_at(data, start) == _MINUS)
    at = text_end = _skip_digits(data, first)
    leading_zero = byte_at(data, first) == _ZERO
    if at == first or (leading_zero and at > first + 1):
        return UNUSUAL, UNUSUAL
    if byte_at(data, at) == _POINT:
        point = at
        at = text_end = _skip_digits(data, point + 1)
        if at == point + 1:
            return UNUSUAL, UNUSUAL
        while byte_at(data, text_end - 1) == _ZERO:
            text_end -= 1
        if text_end - first - 1 > _FLOAT_DIGITS:
            text_end = UNUSUAL
        elif text_end == point + 1:
            text_end = point
    if leading_zero and first > start and text_end == first + 1:
        text_end = UNUSUAL
    if byte_at(data, at) | 32 == _E:
        digits = at + 1 + int(byte_at(data, at + 1) == _MINUS or byte_at(data, at + 1) == _PLUS)
        at, text_end = _skip_digits(data, digits), UNUSUAL
        # A longer exponent may overflow, which orjson refuses.
        if not 0 < at - digits <= 2:
            return UNUSUAL, UNUSUAL
    return (at if at - start <= _MAX_NUMBER else UNUSUAL), text_end


@inline
def scan_scalar(data: Bytes, at: int) -> tuple[int, int, int, int]:
    """As `scan_flat`, for a value that is no array."""
    byte, plain = byte_at(data, at), wide(PLAIN)
    if byte == _QUOTE:
        quote, kind = closing_quote(data, at + 1)
        return (UNUSUAL if quote == UNUSUAL else quote + 1), at + 1, quote, kind
    if byte <= _ZERO + 9:
        after, text_end = _scan_number(data, at)
        return after, at, text_end, plain
    word = wide(load_word(data, at))
    if word & 0xFFFFFFFF == _TRUE:
        return at + 4, at, at + 4, plain
    if word & 0xFFFFFFFFFF == _FALSE:
        return at + 5, at, at + 5, plain
    if word & 0xFFFFFFFF == _NULL:
        return at + 4, at, at, plain
    return (at + 3 if word & 0xFFFFFF == _NAN else UNUSUAL), at, at, plain


@inline
def scan_plain(data: Bytes, at: int) -> tuple[int, int]:
    """Where a string of plain ASCII or a natural number ends, or UNUSUAL for anything else.

    Also how many bytes its text leaves out at each side. These commonest values need no call and
    few registers, so a loop that leaves the others to `scan_scalar` is twice as quick.
    """
    byte = byte_at(data, at)
    if byte == _QUOTE:
        at += 1
        while not string_stops(data, at):
            at += 32
        at += trailing_zeros(string_stops(data, at))
        return (at + 1 if byte_at(data, at) == _QUOTE else UNUSUAL), wide(1)
    digits = _skip_digits(data, at) - at
    if not 0 < digits <= _MAX_NUMBER or (byte == _ZERO and digits > 1):
        return UNUSUAL, wide(0)
    byte = byte_at(data, at + digits)
    return (UNUSUAL if byte == _POINT or byte | 32 == _E else at + digits), wide(0)


@inline
def _past_plain_strings(data: Bytes, at: int) -> int:
    """Passes the strings in data[at : at + 64] that are plain ASCII and that another one follows.

    It does not pass a single string, which is faster read alone.
    """
    if byte_at(data, at) != _QUOTE:
        return at
    found = wide(quotes(data, at) & _BLOCK)
    before_comma = found & wide(commas(data, at) & _BLOCK) >> 1
    tight, spaced = before_comma & found >> 2, before_comma & found >> 3
    spaced &= wide(spaces(data, at) & _BLOCK) >> 2
    closing, opening = tight | spaced, tight << 2 | spaced << 3 | 1
    # Up to the first quote that is neither or both, the two kinds take turns.
    doubts = wide(not_plain(data, at) & _BLOCK) | found & ~(closing ^ opening)
    sure = (doubts - 1) & ~doubts
    closing &= sure
    if not closing & closing - 1:
        return at
    return int(at + bit_length(np.uint64((tight & sure) << 2 | (spaced & sure) << 3)) - 1)


@callee
def _flat_array_end(data: Bytes, at: int, end: int) -> int:
    at = skip_space(data, at + 1, end)
    if byte_at(data, at) == _CLOSE_ARRAY:
        return at + 1
    before = wide(UNUSUAL)
    while at != before:
        before, at = at, _past_plain_strings(data, at)
    while True:
        at = scan_scalar(data, at)[0]
        if at == UNUSUAL:
            return at
        at = skip_space(data, at, end)
        if byte_at(data, at) != _COMMA:
            return at + 1 if byte_at(data, at) == _CLOSE_ARRAY else UNUSUAL
        at = skip_space(data, at + 1, end)


@inline
def scan_flat(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """Where the value ends, the start and the end of its span, and what that holds.

    The span's end is UNUSUAL for a number whose canonical text is not a part of it.
    """
    if byte_at(data, at) != _OPEN_ARRAY:
        return scan_scalar(data, at)
    after = _flat_array_end(data, at, end)
    return after, at, after, wide(ARRAY)


@kernel
def unescape(data: Bytes, starts: Ints, ends: Ints, out: Bytes) -> None:
    """Copy scanned texts to `out` with their escapes read, and move their spans there."""
    size = 0
    for row in range(starts.size):
        at, starts[row] = starts[row], size
        while at < ends[row]:
            point, more = byte_at(data, at), 0
            if point == _BACKSLASH:
                at, point = _read_escape(data, at)
                more = int(point >= 0x80) + int(point >= 0x800) + int(point >= 0x10000)
            else:
                at += 1
            out[np.uint64(size)] = (0xFF80 >> more | point >> 6 * more) & 255 if more else point
            for byte in range(1, more + 1):
                out[np.uint64(size + byte)] = 0x80 | point >> 6 * (more - byte) & 63
            size += 1 + more
        ends[row] = size
