"""Writes the canonical texts of a column of one type.

Text i goes to out[bounds[i] : bounds[i + 1]], and takes at most MAX_LENGTH bytes. A kernel that
returns a flag stops at the first value that it cannot spell, and then returns False.
"""

from bottomk_kernels.core.jit import Bytes, Ints, kernel, wide
from bottomk_kernels.parsing.spelling import (
    FAILED,
    short_decimal,
    write_number,
    write_time,
    write_uuid,
)


@kernel
def spell_numbers(numbers: Ints, is_signed: bool, scale: int, out: Bytes, bounds: Ints) -> bool:
    for row in range(numbers.size):
        bounds[row + 1] = write_number(numbers[row], is_signed, scale, out, bounds[row])
    return True


@kernel
def spell_floats(bits: Ints, is_single: bool, out: Bytes, bounds: Ints) -> bool:
    for row in range(bits.size):
        digits, scale = short_decimal(bits[row], is_single)
        if scale == FAILED:
            return False
        bounds[row + 1] = write_number(digits, digits < 0, scale, out, bounds[row])
    return True


@kernel
def spell_times(ticks: Ints, spelling: int, per_second: int, out: Bytes, bounds: Ints) -> bool:
    for row in range(ticks.size):
        end = write_time(spelling, per_second, ticks[row], wide(0), True, out, bounds[row])
        if end == FAILED:
            return False
        bounds[row + 1] = end
    return True


@kernel
def spell_uuids(data: Bytes, out: Bytes, bounds: Ints) -> bool:
    for row in range(bounds.size - 1):
        bounds[row + 1] = write_uuid(data, 16 * row, out, bounds[row])
    return True
