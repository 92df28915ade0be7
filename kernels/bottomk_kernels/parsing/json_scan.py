"""Finds wanted fields in JSON records without building objects.

The scanner either finds a record valid and gives its fields, or flags it as unusual. The caller
parses unusual records, which include all invalid ones, in Python.

Most records differ from the one before only in their values. So a record that is scanned in full
leaves a layout: the text between its values. The next ones are first compared with that, 32 bytes
at a time, and only their values are scanned.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at, prefetch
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
from bottomk_kernels.parsing.json_values import (
    ARRAY,
    PLAIN,
    UNUSUAL,
    closing_quote,
    scan_flat,
    skip_space,
)
from bottomk_kernels.sketching.spans import repeats
from bottomk_kernels.sketching.text import same_bytes

MAX_NODES = 64
# What a node's name means: a step on the way, a wanted field, or something that Python must read.
PASSED, WANTED, ALWAYS_UNUSUAL = 0, 1, 2
NO_COLUMN = -1
# The wanted paths as a tree whose root is node 0. A node's name is names[start : start + length].
# `column` receives a wanted value, or an array that is on the way, and `raw_column` any value's
# JSON as written.
_NODE_FIELDS = ("parent", "first_child", "sibling", "start", "length", "column", "raw_column")
NODE = np.dtype([(name, "i8") for name in (*_NODE_FIELDS, "role")])
# A step of a layout: the text data[start : start + length], then the value of a node or of none.
STEP = np.dtype([(name, "i8") for name in ("start", "length", "node")])

_MAX_DEPTH = 60
_QUOTE, _BACKSLASH, _COLON, _COMMA = b'"\\:,'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"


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
def _take(
    data: Bytes, at: int, value: tuple[int, int, int, int], node: Rows, found: Ints, row: int
) -> bool:
    """Note the value that `scan_flat` found at `at`. False if it is unusual for that node."""
    after, start, end, kind = value
    may_hold_object = byte_at(data, at + 1) in (_OPEN_OBJECT, _BACKSLASH, 32)
    if node.first_child >= 0 and byte_at(data, at) == _QUOTE and may_hold_object:
        return False
    column, raw_column, own = np.uint64(node.column), np.uint64(node.raw_column), np.uint64(row)
    if node.raw_column >= 0:
        found[raw_column, 0, own], found[raw_column, 1, own] = at, after
    if node.role == WANTED or (kind == ARRAY and node.column >= 0):
        found[column, 0, own], found[column, 1, own], found[column, 2, own] = start, end, kind
        return end != UNUSUAL
    return True


@inline
def _follows_layout(
    data: Bytes, at: int, end: int, nodes: Rows, layout: Rows, steps: int, found: Ints, row: int
) -> bool:
    for number in range(steps):
        step = layout[np.uint64(number)]
        if at + step.length > end or not repeats(data, at, step.start, step.length):
            break
        at += step.length
        if number == steps - 1:
            return bool(at == end)
        value = scan_flat(data, at, end)
        if value[0] == UNUSUAL:
            break
        if step.node >= 0 and not _take(data, at, value, nodes[np.uint64(step.node)], found, row):
            break
        at = value[0]
    return False


@callee
def _scan_record(
    data: Bytes, at: int, end: int, nodes: Rows, names: Bytes, layout: Rows, found: Ints, row: int
) -> int:
    """Returns UNUSUAL, or the steps of the record's layout, which are 0 if it cannot have one."""
    depth = 0
    objects = 0  # a stack of bits: whether each open container is an object
    parent, parent_depth = wide(-1), 0  # the innermost open container that is on a wanted path
    node = 0  # what the coming value is in the tree, or -1
    seen = 0
    steps, step_start = 0, at
    while True:
        at = skip_space(data, at, end)
        if objects & 1:
            if byte_at(data, at) != _QUOTE:
                return UNUSUAL
            quote, kind = closing_quote(data, at + 1)
            watched = depth == parent_depth
            if quote == UNUSUAL or (watched and kind != PLAIN):
                return UNUSUAL
            node = _child(nodes, names, parent, data, at + 1, quote - at - 1) if watched else -1
            at = skip_space(data, quote + 1, end)
            if byte_at(data, at) != _COLON:
                return UNUSUAL
            at = skip_space(data, at + 1, end)
        own = nodes[np.uint64(max(node, 0))]
        if node >= 0:
            if own.role == ALWAYS_UNUSUAL or seen >> node & 1:
                return UNUSUAL
            seen |= 1 << node

        byte, value = byte_at(data, at), scan_flat(data, at, end)
        if value[0] != UNUSUAL:
            if node >= 0 and not _take(data, at, value, own, found, row):
                return UNUSUAL
            if steps < layout.size:
                step = layout[np.uint64(steps)]
                step.start, step.length, step.node = step_start, at - step_start, node
            steps, node = steps + 1, -1
            step_start = at = value[0]
        else:
            is_object = byte == _OPEN_OBJECT
            if depth == _MAX_DEPTH or not (is_object or byte == _OPEN_ARRAY):
                return UNUSUAL
            depth += 1
            objects = objects << 1 | int(is_object)
            if node >= 0:
                if is_object and own.role == WANTED:
                    return UNUSUAL
                parent, parent_depth = node, depth
                if own.raw_column >= 0:
                    found[own.raw_column, 0, row], steps = at, layout.size
                if own.column >= 0 and not is_object:
                    found[own.column, 0, row], steps = at, layout.size
            node = -1
            at = skip_space(data, at + 1, end)
            if byte_at(data, at) != byte + 2:  # both closing brackets are two codes on
                continue

        while True:
            at = skip_space(data, at, end)
            if depth == 0:
                if at != end:
                    return UNUSUAL
                if steps >= layout.size:
                    return 0
                layout[steps].start, layout[steps].length = step_start, end - step_start
                return steps + 1
            byte = byte_at(data, at)
            at += 1
            if byte == _COMMA:
                break
            if byte != (_CLOSE_OBJECT if objects & 1 else _CLOSE_ARRAY):
                return UNUSUAL
            if depth == parent_depth:
                closed = nodes[np.uint64(parent)]
                if closed.raw_column >= 0:
                    found[closed.raw_column, 1, row] = at
                if closed.column >= 0 and byte == _CLOSE_ARRAY:
                    found[closed.column, 1, row], found[closed.column, 2, row] = at, ARRAY
                parent, parent_depth = closed.parent, depth - 1
            depth -= 1
            objects >>= 1


