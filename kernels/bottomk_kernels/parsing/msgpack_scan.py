"""Checks MessagePack records, and writes as JSON the members that have a wanted name.

The JSON scanner then follows the paths, so they mean the same in both formats. A record is left to
the library if it may be invalid, or if a kept value has no JSON with the same canonical text.

JSON has no bytes. So a first pass writes a string of the same length in their place, and once that
is scanned, a second pass writes the same again with the bytes themselves.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import (
    byte_at,
    copy_bytes,
    load_word,
    prefetch,
    string_stops,
    trailing_zeros,
)
from bottomk_kernels.core.jit import (
    READ_AHEAD,
    Bytes,
    Flags,
    Ints,
    Rows,
    callee,
    inline,
    kernel,
    wide,
)
from bottomk_kernels.parsing.schema_steps import is_utf8, is_word
from bottomk_kernels.parsing.spelling import (
    FAILED,
    INSTANT,
    short_decimal,
    write_number,
    write_time,
)

MAX_DEPTH = 16
# No byte becomes more JSON than this, as in \u001f or "false,".
GROWTH = 6
# What is done with bytes. FILLED puts BYTES_MARK in place of the opening quote.
REFUSED, HELD, FILLED = range(3)
BYTES_MARK = ord("b")

# Those up to _EXTENSION have a body of as many bytes as their number says.
_STRING, _BINARY, _EXTENSION, _MAP, _ARRAY, _UNSIGNED, _SIGNED = range(7)
_FLOAT, _DOUBLE, _CONSTANT, _INVALID = range(7, 11)
# By a value's first byte: its kind, and the width of the number that follows, or else the number.
_HEADS = np.array(
    [
        *((_UNSIGNED, 0, number) for number in range(128)),
        *((kind, 0, size) for kind in (_MAP, _ARRAY) for size in range(16)),
        *((_STRING, 0, size) for size in range(32)),
        *[(_CONSTANT, 0, 0), (_INVALID, 0, 0), (_CONSTANT, 0, 1), (_CONSTANT, 0, 2)],
        *((kind, width, 0) for kind in (_BINARY, _EXTENSION) for width in (1, 2, 4)),
        *[(_FLOAT, 4, 0), (_DOUBLE, 8, 0)],
        *((kind, width, 0) for kind in (_UNSIGNED, _SIGNED) for width in (1, 2, 4, 8)),
        *((_EXTENSION, 0, size) for size in (1, 2, 4, 8, 16)),
        *((_STRING, width, 0) for width in (1, 2, 4)),
        *((kind, width, 0) for kind in (_ARRAY, _MAP) for width in (2, 4)),
        *((_SIGNED, 0, number) for number in range(-32, 0)),
    ],
    np.int8,
)
_LETTERS = np.frombuffer(b"nullfalsetrue\\u000123456789abcdef", np.uint8)
_CONSTANT_BOUNDS = np.array([0, 4, 9, 13])
_ESCAPE, _HEX = 13, 17
_TIMESTAMP, _MAX_SECONDS = 255, 2**35
_QUOTE, _BACKSLASH, _COLON, _COMMA, _OPEN_OBJECT, _OPEN_ARRAY = b'"\\:,{['


@inline
def _big_endian(data: Bytes, at: int, width: int, is_signed: bool) -> int:
    word = wide(load_word(data, at))
    word = (word & 0x00FF00FF00FF00FF) << 8 | word >> 8 & 0x00FF00FF00FF00FF
    word = (word & 0x0000FFFF0000FFFF) << 16 | word >> 16 & 0x0000FFFF0000FFFF
    word = (word << 32 | word >> 32 & 0xFFFFFFFF) >> 64 - 8 * width
    return word if is_signed or width == 8 else word & (1 << 8 * width) - 1


@inline
def _read_head(data: Bytes, at: int) -> tuple[int, int, int]:
    """A value's kind, its number or size, and where it ends, but for a container's contents."""
    first = byte_at(data, at)
    if first >> 5 == 5:
        return wide(_STRING), first & 31, at + 1 + (first & 31)
    head = np.uint64(first)
    kind, width, number = wide(_HEADS[head, 0]), wide(_HEADS[head, 1]), wide(_HEADS[head, 2])
    if width:
        number = _big_endian(data, at + 1, width, kind == _SIGNED)
    body = number + int(kind == _EXTENSION) if kind <= _EXTENSION else 0
    return kind, number, at + 1 + width + body


@inline
def _read_timestamp(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Seconds and nanoseconds. The latter are FAILED if the library may refuse the time."""
    seconds, nanoseconds = _big_endian(data, at, wide(4), False), wide(0)
    if end - at == 8:
        bits = _big_endian(data, at, wide(8), False)
        seconds, nanoseconds = bits & 2**34 - 1, seconds >> 2
    elif end - at == 12:
        seconds, nanoseconds = _big_endian(data, at + 4, wide(8), False), seconds
    is_valid = end - at in (4, 8, 12) and -_MAX_SECONDS < seconds < _MAX_SECONDS
    return seconds, nanoseconds if is_valid and nanoseconds < 10**9 else FAILED


