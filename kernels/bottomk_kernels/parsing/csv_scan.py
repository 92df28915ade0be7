"""Splits CSV into rows and cells, and copies out the wanted cells without their quotes.

The rules are those of RFC 4180, but a line may also end in a bare line feed, and a quote inside an
unquoted cell is an ordinary character. A row with a quote out of place costs only its first line.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from bottomk_kernels.core.intrinsics import (
    I8,
    address,
    byte_at,
    copy_bytes,
    intrinsic,
    lane_bits,
    load,
    splat,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Rows, inline, kernel, wide

# What a row is, from best to worst. OPEN is inside quotes where its text ends, so the next text
# may complete it.
GOOD, BLANK, MISFIT, STRAY_QUOTE, STRAY_RETURN, OPEN, TOO_MANY_QUOTES = range(7)
# When the spaces before a cell are dropped. BY_TEXT does it if a header that leads the text is
# `spaced`, and with no header if all the rows are.
NEVER, BY_TEXT, ALWAYS = range(3)
NO_QUOTE = -1
# The weight of a row with a byte that no header has.
NO_HEADER = -2
_STRIDE = 64

ROW = np.dtype(
    [
        # Its bytes, with the line end, and the number of its first copied cell.
        ("start", np.int64),
        ("end", np.int64),
        ("first_cell", np.int64),
        # The sum of its cells' WEIGHTS. It finds the rows that may be a header, in any order.
        ("weight", np.int64),
        ("text", np.int32),
        # The lines of its text that come before it.
        ("line", np.int32),
        # Its cells, and those up to the last that is not blank.
        ("cells", np.int32),
        ("filled", np.int32),
        ("state", np.int8),
        # Only blank rows come before it in its text.
        ("leads", np.bool_),
        # A space follows every delimiter that has something behind it.
        ("spaced", np.bool_),
        # Its quotes hold line breaks, and the lines may well be rows of their own.
        ("hides_rows", np.bool_),
    ],
    align=True,
)
# White space, with the two bytes of a no-break space, weighs nothing. Letter case is ignored.
WEIGHTS = np.array(
    [
        0 if byte in b" \t\n\v\f\r\xc2\xa0" else pow(48271, byte + 1, 2**31 - 1)
        for byte in bytes(range(256)).lower()
    ]
)
_LINE_FEED, _RETURN, _SPACE = b"\n\r "
# The lines after a stray quote are read again. This keeps the total linear.
_REREADS_PER_BYTE = 64


@intrinsic
def _stops(_typing: Any, data: Any, _at: Any, _lead: Any, _quote: Any) -> Any:
    """Bit i is set where data[at + i] is either of the two bytes, or may end a line."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(I8, _STRIDE)
        text = load(builder, address(context, builder, data, args[0], args[1], _STRIDE), vector)
        stops = builder.icmp_unsigned("<=", text, ir.Constant(vector, [_RETURN] * _STRIDE))
        for byte in args[2:]:
            wanted = splat(builder, builder.trunc(byte, I8), vector)
            stops = builder.or_(stops, builder.icmp_unsigned("==", text, wanted))
        return lane_bits(builder, stops)

    return types.uint64(data, *[types.int64] * 3), generate


@inline
def _plain_end(data: Bytes, at: int, end: int, lead: int, quote: int) -> int:
    """The end of some bytes that need no closer look."""
    if at + _STRIDE > data.size:
        return at
    return min(at + trailing_zeros(_stops(data, at, lead, quote)), end)


