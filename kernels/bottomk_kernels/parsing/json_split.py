"""Finds the records in a JSON array, or in a run of objects, by following quotes and brackets."""

from bottomk_kernels.core.intrinsics import byte_at
from bottomk_kernels.core.jit import Bytes, Ints, kernel, wide

NO_FAULT, OPEN_STRING, STRAY_BRACKET, TOO_DEEP = range(4)
_QUOTE, _BACKSLASH, _COMMA, _SPACE, _TAB, _RETURN, _LINE_FEED = b'"\\, \t\r\n'
_OPEN_ARRAY, _CLOSE_ARRAY, _OPEN_OBJECT, _CLOSE_OBJECT = b"[]{}"


@kernel
def split_records(
    data: Bytes, outer: int, depth: int, max_depth: int, starts: Ints, ends: Ints, lines: Ints
) -> tuple[int, int, int, int, int]:
    """Fills in each whole record's span, and the number of lines before it.

    Records lie at the depth `outer`, which is 1 in an array, and the data begins between two of
    them, at `depth`. Returns how many there are and the fault. Then come the place, the line and
    the depth of the fault, or else those at which the unfinished record begins.
    """
    count = at = line = start = end = start_line = wide(0)
    start_depth = depth
    while at < data.size:
        byte, at = byte_at(data, at), at + 1
        if byte in (_SPACE, _LINE_FEED, _TAB, _RETURN):
            line += byte == _LINE_FEED
            continue
        opens, closes = byte in (_OPEN_ARRAY, _OPEN_OBJECT), byte in (_CLOSE_ARRAY, _CLOSE_OBJECT)
        is_outermost = (opens and depth == 0) or (closes and depth == 1)
        is_brace = byte in (_OPEN_OBJECT, _CLOSE_OBJECT)
        if (closes and depth == 0) or (outer and is_outermost and is_brace):
            return count, wide(STRAY_BRACKET), at - 1, line, depth
        if opens and depth == max_depth + outer:
            return count, wide(TOO_DEEP), at - 1, line, depth
        # An array's own brackets and commas are part of no record.
        is_between = (outer == 1 and is_outermost) or (byte == _COMMA and depth <= outer)
        if end > start and (is_between or (opens and depth == 0)):
            starts[count], ends[count], lines[count] = start, end, start_line
            count, start = count + 1, end
        if end == start:
            start, end, start_line, start_depth = at - 1, at - 1, line, depth
        depth += wide(opens) - wide(closes)
        if byte == _QUOTE:
            is_escaped = False
            while at < data.size:
                byte, at = byte_at(data, at), at + 1
                if byte == _LINE_FEED:
                    return count, wide(OPEN_STRING), at - 1, line, depth
                if byte == _QUOTE and not is_escaped:
                    break
                is_escaped = byte == _BACKSLASH and not is_escaped
        if not is_between:
            end = at
            if closes and depth == 0:
                starts[count], ends[count], lines[count] = start, end, start_line
                count, start = count + 1, end
    if end == start:
        return count, wide(NO_FAULT), at, line, depth
    return count, wide(NO_FAULT), start, start_line, start_depth
