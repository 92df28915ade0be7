"""Finds wanted fields in JSON records without building objects.

The scanner either finds a record valid and gives its fields, or flags it as unusual. The caller
parses unusual records, which include all invalid ones, in Python.

Most records differ from the one before only in their values. So a record that is scanned in full
leaves a layout: the text between its values. The next ones are first compared with that, 32 bytes
at a time, and only their values are scanned. A block of records takes each step of the layout
together, because within one record every value would wait for the end of the one before.

An array on a wanted path is only skipped. The caller must validate it, as it reads the elements.
"""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at, differences, prefetch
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
from bottomk_kernels.parsing.json_arrays import array_end
from bottomk_kernels.parsing.json_values import (
    ARRAY,
    MAX_DEPTH,
    PLAIN,
    UNUSUAL,
    closing_quote,
    scan_flat,
    scan_plain,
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
# A record of a block that has followed the layout so far, and how far it has come.
CURSOR = np.dtype([(name, "i8") for name in ("row", "at", "end")])

# A full scan costs as much as so many failed tries of a layout. Tries are paid for from what they
# have saved, and from an allowance for each block.
_FULL_SCAN, _ALLOWANCE, _MAX_CREDIT = 5, 16, 256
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
def _scan_value(data: Bytes, at: int, end: int, has_column: bool) -> tuple[int, int, int, int]:
    if has_column and byte_at(data, at) == _OPEN_ARRAY:
        after = array_end(data, at, end)
        return after, at, after, wide(ARRAY)
    return scan_flat(data, at, end)


@inline
def _take(
    data: Bytes, at: int, value: tuple[int, int, int, int], node: Rows, found: Ints, row: int
) -> bool:
    """Note the value that `_scan_value` found at `at`. False if it is unusual for that node."""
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
def _clear(found: Ints, row: int) -> None:
    for column in range(found.shape[0]):
        found[column, 0, row] = found[column, 1, row] = found[column, 2, row] = 0


@callee
def _take_plain(
    data: Bytes, step: Rows, column: int, cursors: Rows, count: int, found: Ints
) -> int:
    """Move the cursors over a short step where its value is plain. The others come to the front.

    Returns how many those are.
    """
    left, model, length = 0, step.start, step.length
    in_text = (np.uint64(1) << np.uint64(length)) - np.uint64(1)
    block_bytes = cursors[np.uint64(count - 1)].end - cursors[0].at
    for number in range(count):
        cursor = cursors[np.uint64(number)]
        row, at, end = cursor.row, cursor.at, cursor.end
        prefetch(data, at + block_bytes)
        if at + length < end and not differences(data, at, model) & in_text:
            after, margin = scan_plain(data, at + length)
            if after != UNUSUAL:
                cursor.at = after
                if column >= 0:
                    found[np.uint64(column), 0, np.uint64(row)] = at + length + margin
                    found[np.uint64(column), 1, np.uint64(row)] = after - margin
                continue
        front, left = cursors[np.uint64(left)], left + 1
        cursor.row, cursor.at, cursor.end = front.row, front.at, front.end
        front.row, front.at, front.end = row, at, end
    return left


@inline
def _take_step(
    data: Bytes, nodes: Rows, step: Rows, is_last: bool, cursors: Rows, count: int, found: Ints
) -> int:
    """Move the first `count` cursors over a step. Keeps those that fit, and returns how many."""
    left, model, length, is_node = count, step.start, step.length, step.node >= 0
    node = nodes[np.uint64(max(step.node, 0))]
    column = node.column if is_node else wide(NO_COLUMN)
    is_leaf = node.first_child < 0 and node.raw_column < 0
    if length <= 32 and not is_last and (is_leaf or not is_node):
        left = _take_plain(data, step, column, cursors, count, found)
    while left:
        left -= 1
        cursor = cursors[np.uint64(left)]
        row, at, end = cursor.row, cursor.at + length, cursor.end
        fits = at <= end and repeats(data, at - length, model, length)
        if is_last:
            fits = fits and at == end
        elif fits:
            value = _scan_value(data, at, end, column >= 0)
            fits = value[0] != UNUSUAL and (not is_node or _take(data, at, value, node, found, row))
            cursor.at = value[0]
        if not fits:
            _clear(found, row)
            last, count = cursors[np.uint64(count - 1)], count - 1
            cursor.row, cursor.at, cursor.end = last.row, last.at, last.end
    return count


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

        has_column = node >= 0 and own.column >= 0
        byte, value = byte_at(data, at), _scan_value(data, at, end, has_column)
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
            if depth == MAX_DEPTH or not (is_object or (byte == _OPEN_ARRAY and not has_column)):
                return UNUSUAL
            depth += 1
            objects = objects << 1 | int(is_object)
            if node >= 0:
                if is_object and own.role == WANTED:
                    return UNUSUAL
                parent, parent_depth = node, depth
                if own.raw_column >= 0:
                    found[own.raw_column, 0, row], steps = at, layout.size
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
                step = layout[np.uint64(steps)]
                step.start, step.length, step.node = step_start, end - step_start, -1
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
                parent, parent_depth = closed.parent, depth - 1
            depth -= 1
            objects >>= 1


@inline
def _is_fenced(data: Bytes, end: int, is_part: bool) -> bool:
    return end + READ_AHEAD <= data.size and (is_part or byte_at(data, end) in (0, 10))


@kernel
def scan(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    nodes: Rows,
    names: Bytes,
    is_part: bool,
    layout: Rows,
    cursors: Rows,
    found: Ints,
    unusual: Flags,
) -> None:
    """Set found[column, :, row] to the start and the end of a value's span, and what it holds.

    `found` must come zeroed. `layout` and `cursors` are work space, and a block has a record for
    each cursor. The span is empty for a field that is null or missing, in an empty record and in
    an unusual one. A record must be followed by a zero byte or a line feed, unless it `is_part` of
    one that is.
    """
    for row in range(starts.size):
        unusual[row] = starts[row] != ends[row]
    steps = stop = wide(0)
    credit, is_untried = wide(_MAX_CREDIT), False
    for row in range(starts.size):
        if row == stop:
            stop, is_untried = min(row + cursors.size, starts.size), True
            credit = min(credit + _ALLOWANCE, wide(_MAX_CREDIT))
        if not unusual[row] or not _is_fenced(data, ends[row], is_part):
            continue
        if is_untried and steps > 0 and credit > 0:
            tried, is_untried = wide(0), False
            for other in range(row, stop):
                at, end = starts[np.uint64(other)], ends[np.uint64(other)]
                cursor = cursors[np.uint64(tried)]
                cursor.row, cursor.at, cursor.end = other, at, end
                tried += unusual[np.uint64(other)] and _is_fenced(data, end, is_part)
            count, number = tried, 0
            while count and number < steps:
                step, number = layout[np.uint64(number)], number + 1
                count = _take_step(data, nodes, step, number == steps, cursors, count, found)
            for number in range(count):
                unusual[np.uint64(cursors[number].row)] = False
            credit += _FULL_SCAN * count - tried
        if unusual[row]:
            steps = _scan_record(data, starts[row], ends[row], nodes, names, layout, found, row)
            unusual[row], is_untried = steps == UNUSUAL, True
            if steps == UNUSUAL:
                _clear(found, row)
