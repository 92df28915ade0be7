"""Reads librdkafka's messages, given their addresses, with no Python object for any.

Only `rd_kafka_message_t` is read, which is a public struct. A C function is passed as its address,
so that the compiled kernels can be cached.
"""

import numpy as np

from bottomk_kernels.core.jit import Bytes, Ints, kernel
from bottomk_kernels.core.pointers import (
    address_of,
    call,
    copy_from,
    fetch_ahead,
    read_byte,
    read_int32,
    read_int64,
)

# The rows of `fields`. All but the last are the struct's members, which lie 8 bytes apart.
ERROR, TOPIC, PARTITION, VALUE, VALUE_BYTES, KEY, KEY_BYTES, OFFSET, ADDRESS = range(9)
FIELDS = ADDRESS + 1
_AHEAD = 8


@kernel
def consume(
    consume_batch_queue: int, queue: int, wait_ms: int, messages: Ints, step: int, room: int
) -> tuple[int, int]:
    """Take messages, `step` at a time, while their keys and values leave some `room` in bytes.

    Only the first step waits. Returns how many there are, or -1, and the room that is left.
    """
    count, into = 0, address_of(messages)
    while count < messages.size and room > 0:
        wanted = min(step, messages.size - count)
        arguments = (queue, 0 if count else wait_ms, into + 8 * count, wanted)
        taken = call(consume_batch_queue, np.int64(0), arguments)
        if taken < 0:
            return count if count else -1, room
        for row in range(count, count + taken):
            room -= read_int64(messages[row] + 8 * VALUE_BYTES)
            room -= read_int64(messages[row] + 8 * KEY_BYTES)
        count += taken
        if taken < wanted:
            break
    return count, room


@kernel
def read_fields(messages: Ints, fields: Ints) -> None:
    for row in range(messages.size):
        message = messages[row]
        fetch_ahead(messages[min(row + _AHEAD, messages.size - 1)] + 8 * OFFSET)
        for field in range(ADDRESS):
            is_short = field in (ERROR, PARTITION)
            at = message + 8 * field
            fields[field, row] = read_int32(at) if is_short else read_int64(at)
        fields[ADDRESS, row] = message


@kernel
def copy_out(
    addresses: Ints, lengths: Ints, gap: int, data: Bytes, starts: Ints, ends: Ints
) -> None:
    """Copy each span into `data`, with a `gap` of no or one zero byte. Zeros fill the rest."""
    at = 0
    for row in range(addresses.size):
        coming = addresses[min(row + _AHEAD, addresses.size - 1)]
        for line in range(0, 256, 64):
            fetch_ahead(coming + line)
        copy_from(addresses[row], lengths[row], data, at)
        starts[row], ends[row] = at, at + lengths[row]
        data[np.uint64(at + lengths[row])] = 0
        at += lengths[row] + gap
    for rest in range(at, data.size):
        data[rest] = 0


@kernel
def read_timestamps(messages: Ints, message_timestamp: int, times_ms: Ints) -> None:
    for row in range(messages.size):
        fetch_ahead(messages[min(row + _AHEAD, messages.size - 1)] + 8 * FIELDS)
        times_ms[row] = call(message_timestamp, np.int64(0), (messages[row], np.int64(0)))


@kernel
def find_headers(
    messages: Ints, message_headers: int, header_get_all: int, results: Ints, found: Ints
) -> int:
    """Count the headers, and describe as many as there is room for. `results` is work space.

    A column of `found` is a row, then the address and the length of the name and of the value.
    """
    count, into, error = 0, address_of(results), np.int32(0)
    for row in range(messages.size):
        if call(message_headers, error, (messages[row], into)):
            continue
        first = count
        while not call(
            header_get_all, error, (results[0], count - first, into + 8, into + 16, into + 24)
        ):
            if count < found.shape[1]:
                length = 0
                while read_byte(results[1] + length):
                    length += 1
                found[0, count], found[1, count], found[2, count] = row, results[1], length
                found[3, count], found[4, count] = results[2], results[3] if results[2] else 0
            count += 1
    return count


@kernel
def destroy(messages: Ints, message_destroy: int) -> None:
    for row in range(messages.size):
        coming = messages[min(row + _AHEAD, messages.size - 1)]
        for line in range(-128, 192, 64):
            fetch_ahead(coming + line)
        call(message_destroy, None, (messages[row],))
