"""Reads the usual forms of IP addresses, and writes each address or network in its one spelling."""

import numpy as np

from bottomk_kernels.core.intrinsics import byte_at
from bottomk_kernels.core.jit import Bytes, Flags, Ints, callee, inline, kernel, wide
from bottomk_kernels.parsing.spelling import write_number

# Eight groups with their colons, and /128.
MAX_LENGTH = 43
WHOLE_ADDRESS = -1
GROUPS = 8
_FAILED = -1
_POINT, _COLON, _SLASH, _ZERO, _OPEN, _CLOSE = b".:/0[]"
_HEX_LETTERS = np.frombuffer(b"0123456789abcdef", np.uint8)
_HEX_DIGITS = np.full(256, 16, np.uint8)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


@inline
def _read_digits(data: Bytes, at: int, end: int, base: int) -> tuple[int, int]:
    """A number, and where it ends."""
    number = 0
    while at < end:
        digit = wide(_HEX_DIGITS[np.uint64(byte_at(data, at))])
        if digit >= base:
            break
        number, at = number * base + digit, at + 1
    return number, at


@inline
def _read_ipv4(data: Bytes, at: int, end: int, groups: Ints, first: int) -> int:
    """Fills two groups, and returns where the address ends."""
    address = 0
    for octet in range(4):
        number, after = _read_digits(data, at, end, wide(10))
        digits = 1 + int(number > 9) + int(number > 99)
        if after - at != digits or number > 255:
            return _FAILED
        if octet < 3 and (after == end or byte_at(data, after) != _POINT):
            return _FAILED
        address, at = address << 8 | number, after + 1
    groups[first], groups[first + 1] = address >> 16, address & 0xFFFF
    return at - 1


@callee
def _read_ipv6(data: Bytes, at: int, end: int, groups: Ints) -> bool:
    count, gap = 0, _FAILED
    if end - at >= 2 and byte_at(data, at) == byte_at(data, at + 1) == _COLON:
        at, gap = at + 2, 0
    while at < end:
        number, after = _read_digits(data, at, end, wide(16))
        if count == GROUPS or not 0 < after - at <= 4:
            return False
        if after < end and byte_at(data, after) == _POINT:
            if count > GROUPS - 2 or _read_ipv4(data, at, end, groups, wide(count)) != end:
                return False
            count += 2
            break
        groups[count], count, at = number, count + 1, after + 1
        if after < end and (at == end or byte_at(data, after) != _COLON):
            return False
        if at < end and gap == _FAILED and byte_at(data, at) == _COLON:
            at, gap = at + 1, count
    missing = GROUPS - count
    if gap == _FAILED or not missing:
        return gap == _FAILED and not missing
    for group in range(GROUPS - 1, gap - 1, -1):
        groups[group] = groups[group - missing] if group >= gap + missing else 0
    return True


@inline
def _is_port(data: Bytes, at: int, end: int) -> bool:
    if not 2 <= end - at <= 6 or byte_at(data, at) != _COLON:
        return False
    return _read_digits(data, at + 1, end, wide(10))[1] == end


@inline
def _read_raw(data: Bytes, start: int, end: int, groups: Ints) -> bool:
    """False if the bytes could also be an address that is written out."""
    points = 0
    for at in range(start, end):
        points += int(byte_at(data, at) == _POINT) + 3 * int(byte_at(data, at) == _COLON)
    for group in range((end - start) // 2):
        at = start + 2 * group
        groups[group] = byte_at(data, at) << 8 | byte_at(data, at + 1)
    return points < 3


@inline
def _read(data: Bytes, start: int, end: int, ports: bool, raw: bool, groups: Ints) -> int:
    """Returns how many groups of 16 bits the address has, or 0."""
    after = _read_ipv4(data, start, end, groups, wide(0))
    if after != _FAILED:
        return 2 if after == end or (ports and _is_port(data, after, end)) else 0
    if raw and end - start in (4, 16) and _read_raw(data, start, end, groups):
        if end - start == 4:
            return 2
    else:
        if byte_at(data, start) == _OPEN:
            start = after = start + 1
            while after < end and byte_at(data, after) != _CLOSE:
                after += 1
            if not (after + 1 == end or (ports and _is_port(data, after + 1, end))):
                return 0
            end = after
        if not _read_ipv6(data, start, end, groups):
            return 0
    if groups[0] | groups[1] | groups[2] | groups[3] | groups[4] or groups[5] != 0xFFFF:
        return GROUPS
    groups[0], groups[1] = groups[6], groups[7]
    return 2


@inline
def _write_ipv6(groups: Ints, out: Bytes, to: int) -> int:
    """As in RFC 5952, the first of the longest runs of two or more zeros is left out."""
    gap, gap_end, run = -1, -1, 0
    for group in range(GROUPS):
        run = 0 if groups[group] else run + 1
        if run > max(gap_end - gap, 1):
            gap, gap_end = group + 1 - run, group + 1
    for group in range(GROUPS):
        if group == gap or (group and not gap < group < gap_end):
            out[np.uint64(to)], to = _COLON, to + 1
        if not gap <= group < gap_end:
            for shift in (12, 8, 4, 0):
                out[np.uint64(to)] = _HEX_LETTERS[np.uint64(groups[group] >> shift & 15)]
                to += int(groups[group] >> shift > 0 or not shift)
    if gap_end == GROUPS:
        out[np.uint64(to)], to = _COLON, to + 1
    return to


@inline
def _write_ipv4(groups: Ints, out: Bytes, to: int) -> int:
    address = groups[0] << 16 | groups[1]
    for shift in (24, 16, 8, 0):
        octet = address >> shift & 255
        for power in (100, 10, 1):
            out[np.uint64(to)] = _ZERO + octet // power % 10
            to += int(octet >= power or power == 1)
        out[np.uint64(to)], to = _POINT, to + 1
    return to - 1


@kernel
def respell(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    bits: int,
    ports: bool,
    raw: bool,
    groups: Ints,
    out: Bytes,
    bounds: Ints,
    unsure: Flags,
) -> None:
    """Write the network of so many `bits` around address i to out[bounds[i] : bounds[i + 1]].

    An address may have a port if `ports`, and be its bytes if `raw`. Any other text that is not
    empty is unsure. `groups` is work space, and `out` needs MAX_LENGTH bytes for each text.
    """
    to = bounds[0] = wide(0)
    for row in range(starts.size):
        start, end = starts[row], ends[row]
        size = _read(data, start, end, ports, raw, groups) if start < end else 0
        unsure[row] = start < end and not size
        if size:
            kept = 16 * size if bits == WHOLE_ADDRESS else min(bits, 16 * size)
            for group in range(kept // 16, size):
                groups[group] &= 0xFFFF_0000 >> max(kept - 16 * group, 0)
            to = _write_ipv6(groups, out, to) if size == GROUPS else _write_ipv4(groups, out, to)
            if bits != WHOLE_ADDRESS:
                out[np.uint64(to)] = _SLASH
                to = write_number(kept, False, wide(0), out, to + 1)
        bounds[row + 1] = to
