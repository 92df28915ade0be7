"""Finds the cells in the usual lines of an access log, and flags any other line as unsure.

The pattern in the caller says what a line means. It gets the lines that are invalid, whose user has
spaces, or that have an escape or a byte that is not ASCII in a wanted cell.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import (
    byte_at,
    line_feeds,
    load_word,
    prefetch,
    string_stops,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Bytes, Flags, Ints, inline, kernel, wide

CELLS = ("ip", "user", "time", "method", "path", "status", "bytes", "referer", "agent", "vhost")
_IP, _USER, _TIME, _METHOD, _PATH, _STATUS, _BYTES, _REFERER, _AGENT, _VHOST = range(len(CELLS))
_FAILED = -1
_SPACE, _QUOTE, _BACKSLASH, _COMMA, _COLON, _DASH, _OPEN = b' "\\,:-['
_HTTP = int.from_bytes(b"HTTP/", "little")

_DIGITS, _CAPITALS = b"0123456789", bytes(range(ord("A"), ord("Z") + 1))
_MEMBERS = (
    _DIGITS,
    _DIGITS + b".",
    _DIGITS + _CAPITALS + _CAPITALS.lower() + b"_.*-",
    _CAPITALS + b"_-",
    bytes(range(33, 127)).translate(None, b',"['),
    bytes(range(32, 127)).replace(b"]", b""),
    b" \t\n\r\v\f",
)
# For each byte, a bit for each class that it is in.
_CLASSES = np.array(
    [sum((byte in each) << bit for bit, each in enumerate(_MEMBERS)) for byte in range(256)],
    np.uint8,
)
_DIGIT, _IN_IPV4, _IN_HOST, _IN_METHOD, _IN_WORD, _IN_TIME, _BLANK = (1 << n for n in range(7))


@inline
def _is_in(data: Bytes, at: int, kind: int) -> bool:
    return bool(_CLASSES[np.uint64(byte_at(data, at))] & kind)


@inline
def _skip(data: Bytes, at: int, end: int, kind: int) -> int:
    while at < end and _is_in(data, at, kind):
        at += 1
    return at


@inline
def _has(data: Bytes, at: int, end: int, byte: int) -> bool:
    return bool(at < end and byte_at(data, at) == byte)


@inline
def _note(cells: Ints, cell: int, start: int, end: int) -> None:
    cells[0, cell], cells[1, cell] = start, end


@inline
def _word_end(data: Bytes, at: int, end: int) -> int:
    """Where the word ends. If there is none, that is the end of the line, where nothing follows."""
    after = _skip(data, at, end, wide(_IN_WORD))
    return after if after > at else end


@inline
def _read_client(data: Bytes, start: int, end: int, has_host: bool, cells: Ints) -> int:
    """Reads the addresses, the ident and the user. Returns where the time begins."""
    at = _word_end(data, start, end)
    _note(cells, wide(_IP), start, at)
    # Behind a first word, a dash would make that word the address.
    if has_host and byte_at(data, start) == _DASH:
        return _FAILED
    while _has(data, at, end, wide(_COMMA)):
        at = _word_end(data, at + 1 + int(byte_at(data, at + 1) == _SPACE), end)
    ident = _word_end(data, at + 1, end)
    user = _word_end(data, ident + 1, end)
    _note(cells, wide(_USER), ident + 1, user)
    if not _has(data, user + 1, end, wide(_OPEN)):
        return _FAILED
    if has_host and (ident != at + 2 or byte_at(data, at + 1) != _DASH):
        return _FAILED
    is_spaced = byte_at(data, at) == byte_at(data, ident) == byte_at(data, user) == _SPACE
    return user + 2 if is_spaced else _FAILED


@inline
def _read_host(data: Bytes, start: int, end: int, cells: Ints) -> int:
    """Returns where the client begins."""
    at = host_end = _skip(data, start, end, wide(_IN_HOST))
    _note(cells, wide(_VHOST), start, host_end)
    if _has(data, at, end, wide(_COLON)) and _is_in(data, at + 1, wide(_DIGIT)):
        at = _skip(data, at + 1, end, wide(_DIGIT))
    is_name = host_end > start and _skip(data, start, end, wide(_IN_IPV4)) < at
    return at + 1 if is_name and _has(data, at, end, wide(_SPACE)) else _FAILED


@inline
def _next_stop(data: Bytes, at: int, end: int) -> int:
    """The first quote, backslash, or byte that is not printable ASCII; or else `end` or later."""
    while at < end:
        stops = string_stops(data, at)
        if stops:
            return at + wide(trailing_zeros(stops))
        at += 32
    return at


@inline
def _read_quoted(data: Bytes, at: int, end: int, cells: Ints, cell: int) -> int:
    """Reads a space and a cell in quotes. Returns where they end, or a place past the line."""
    if not (_has(data, at + 1, end, wide(_QUOTE)) and byte_at(data, at) == _SPACE):
        return end + 1
    quote = _next_stop(data, at + 2, end)
    while quote < end and byte_at(data, quote) != _QUOTE:
        quote = _next_stop(data, quote + 1 + int(byte_at(data, quote) == _BACKSLASH), end)
    _note(cells, cell, at + 2, quote)
    return quote + 1


@inline
def _read_number(data: Bytes, at: int, end: int, cells: Ints, cell: int) -> int:
    """The same for a space, and digits or a dash."""
    if at + 1 >= end or byte_at(data, at) != _SPACE:
        return end + 1
    after = at + 2 if byte_at(data, at + 1) == _DASH else _skip(data, at + 1, end, wide(_DIGIT))
    _note(cells, cell, at + 1, after)
    return after if after > at + 1 else end + 1


@inline
def _split_request(data: Bytes, cells: Ints) -> None:
    start, end = cells[0, _PATH], cells[1, _PATH]
    space = _skip(data, start, end, wide(_IN_METHOD))
    if not (start < space < end - 1 and byte_at(data, space) == _SPACE):
        _note(cells, wide(_METHOD), start, start)
        _note(cells, wide(_PATH), start, start)
        return
    last = end - 1
    while byte_at(data, last) != _SPACE:
        last -= 1
    has_protocol = last + 5 < end and wide(load_word(data, last + 1)) & 0xFF_FFFF_FFFF == _HTTP
    _note(cells, wide(_METHOD), start, space)
    _note(cells, wide(_PATH), space + 1, max(last, space + 1) if has_protocol else end)


@inline
def _read_line(data: Bytes, start: int, end: int, cells: Ints) -> bool:
    for cell in (_REFERER, _AGENT, _VHOST):
        _note(cells, cell, start, start)
    at, has_host = start, False
    while True:
        time = _read_client(data, at, end, has_host, cells)
        if time != _FAILED:
            break
        at = _FAILED if has_host else _read_host(data, start, end, cells)
        if at == _FAILED:
            return False
        has_host = True
    at = _skip(data, time, end, wide(_IN_TIME))
    _note(cells, wide(_TIME), time, at)
    if at == time or not _has(data, at, end, wide(_OPEN + 2)):
        return False
    status = _read_quoted(data, at + 1, end, cells, wide(_PATH))
    at = _read_number(data, status, end, cells, wide(_STATUS))
    if at > end or (at != status + 4 and byte_at(data, status + 1) != _DASH):
        return False
    _split_request(data, cells)
    at = _read_number(data, at, end, cells, wide(_BYTES))
    if _has(data, at + 1, end, wide(_QUOTE)):
        at = _read_quoted(data, at, end, cells, wide(_REFERER))
        at = _read_quoted(data, at, end, cells, wide(_AGENT))
    return at == end or _has(data, at, end, wide(_SPACE))


@inline
def _line_end(data: Bytes, at: int, end: int) -> int:
    while at < end and not line_feeds(data, at):
        at += 64
    return min(at + trailing_zeros(line_feeds(data, at)), end) if at < end else end


@kernel
def scan(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    wanted: Ints,
    cells: Ints,
    lines: Ints,
    found: Ints,
    unsure: Flags,
) -> int:
    """Make a row of each line that is not blank, and of each text that has none. Returns how many.

    lines[:, row] becomes the line's start, its end and its text's number, and found[i, :, row] the
    span of the cell wanted[i]. Both must come zeroed. If they have only a row for each text, then
    each text is one line. `cells` is work space, and READ_AHEAD bytes must follow the last text.
    """
    row = 0
    for text in range(starts.size):
        at, first = starts[text], row
        prefetch(data, ends[text] + 1024)
        while at < ends[text]:
            end = _line_end(data, at, ends[text]) if unsure.size > starts.size else ends[text]
            start, at = _skip(data, at, end, wide(_BLANK)), end + 1
            if start == end:
                continue
            while _is_in(data, end - 1, wide(_BLANK)):
                end -= 1
            lines[0, row], lines[1, row], lines[2, row] = start, end, text
            is_read = _read_line(data, start, end, cells)
            for column in range(wanted.size if is_read else 0):
                start, end = cells[0, wanted[column]], cells[1, wanted[column]]
                is_read &= _next_stop(data, start, end) >= end
                is_dash = end == start + 1 and byte_at(data, start) == _DASH
                found[column, 0, row], found[column, 1, row] = start, start if is_dash else end
            unsure[row], row = not is_read, row + 1
        if row == first:
            lines[2, row], row = text, row + 1
    return row
