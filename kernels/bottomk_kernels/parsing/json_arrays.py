"""Finds the elements of JSON arrays that the scanner has already validated.

Each kernel takes one JSON value for each row, or an empty span. It treats null as an empty array,
and flags any other value that is not an array as unusual.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import string_stops, structure_stops, trailing_zeros
from bottomk_kernels.core.jit import Bytes, Flags, Ints, inline, kernel

_QUOTE, _BACKSLASH, _COMMA, _SPACE, _NULL = b'"\\, n'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"


@inline
def _skip_space(data: Bytes, at: int) -> int:
    while data[np.uint64(at)] <= _SPACE:
        at += 1
    return at


@inline
def _closing_quote(data: Bytes, at: int) -> int:
    while True:
        stops = string_stops(data, at)
        if not stops:
            at += 32
            continue
        at += trailing_zeros(stops)
        if data[np.uint64(at)] == _QUOTE:
            break
        at += 1 + int(data[np.uint64(at)] == _BACKSLASH)
    return int(at)


@inline
def _element_end(data: Bytes, at: int) -> int:
    """The position of the comma or the bracket that follows the element at `at`."""
    depth = 0
    while True:
        if data[np.uint64(at)] == _QUOTE:
            at = _closing_quote(data, at + 1) + 1
        while not structure_stops(data, at):
            at += 32
        at += trailing_zeros(structure_stops(data, at))
        byte = data[np.uint64(at)]
        if depth == 0 and byte in (_COMMA, _CLOSE_ARRAY):
            return int(at)
        # A bracket and its brace differ in one bit.
        depth += int(byte | 32 == _OPEN_OBJECT) - int(byte | 32 == _CLOSE_OBJECT)
        at += int(byte != _QUOTE)


@inline
def _first_element(data: Bytes, start: int, end: int, row: int, unusual: Flags) -> int:
    """Where the first element starts, or `end` if there is none."""
    if start == end or data[start] == _NULL:
        return end
    if data[start] != _OPEN_ARRAY:
        unusual[row] = True
        return end
    first = _skip_space(data, start + 1)
    return end if first == end - 1 else first


@kernel
def pick_element(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    index: int,
    picked_starts: Ints,
    picked_ends: Ints,
    unusual: Flags,
) -> None:
    """Give each array's element at `index`, from the end if negative. Outputs must come zeroed."""
    for row in range(starts.size):
        end = ends[row]
        first = _first_element(data, starts[row], end, row, unusual)
        at, to_skip = first, index
        while index < 0 and at < end:
            last, at, to_skip = at, _element_end(data, at) + 1, to_skip + 1
            if index == -1:
                picked_starts[row], picked_ends[row] = last, at - 1
        at = end if index == -1 or to_skip < 0 else first
        while at < end and to_skip > 0:
            at, to_skip = _element_end(data, at) + 1, to_skip - 1
        if at < end:
            picked_starts[row], picked_ends[row] = at, _element_end(data, at)


@kernel
def find_elements(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    with_nulls: bool,
    unusual: Flags,
    sizes: Ints,
    element_starts: Ints,
    element_ends: Ints,
) -> int:
    """Count each array's elements and all of them, and give as many spans as there is room for."""
    found = 0
    for row in range(starts.size):
        at, before = _first_element(data, starts[row], ends[row], row, unusual), found
        while at < ends[row]:
            at = _skip_space(data, at)
            end = _element_end(data, at)
            if with_nulls or data[np.uint64(at)] != _NULL:
                if found < element_starts.size:
                    element_starts[np.uint64(found)], element_ends[np.uint64(found)] = at, end
                found += 1
            at = end + 1
        sizes[row] = found - before
    return found