@inline
def _is_wanted(data: Bytes, start: int, end: int, names: Rows, letters: Bytes) -> bool:
    name = 0
    while name < names.size and not is_word(data, start, end, names[np.uint64(name)], letters):
        name += 1
    return bool(name < names.size)


@callee
def _write_string(data: Bytes, at: int, end: int, out: Bytes, to: int) -> int:
    """Bytes that are not ASCII are copied, for the JSON scanner to check."""
    out[np.uint64(to)], to = _QUOTE, to + 1
    while at < end:
        plain = min(at + trailing_zeros(string_stops(data, at) | np.uint64(1 << 32)), end)
        copy_bytes(data, at, plain, out, to)
        at, to = plain, to + plain - at
        if at == end:
            break
        byte = byte_at(data, at)
        if byte < 32 or byte in (_QUOTE, _BACKSLASH):
            copy_bytes(_LETTERS, _ESCAPE, _HEX, out, to)
            out[np.uint64(to + 4)], to = _LETTERS[_HEX + (byte >> 4)], to + 5
            byte = wide(_LETTERS[_HEX + (byte & 15)])
        out[np.uint64(to)], at, to = byte, at + 1, to + 1
    out[np.uint64(to)] = _QUOTE
    return to + 1


@callee
def _write_bytes(data: Bytes, start: int, end: int, mode: int, out: Bytes, to: int) -> int:
    """Fails if they may hold JSON, into which a path would go on."""
    first = start
    while first < end and byte_at(data, first) <= 32:
        first += 1
    may_open = first < end and byte_at(data, first) in (_OPEN_OBJECT, _OPEN_ARRAY)
    if mode == REFUSED or start == end or may_open:
        return FAILED
    out[to] = BYTES_MARK if mode == FILLED else _QUOTE
    for at in range(start, end):
        to += 1
        out[np.uint64(to)] = byte_at(data, at) if mode == FILLED else BYTES_MARK
    out[to + 1] = _QUOTE
    return to + 2


@callee
def _write_scalar(data: Bytes, kind: int, number: int, end: int, out: Bytes, to: int) -> int:
    """Writes the value whose head was read, and returns where its JSON ends, or FAILED."""
    scale = wide(0)
    if kind == _STRING:
        return _write_string(data, end - number, end, out, to)
    if kind == _CONSTANT:
        start, stop = _CONSTANT_BOUNDS[number], _CONSTANT_BOUNDS[number + 1]
        copy_bytes(_LETTERS, start, stop, out, to)
        return to + wide(stop - start)
    if kind == _EXTENSION and byte_at(data, end - number - 1) == _TIMESTAMP:
        seconds, nanoseconds = _read_timestamp(data, end - number, end)
        # The library rounds to microseconds, where `write_time` cuts.
        after = write_time(wide(INSTANT), wide(1), seconds, nanoseconds + 500, False, out, to + 1)
        out[to] = out[after] = _QUOTE
        return after + 1
    if kind == _FLOAT:
        # The library widens it, so 0.1 is 0.10000000149011612.
        number = wide(np.float64(np.uint32(number).view(np.float32)).view(np.int64))
    if kind in (_FLOAT, _DOUBLE):
        number, scale = short_decimal(number, False)
    if kind <= _EXTENSION or scale == FAILED:
        return FAILED
    return write_number(number, kind != _UNSIGNED, scale, out, to)


