"""Numbering texts, and listing the numbers that belong together."""

import numpy as np

from bottomk_kernels.core.intrinsics import copy_bytes, prefetch
from bottomk_kernels.core.jit import Bytes, Ints, Words, kernel
from bottomk_kernels.sketching.polynomial import hash_text
from bottomk_kernels.sketching.tabulation import MULTIPLIER
from bottomk_kernels.sketching.text import same_bytes

_LOW = np.uint64(2**32 - 1)
_LOOK_AHEAD = 16


@kernel
def hash_texts(tables: Words, data: Bytes, starts: Ints, ends: Ints, out: Words) -> None:
    """32 well-mixed bits for each text."""
    for row in range(starts.size):
        hashed = hash_text(tables, data, starts[row], ends[row]) * tables[MULTIPLIER]
        hashed = (hashed ^ hashed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
        out[row] = hashed >> np.uint64(32)


@kernel
def intern(
    slots: Words,
    store: Bytes,
    bounds: Ints,
    size: int,
    data: Bytes,
    starts: Ints,
    ends: Ints,
    hashes: Words,
    add: bool,
    numbers: Ints,
) -> int:
    """Find each text's number, and return how many texts are now stored.

    Text i is store[bounds[i] : bounds[i + 1]], and its slot holds its hash above i + 1. A new text
    gets the next number, or -1 without `add`. The caller provides room for all to be new.
    """
    mask = np.uint64(slots.size - 1)
    for row in range(starts.size):
        if row + _LOOK_AHEAD < starts.size:
            prefetch(slots, np.int64(hashes[row + _LOOK_AHEAD] & mask))
        start, length = starts[row], ends[row] - starts[row]
        slot, number = hashes[row] & mask, -1
        while slots[slot]:
            if slots[slot] >> np.uint64(32) == hashes[row]:
                held = np.int64(slots[slot] & _LOW) - 1
                at = bounds[held]
                if bounds[held + 1] - at == length and same_bytes(data, start, store, at, length):
                    number = int(held)
                    break
            slot = (slot + np.uint64(1)) & mask
        if number < 0 and add:
            number, size = size, size + 1
            copy_bytes(data, start, start + length, store, bounds[number])
            bounds[size] = bounds[number] + length
            slots[slot] = hashes[row] << np.uint64(32) | np.uint64(size)
        numbers[row] = number
    return size


@kernel
def move_slots(slots: Words, larger: Words) -> None:
    mask = np.uint64(larger.size - 1)
    for entry in slots:
        if entry:
            slot = entry >> np.uint64(32) & mask
            while larger[slot]:
                slot = (slot + np.uint64(1)) & mask
            larger[slot] = entry


@kernel
def link(owners: Ints, first_member: int, newest: Ints, counts: Ints, previous: Ints) -> None:
    """Add the members from `first_member` on, each to the chain of its owner."""
    for at in range(owners.size):
        owner, member = owners[at], first_member + at
        previous[member], newest[owner] = newest[owner], member
        counts[owner] += 1


@kernel
def tally(pairs: Words, counts: Ints) -> None:
    """Each row of `pairs` is an owner and a value. Add up how many each owner has."""
    for at in range(pairs.shape[0]):
        counts[pairs[at, 0]] += 1


@kernel
def deal(pairs: Words, cursors: Ints, out: Words) -> None:
    """Write each value at its owner's cursor, and move that on."""
    for at in range(pairs.shape[0]):
        owner = pairs[at, 0]
        out[cursors[owner]] = pairs[at, 1]
        cursors[owner] += 1


@kernel
def walk(owners: Ints, newest: Ints, counts: Ints, previous: Ints, out: Ints) -> None:
    at = 0
    for owner in owners:
        member = newest[owner]
        for _ in range(counts[owner]):
            out[at] = member
            at, member = at + 1, previous[member]
