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

_COMMA, _NULL, _OPEN_ARRAY = b",n["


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
def _scalar_text(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The span and the kind of the scalar that fills data[at:end]. It is empty if UNUSUAL."""
    after, start, stop, kind = scan_scalar(data, at)
    if after == UNUSUAL or stop == UNUSUAL or skip_space(data, after, end) != end:
        return at, at, wide(UNUSUAL)
    return start, stop, kind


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
    """Count each array's elements and all of them, and give as many spans as there is room for.

    An empty span and null are empty arrays. kinds[row] becomes UNUSUAL for any other value, and if
    an element is missing. SCALARS are validated: it is also UNUSUAL if one is no scalar or has no
    span, and otherwise ESCAPED if one is.
    """
    found = 0
    for row in range(starts.size):
        block, end, before, kind = starts[row] + 1, ends[row], found, wide(PLAIN)
        if block > end or byte_at(data, block - 1) == _NULL:
            block = end
        elif byte_at(data, block - 1) != _OPEN_ARRAY:
            block, kind = end, wide(UNUSUAL)
        elif skip_space(data, block, end) == end - 1:
            block = end
        at = block
        depth = strings = escaped = wide(0)
        while block < end and kind != UNUSUAL:
            strings, escaped = _in_strings(data, block, strings, escaped)
            marks = wide(structure(data, block)) & ~strings
            if end - block < 64:
                marks &= (wide(1) << end - block) - 1
            while marks:
                mark, marks = block + trailing_zeros(np.uint64(marks)), marks & marks - 1
                byte = byte_at(data, mark)
                if byte != _COMMA and mark != end - 1:
                    # This bit is set in both opening brackets, and in neither closing one.
                    depth += (byte & 2) - 1
                    continue
                if depth:
                    continue
                start, stop, at = skip_space(data, at, mark), mark, mark + 1
                if wanted == SCALARS:
                    after, margin = scan_plain(data, start)
                    if after == mark:
                        start, stop = start + margin, mark - margin
                    else:
                        start, stop, own_kind = _scalar_text(data, start, mark)
                        kind |= own_kind
                elif start == stop:
                    kind = wide(UNUSUAL)
                elif wanted == NOT_NULL and byte_at(data, start) == _NULL:
                    continue
                if found < item_starts.size:
                    item_starts[np.uint64(found)], item_ends[np.uint64(found)] = start, stop
                found += 1
            block += 64
        sizes[row], kinds[row] = found - before, kind if at == end else UNUSUAL
    return found