@inline
def _is_valid(data: Bytes, kind: int, number: int, end: int) -> bool:
    if kind != _EXTENSION:
        return kind != _INVALID
    code = byte_at(data, end - number - 1)
    if code == _TIMESTAMP:
        return _read_timestamp(data, end - number, end)[1] != FAILED
    return bool(code < 128)


@inline
def _write_record(
    data: Bytes,
    at: int,
    end: int,
    names: Rows,
    letters: Bytes,
    mode: int,
    stack: Ints,
    out: Bytes,
    to: int,
) -> tuple[int, bool]:
    """Returns where the JSON ends, or FAILED, and whether it has bytes.

    A comma follows each value until its parent ends.
    """
    has_bytes = False
    depth = written = 0  # the open containers, and how many of the outer ones are kept
    maps = 0  # a stack of bits: whether each open container is a map
    left = 1  # the values that the innermost still has; `stack` holds that for the others
    while True:
        is_kept = depth == written
        if maps & 1:
            kind, number, at = _read_head(data, at)
            if at > end:
                return FAILED, False
            if kind == _STRING and is_utf8(data, at - number, at):
                is_kept = is_kept and _is_wanted(data, at - number, at, names, letters)
                if is_kept:
                    to = _write_string(data, at - number, at, out, to)
            elif kind in (_UNSIGNED, _SIGNED):
                after = _write_scalar(data, kind, number, at, out, to + 1)
                is_kept = is_kept and _is_wanted(out, to + 1, after, names, letters)
                if is_kept:
                    out[to] = out[after] = _QUOTE
                    to = after + 1
            else:
                return FAILED, False
            if is_kept:
                out[np.uint64(to)], to = _COLON, to + 1

        kind, number, at = _read_head(data, at)
        left -= 1
        if at > end or not _is_valid(data, kind, number, at):
            return FAILED, False
        if kind in (_MAP, _ARRAY):
            if depth == MAX_DEPTH:
                return FAILED, False
            stack[np.uint64(depth)], left = left, number
            depth, maps = depth + 1, maps << 1 | int(kind == _MAP)
            if is_kept:
                out[np.uint64(to)] = _OPEN_OBJECT if kind == _MAP else _OPEN_ARRAY
                to, written = to + 1, depth
        elif is_kept:
            if kind == _BINARY:
                to, has_bytes = _write_bytes(data, at - number, at, mode, out, to), True
            else:
                to = _write_scalar(data, kind, number, at, out, to)
            if to == FAILED:
                return FAILED, False
            out[np.uint64(to)], to = _COMMA, to + 1

        while not left:
            if not depth:
                return (to - 1 if at == end else FAILED), has_bytes
            if depth == written:
                to -= int(out[np.uint64(to - 1)] == _COMMA)
                # Both closing brackets are two codes on.
                out[np.uint64(to)] = (_OPEN_OBJECT if maps & 1 else _OPEN_ARRAY) + 2
                out[np.uint64(to + 1)], to, written = _COMMA, to + 2, depth - 1
            depth, maps = depth - 1, maps >> 1
            left = stack[np.uint64(depth)]


@kernel
def to_json(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    names: Rows,
    letters: Bytes,
    mode: int,
    stack: Ints,
    out: Bytes,
    bounds: Ints,
    unsure: Flags,
    has_bytes: Flags,
) -> None:
    """Write record i, then a zero byte, to out[bounds[i] : bounds[i + 1]]; nothing if it is unsure.

    `names` are WORDs, and `stack` is work space for MAX_DEPTH numbers. `out` needs GROWTH bytes for
    each of a record's, and one more.
    """
    to = bounds[0] = wide(0)
    for row in range(starts.size):
        at, end = starts[row], ends[row]
        prefetch(data, end + 1024)
        after, has_bytes[row] = to if at == end else FAILED, False
        if at < end and end + READ_AHEAD <= data.size:
            after, has_bytes[row] = _write_record(
                data, at, end, names, letters, mode, stack, out, to
            )
        unsure[row], to = after == FAILED, max(to, after)
        out[np.uint64(to)] = 0
        to = bounds[row + 1] = to + 1
