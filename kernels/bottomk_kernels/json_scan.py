"""Finds wanted fields in JSON records without building objects.

The scanner either finds a record valid and gives its fields, or flags it as unusual. The caller
parses unusual records, which include all invalid ones, in Python.

A record must be followed by a zero byte or a line feed. No token can cross either, which saves a
bounds test for each byte.
"""

import numpy as np

from .intrinsics import string_stops, trailing_zeros
from .jit import READ_AHEAD, Bytes, Flags, Ints, Rows, inline, kernel
from .text import same_bytes

MAX_NODES = 64
NO_COLUMN, ALWAYS_UNUSUAL = -1, -2
# The wanted paths as a tree whose root is node 0. A node's name is names[start : start + length].
# `column` receives the canonical text of its value, and `raw_column` the value's JSON as written.
_NODE_FIELDS = ("parent", "first_child", "sibling", "start", "length", "column", "raw_column")
NODE = np.dtype([(name, "i8") for name in _NODE_FIELDS])

_MAX_DEPTH = 60
_MAX_NUMBER = 60
# A decimal of this many digits survives the trip through a float, so its text is canonical.
_FLOAT_DIGITS = 15
_QUOTE, _BACKSLASH, _COLON, _COMMA, _MINUS, _PLUS, _POINT, _ZERO = b'"\\:,-+.0'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_ESCAPES = tuple(b'"\\/bfnrt')
_TRUE, _FALSE, _NULL = tuple(b"true"), tuple(b"false"), tuple(b"null")
_NAN = tuple(b"NaN")
_UNUSUAL = -1


@inline
def _byte(data: Bytes, at: int) -> int:
    return int(data[np.uint64(at)])


@inline
def _skip_space(data: Bytes, at: int, end: int) -> int:
    while _byte(data, at) <= 32 and at < end:
        byte = _byte(data, at)
        if byte != 32 and byte != 10 and byte != 13 and byte != 9:
            break
        at += 1
    return at


@inline
def _skip_digits(data: Bytes, at: int) -> int:
    while _ZERO <= _byte(data, at) <= _ZERO + 9:
        at += 1
    return at


@inline
def _skip_escape(data: Bytes, at: int) -> int:
    letter = _byte(data, at + 1)
    if letter in _ESCAPES:
        return at + 2
    if letter != ord("u"):
        return _UNUSUAL
    for digit in range(at + 2, at + 6):
        byte = _byte(data, digit)
        if not (_ZERO <= byte <= _ZERO + 9 or ord("a") <= byte | 32 <= ord("f")):
            return _UNUSUAL
    is_surrogate = _byte(data, at + 2) | 32 == ord("d") and _byte(data, at + 3) >= ord("8")
    return _UNUSUAL if is_surrogate else at + 6


@inline
def _skip_utf8(data: Bytes, at: int) -> int:
    lead, second = _byte(data, at), _byte(data, at + 1)
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    if not (0xC2 <= lead <= 0xF4 and low <= second <= high):
        return _UNUSUAL
    after = at + 2 + int(lead >= 0xE0) + int(lead >= 0xF0)
    for rest in range(at + 2, after):
        if _byte(data, rest) & 0xC0 != 0x80:
            return _UNUSUAL
    return after


@inline
def _closing_quote(data: Bytes, at: int, allow_escapes: bool) -> int:
    while at != _UNUSUAL:
        stops = string_stops(data, at)
        if not stops:
            at += 32
            continue
        at += trailing_zeros(stops)
        byte = _byte(data, at)
        if byte == _QUOTE:
            break
        at = (
            _skip_escape(data, at) if byte == _BACKSLASH and allow_escapes else _skip_utf8(data, at)
        )
    return at


@inline
def _scan_number(data: Bytes, start: int) -> tuple[int, int]:
    """Where the number ends, and where its canonical text ends if that is a prefix of it."""
    first = start + int(_byte(data, start) == _MINUS)
    at = text_end = _skip_digits(data, first)
    leading_zero = _byte(data, first) == _ZERO
    if at == first or (leading_zero and at > first + 1):
        return _UNUSUAL, _UNUSUAL
    if _byte(data, at) == _POINT:
        point = at
        at = text_end = _skip_digits(data, point + 1)
        if at == point + 1:
            return _UNUSUAL, _UNUSUAL
        while _byte(data, text_end - 1) == _ZERO:
            text_end -= 1
        if text_end - first - 1 > _FLOAT_DIGITS:
            text_end = _UNUSUAL
        elif text_end == point + 1:
            text_end = point
    if leading_zero and first > start and text_end == first + 1:
        text_end = _UNUSUAL
    if _byte(data, at) | 32 == ord("e"):
        digits = at + 1 + int(_byte(data, at + 1) == _MINUS or _byte(data, at + 1) == _PLUS)
        at, text_end = _skip_digits(data, digits), _UNUSUAL
        # A longer exponent may overflow, which orjson refuses.
        if not 0 < at - digits <= 2:
            return _UNUSUAL, _UNUSUAL
    return (at if at - start <= _MAX_NUMBER else _UNUSUAL), text_end


@inline
def _spells(data: Bytes, at: int, word: tuple[int, ...]) -> bool:
    matches = True
    for offset in range(len(word)):
        matches &= _byte(data, at + offset) == word[offset]
    return matches