@inline
def _read_plain_row(
    data: Bytes,
    end: int,
    lead: int,
    quote: int,
    in_headers: Flags,
    wanted: Flags,
    row: Rows,
    out: Bytes,
    bounds: Ints,
) -> int:
    """As `_read_row`, for a row with no quotes or padding that is clearly no header. Else -1."""
    start, cell = wide(row.start), wide(row.first_cell)
    block, cells, filled, may_be_header = start, wide(0), wide(0), True
    while block < end and block + _STRIDE <= data.size:
        stops = _stops(data, block, lead, quote)
        while stops:
            stop = min(block + trailing_zeros(stops), end)
            byte = byte_at(data, stop) if stop < end else _LINE_FEED
            if byte != lead and byte != _LINE_FEED:
                return -1
            if stop > start:
                first, last = np.uint64(byte_at(data, start)), np.uint64(byte_at(data, stop - 1))
                if not WEIGHTS[first]:
                    return -1
                filled, may_be_header = (
                    cells + 1,
                    may_be_header & in_headers[first] & in_headers[last],
                )
            if cells < wanted.size and wanted[np.uint64(cells)]:
                used = bounds[np.uint64(cell)]
                copy_bytes(data, start, stop, out, used)
                cell, used = cell + 1, used + stop - start
                out[np.uint64(used)], bounds[np.uint64(cell)] = 0, used + 1
            cells, start, stops = cells + 1, stop + 1, stops & (stops - np.uint64(1))
            if byte == _LINE_FEED:
                row.end, row.cells, row.filled = min(start, end), cells, filled
                row.weight, row.state, row.spaced = NO_HEADER, GOOD, False
                return -1 if may_be_header else cell
        block += _STRIDE
    return -1


@inline
def _is_delimiter(data: Bytes, at: int, end: int, delimiter: Bytes) -> bool:
    matched = 0
    while matched < min(delimiter.size, end - at):
        if byte_at(data, at + matched) != byte_at(delimiter, matched):
            break
        matched += 1
    return matched == delimiter.size


@inline
def _read_row(
    data: Bytes,
    end: int,
    delimiter: Bytes,
    quote: int,
    drops_spaces: bool,
    in_headers: Flags,
    wanted: Flags,
    row: Rows,
    out: Bytes,
    bounds: Ints,
) -> tuple[int, int, int, bool]:
    """Reads the row that begins at row.start.

    Returns the number of the next cell, the line breaks and the delimiters inside its quotes, and
    whether a cell begins with a space.
    """
    at, cell, lead = wide(row.start), wide(row.first_cell), byte_at(delimiter, 0)
    if delimiter.size == 1 and lead != _SPACE and lead != quote:
        after = _read_plain_row(data, end, lead, quote, in_headers, wanted, row, out, bounds)
        if after >= 0:
            return after, wide(0), wide(0), False
    used, state = bounds[cell], wide(GOOD)
    weight = cells = filled = breaks = hidden = loose = tight = wide(0)
    has_spaces, may_be_header = False, True
    while True:
        step = wide(cells < wanted.size and wanted[cells])
        is_padded, before = at < end and byte_at(data, at) == _SPACE, weight
        while drops_spaces and at < end and byte_at(data, at) == _SPACE:
            at += 1
        if at < end and byte_at(data, at) == quote:
            at, state = at + 1, OPEN
            while at < end:
                byte, at = byte_at(data, at), at + 1
                if byte == quote:
                    if at == end or byte_at(data, at) != quote:
                        state = GOOD
                        break
                    at += 1
                elif byte == _RETURN and at < end and byte_at(data, at) == _LINE_FEED:
                    continue
                breaks, hidden = breaks + (byte == _LINE_FEED), hidden + (byte == lead)
                out[np.uint64(used)] = byte
                used, weight = used + step, weight + WEIGHTS[np.uint64(byte)]
                may_be_header = may_be_header and in_headers[np.uint64(byte)]
                if weight > before and not may_be_header:
                    start, at = at, _plain_end(data, at, end, lead, quote)
                    copy_bytes(data, start, start + step * (at - start), out, used)
                    used += step * (at - start)
        else:
            while at < end:
                byte = byte_at(data, at)
                if byte == lead and _is_delimiter(data, at, end, delimiter):
                    break
                if byte <= _RETURN and (byte == _LINE_FEED or byte == _RETURN):  # noqa: SIM109
                    break
                out[np.uint64(used)] = byte
                at, used, weight = at + 1, used + step, weight + WEIGHTS[np.uint64(byte)]
                may_be_header = may_be_header and in_headers[np.uint64(byte)]
                # The rest matters neither to a header nor to whether the cell is blank.
                if weight > before and not may_be_header:
                    start, at = at, _plain_end(data, at, end, lead, quote)
                    copy_bytes(data, start, start + step * (at - start), out, used)
                    used += step * (at - start)
        if step:
            out[used] = 0
            used, cell = used + 1, cell + 1
            bounds[cell] = used
        if cells:
            loose, tight = loose + is_padded, tight + (weight > before and not is_padded)
        cells, has_spaces = cells + 1, has_spaces or is_padded
        filled = cells if weight > before else filled
        if not _is_delimiter(data, at, end, delimiter):
            break
        at += delimiter.size
    cell_end = at
    while at < end and byte_at(data, at) == _RETURN:
        at += 1
    if at < end and byte_at(data, at) != _LINE_FEED:
        state = STRAY_RETURN if at > cell_end else STRAY_QUOTE
    row.end, row.cells, row.filled = min(at + 1, end), cells, filled
    row.weight = weight if may_be_header else NO_HEADER
    row.state, row.spaced = state, loose > 0 and not tight
    return cell, breaks, hidden, has_spaces