@inline
def _clear(found: Ints, row: int) -> None:
    for column in range(found.shape[0]):
        found[column, 0, row] = found[column, 1, row] = found[column, 2, row] = 0


@kernel
def scan(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    nodes: Rows,
    names: Bytes,
    validated: bool,
    layout: Rows,
    found: Ints,
    unusual: Flags,
) -> None:
    """Set found[column, :, row] to the start and the end of a value's span, and what it holds.

    `found` must come zeroed, and `layout` is work space. The span is empty for a field that is null
    or missing, in an empty record and in an unusual one. A record must be followed by a zero byte
    or a line feed, unless it is `validated`, as a part of what an earlier scan accepted.
    """
    steps = wide(0)
    for row in range(starts.size):
        at, end = starts[row], ends[row]
        prefetch(data, end + 1024)
        unusual[row] = at != end
        is_fenced = end + READ_AHEAD <= data.size and (validated or byte_at(data, end) in (0, 10))
        if at == end or not is_fenced:
            continue
        if not _follows_layout(data, at, end, nodes, layout, steps, found, row):
            _clear(found, row)
            steps = _scan_record(data, at, end, nodes, names, layout, found, row)
        unusual[row] = steps == UNUSUAL
        if steps == UNUSUAL:
            _clear(found, row)
