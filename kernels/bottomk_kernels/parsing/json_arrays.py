"""Finds where JSON arrays end, and their elements.

Brackets and commas outside strings are found 64 bytes at a time, so no element waits for the one
before it to be scanned. That validates nothing: an array is valid if each of its elements then is.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import (
    backslashes,
    brackets,
    byte_at,
    prefetch,
    quotes,
    structure,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Bytes, Ints, callee, inline, kernel, wide
from bottomk_kernels.parsing.json_values import (
    MAX_DEPTH,
    PLAIN,
    UNUSUAL,
    scan_plain,
    scan_scalar,
    skip_space,
)

# What to give of an array: each element's JSON, the same without nulls, or each scalar's text.
ELEMENTS, NOT_NULL, SCALARS = 0, 1, 2

_COMMA, _SPACE, _NULL, _OPEN_ARRAY = b", n["


@inline
def _in_strings(data: Bytes, at: int, before: int, escaped: int) -> tuple[int, int]:
    """A bit for each of 64 bytes that is in a string, and 1 if the next byte is escaped.

    `before` and `escaped` are what the 64 bytes before gave.
    """
    prefetch(data, at + 1024)
    bits, slashes = wide(quotes(data, at)) & ~escaped, wide(backslashes(data, at)) & ~escaped
    escaped = wide(0)
    while slashes:
        slash = slashes & -slashes
        bits, slashes = bits & ~(slash << 1), slashes & ~(slash | slash << 1)
        escaped = wide(slash < 0)
    # Each quote flips all the bits above it.
    bits ^= bits << 1
    bits ^= bits << 2
    bits ^= bits << 4
    bits ^= bits << 8
    bits ^= bits << 16
    return bits ^ bits << 32 ^ before >> 63, escaped


@callee
def array_end(data: Bytes, at: int, end: int) -> int:
    """Where the array at `at` ends if it is valid. It is UNUSUAL if that is not by `end`."""
    depth = strings = escaped = wide(0)
    while at < end:
        strings, escaped = _in_strings(data, at, strings, escaped)
        marks = wide(brackets(data, at)) & ~strings
        while marks:
            mark = at + trailing_zeros(np.uint64(marks))
            depth += 1 if byte_at(data, mark) == _OPEN_ARRAY else -1
            if mark >= end or depth > MAX_DEPTH:
                return UNUSUAL
            if depth == 0:
                return int(mark + 1)
            marks &= marks - 1
        at += 64
    return UNUSUAL


@callee
def _split(data: Bytes, at: int, end: int, item_ends: Ints, found: int) -> int:
    """Note where the elements in data[at:end] end, while there is room, and count on."""
    depth = strings = escaped = wide(0)
    while at < end:
        strings, escaped = _in_strings(data, at, strings, escaped)
        marks = wide(structure(data, at)) & ~strings
        if end - at < 64:
            marks &= (wide(1) << end - at) - 1
        while marks:
            mark, marks = at + trailing_zeros(np.uint64(marks)), marks & marks - 1
            byte = byte_at(data, mark)
            if byte != _COMMA:
                # This bit is set in both opening brackets, and in neither closing one.
                depth += (byte & 2) - 1
            elif depth == 0:
                if found < item_ends.size:
                    item_ends[np.uint64(found)] = mark
                found += 1
        at += 64
    if found < item_ends.size:
        item_ends[np.uint64(found)] = end
    return found + 1


@callee
def _read_scalars(data: Bytes, at: int, starts: Ints, ends: Ints, first: int, after: int) -> int:
    """Turn the ends of elements that begin at `at` into the spans of texts. Returns their kind."""
    kind = wide(PLAIN)
    while first < after:
        start, end = at + wide(byte_at(data, at) == _SPACE), ends[np.uint64(first)]
        stop, margin = scan_plain(data, start)
        if stop == end:
            start, stop = start + margin, stop - margin
        else:
            past, start, stop, own_kind = scan_scalar(data, skip_space(data, at, end))
            kind |= own_kind
            if past == UNUSUAL or stop == UNUSUAL or skip_space(data, past, end) != end:
                return UNUSUAL
        starts[np.uint64(first)], ends[np.uint64(first)] = start, stop
        first, at = first + 1, end + 1
    return kind


@kernel
def find_elements(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    wanted: int,
    kinds: Ints,
    sizes: Ints,
    item_starts: Ints,
    item_ends: Ints,
) -> int:
    """Count each array's elements and give their spans. Returns the room that all of them take.

    If that is more than there is, nothing else holds. An empty span and null are empty arrays.
    kinds[row] becomes UNUSUAL for any other value, and if an element is missing. SCALARS are
    validated: it is also UNUSUAL if one is no scalar or has no span, and else ESCAPED if one is.
    """
    found = wide(0)
    for row in range(starts.size):
        at, end, first, kind = starts[row] + 1, ends[row] - 1, found, wide(PLAIN)
        if starts[row] < ends[row] and byte_at(data, at - 1) != _NULL:
            if byte_at(data, at - 1) != _OPEN_ARRAY:
                kind = wide(UNUSUAL)
            elif skip_space(data, at, end) < end:
                found = _split(data, at, end, item_ends, first)
        if found > item_ends.size:
            continue
        if wanted == SCALARS:
            kind |= _read_scalars(data, at, item_starts, item_ends, first, found)
        else:
            after, found = found, first
            for element in range(first, after):
                end = item_ends[np.uint64(element)]
                start, at = skip_space(data, at, end), end + 1
                item_starts[np.uint64(found)], item_ends[np.uint64(found)] = start, end
                found += wanted == ELEMENTS or byte_at(data, start) != _NULL
                if start == end:
                    kind = wide(UNUSUAL)
        if kind == UNUSUAL:
            found = first
        sizes[row], kinds[row] = found - first, kind
    return found