@kernel
def split_rows(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    delimiter: Bytes,
    quote: int,
    spacing: int,
    header_weight: int,
    in_headers: Flags,
    most_open_bytes: int,
    wanted: Flags,
    rows: Rows,
    out: Bytes,
    bounds: Ints,
) -> tuple[int, int]:
    """Fills `rows`, at least one for each text, and returns how many rows and cells there are.

    Cell i is out[bounds[i] : bounds[i + 1] - 1], and cell 0 is empty. A row fits if it has a cell
    for each flag in `wanted`, and only blank ones after those. There must be room for a row to
    each line, and in `out` for a byte more. `in_headers` flags the bytes that headers have.
    """
    count, cell, width = wide(0), wide(1), wanted.size
    out[0], bounds[0], bounds[1] = 0, 0, 1
    for text in range(starts.size):
        at, end, line, leads = starts[text], ends[text], wide(0), True
        allowance, first_row, first_cell = _REREADS_PER_BYTE * (end - at), count, cell
        mode, has_dropped = NEVER if spacing == BY_TEXT and width == 1 else spacing, False
        while True:
            row = rows[count]
            row.start, row.first_cell, row.text, row.line, row.leads = at, cell, text, line, leads
            next_cell, breaks, hidden, has_spaces = _read_row(
                data, end, delimiter, quote, mode != NEVER, in_headers, wanted, row, out, bounds
            )
            if row.state == OPEN and end - at > most_open_bytes:
                row.state = STRAY_QUOTE
            if mode == BY_TEXT:
                has_dropped = has_dropped or has_spaces
                if row.state != GOOD or (row.filled > 1 and not row.spaced):
                    mode = NEVER
                    if has_dropped:
                        at, line, leads = starts[text], wide(0), True
                        count, cell = first_row, first_cell
                        continue
                elif leads and row.weight == header_weight:
                    mode = ALWAYS
            row.hides_rows = False
            if row.state == GOOD:
                cell, line = next_cell, line + breaks
                if not row.filled:
                    row.state = BLANK
                elif not row.filled <= width <= row.cells:
                    row.state = MISFIT
                if breaks and row.filled:
                    row.hides_rows = row.state == MISFIT or 4 * hidden >= 3 * (width - 1) * breaks
            elif row.state != OPEN:
                allowance -= row.end - at
                if allowance < 0:
                    row.state, row.end = TOO_MANY_QUOTES, end
                else:
                    while at < end and byte_at(data, at) != _LINE_FEED:
                        at += 1
                    row.end = min(at + 1, end)
            at, line, count = row.end, line + 1, count + 1
            leads = leads and row.state == BLANK
            if at == end:
                break
    return count, cell