@inline
def _scan_scalar(data: Bytes, at: int, wanted: bool) -> tuple[int, int, int]:
    """Where the value ends, and the start and the end of its canonical text."""
    byte = _byte(data, at)
    if byte == _QUOTE:
        quote = _closing_quote(data, at + 1, not wanted)
        return (_UNUSUAL if quote == _UNUSUAL else quote + 1), at + 1, quote
    if byte <= _ZERO + 9:
        after, text_end = _scan_number(data, at)
        return (_UNUSUAL if wanted and text_end == _UNUSUAL else after), at, text_end
    if _spells(data, at, _TRUE):
        return at + 4, at, at + 4
    if _spells(data, at, _FALSE):
        return at + 5, at, at + 5
    if _spells(data, at, _NULL):
        return at + 4, at, at
    return (at + 3 if _spells(data, at, _NAN) else _UNUSUAL), at, at


@inline
def _may_hold_object(data: Bytes, at: int) -> bool:
    """Whether the value at `at` is a string that could be the text of a JSON object."""
    return _byte(data, at) == _QUOTE and _byte(data, at + 1) in (_OPEN_OBJECT, _BACKSLASH, 32)


@inline
def _child(nodes: Rows, names: Bytes, parent: int, data: Bytes, start: int, length: int) -> int:
    node = nodes[np.uint64(parent)].first_child
    while node >= 0:
        child = nodes[np.uint64(node)]
        if child.length == length and same_bytes(data, start, names, child.start, length):
            break
        node = child.sibling
    return int(node)


@inline
def _scan_record(
    data: Bytes, at: int, end: int, nodes: Rows, names: Bytes, row: int, starts: Ints, ends: Ints
) -> bool:
    depth = 0
    objects = 0  # a stack of bits: whether each open container is an object
    parent, parent_depth = -1, 0  # the innermost open container that is on a wanted path
    node = 0  # what the coming value is in the tree, or -1
    seen = 0
    while True:
        at = _skip_space(data, at, end)
        if objects & 1:
            watched = depth == parent_depth
            quote = _closing_quote(data, at + 1, not watched) if _byte(data, at) == _QUOTE else -1
            if quote == _UNUSUAL:
                return False
            node = _child(nodes, names, parent, data, at + 1, quote - at - 1) if watched else -1
            at = _skip_space(data, quote + 1, end)
            if _byte(data, at) != _COLON:
                return False
            at = _skip_space(data, at + 1, end)
        column = raw_column = NO_COLUMN
        leads_on = False
        if node >= 0:
            found = nodes[np.uint64(node)]
            column, raw_column, leads_on = found.column, found.raw_column, found.first_child >= 0
            if column == ALWAYS_UNUSUAL or seen >> node & 1:
                return False
            if leads_on and _may_hold_object(data, at):
                return False
            seen |= 1 << node
            if raw_column >= 0:
                starts[raw_column, row] = at

        byte = _byte(data, at)
        if byte in (_OPEN_OBJECT, _OPEN_ARRAY):
            if depth == _MAX_DEPTH or column >= 0 or (leads_on and byte == _OPEN_ARRAY):
                return False
            depth += 1
            objects = objects << 1 | int(byte == _OPEN_OBJECT)
            if node >= 0:
                parent, parent_depth = node, depth
            node = -1
            at = _skip_space(data, at + 1, end)
            if _byte(data, at) != byte + 2:  # both closing brackets are two codes on
                continue
        else:
            at, text_start, text_end = _scan_scalar(data, at, column >= 0)
            if at == _UNUSUAL:
                return False
            if column >= 0:
                starts[column, row], ends[column, row] = text_start, text_end
            if raw_column >= 0:
                ends[raw_column, row] = at
            node = -1

        while True:
            at = _skip_space(data, at, end)
            if depth == 0:
                return at == end
            byte = _byte(data, at)
            at += 1
            if byte == _COMMA:
                break
            if byte != (_CLOSE_OBJECT if objects & 1 else _CLOSE_ARRAY):
                return False
            if depth == parent_depth:
                closed = nodes[np.uint64(parent)]
                if closed.raw_column >= 0:
                    ends[closed.raw_column, row] = at
                parent, parent_depth = closed.parent, depth - 1
            depth -= 1
            objects >>= 1


@kernel
def scan(
    data: Bytes,
    record_starts: Ints,
    record_ends: Ints,
    nodes: Rows,
    names: Bytes,
    validated: bool,
    starts: Ints,
    ends: Ints,
    unusual: Flags,
) -> None:
    """Set starts[column, row] and ends[column, row] around each wanted field's canonical text.

    Both must come zeroed. They stay equal for a field that is null or missing, in an empty record
    and in an unusual one. Records that are `validated`, as parts of what an earlier scan accepted,
    need no zero byte or line feed after them.
    """
    for row in range(record_starts.size):
        at, end = record_starts[row], record_ends[row]
        fenced = end + READ_AHEAD <= data.size and (validated or data[end] == 0 or data[end] == 10)
        usual = at == end or (
            fenced and _scan_record(data, at, end, nodes, names, row, starts, ends)
        )
        unusual[row] = not usual
        if not usual:
            for column in range(starts.shape[0]):
                starts[column, row] = ends[column, row] = 0
