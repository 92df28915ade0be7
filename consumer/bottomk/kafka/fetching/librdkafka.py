"""The few functions of librdkafka's public C API that the native fetcher calls."""

import ctypes
import sys
from ctypes import c_char_p, c_int, c_int32, c_int64, c_size_t, c_void_p
from functools import cache
from typing import Any

from confluent_kafka import cimpl

CONSUMER, NO_CONSUMER_CLOSE = 1, 0x8
ErrorCallback = ctypes.CFUNCTYPE(None, c_void_p, c_int, c_char_p, c_void_p)

# Each name without "rd_kafka_": its result, then its arguments.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "conf_new": (c_void_p,),
    "conf_destroy": (None, c_void_p),
    "conf_set": (c_int, c_void_p, c_char_p, c_char_p, c_char_p, c_size_t),
    "conf_set_error_cb": (None, c_void_p, ErrorCallback),
    "conf_set_log_cb": (None, c_void_p, c_void_p),
    "new": (c_void_p, c_int, c_void_p, c_char_p, c_size_t),
    "destroy_flags": (None, c_void_p, c_int),
    "poll_set_consumer": (c_int, c_void_p),
    "queue_get_consumer": (c_void_p, c_void_p),
    "queue_destroy": (None, c_void_p),
    "topic_name": (c_char_p, c_void_p),
    "topic_partition_list_new": (c_void_p, c_int),
    "topic_partition_list_destroy": (None, c_void_p),
    "topic_partition_list_add": (c_void_p, c_void_p, c_char_p, c_int32),
    "topic_partition_list_set_offset": (c_int, c_void_p, c_char_p, c_int32, c_int64),
    "incremental_assign": (c_void_p, c_void_p, c_void_p),
    "incremental_unassign": (c_void_p, c_void_p, c_void_p),
    "pause_partitions": (c_int, c_void_p, c_void_p),
    "resume_partitions": (c_int, c_void_p, c_void_p),
    "err2str": (c_char_p, c_int),
    "error_string": (c_char_p, c_void_p),
    "error_destroy": (None, c_void_p),
    "message_errstr": (c_char_p, c_void_p),
}
# Kernels call these, by address.
_FOR_KERNELS = (
    "consume_batch_queue",
    "message_destroy",
    "message_timestamp",
    "message_headers",
    "header_get_all",
)


class Library:
    """`library.new` is rd_kafka_new, and so on."""

    def __init__(self) -> None:
        if ctypes.sizeof(c_void_p) != 8 or sys.byteorder != "little":
            raise OSError("it needs a 64-bit little-endian machine")
        # A lookup through the binding's own module finds the very library that it is linked to.
        shared = ctypes.CDLL(cimpl.__file__)
        try:
            self._functions = {name: shared[f"rd_kafka_{name}"] for name in _FUNCTIONS}
            self.addresses = {
                name: ctypes.cast(shared[f"rd_kafka_{name}"], c_void_p).value or 0
                for name in _FOR_KERNELS
            }
        except AttributeError as error:
            raise OSError(str(error)) from None
        for name, (result, *arguments) in _FUNCTIONS.items():
            self._functions[name].restype, self._functions[name].argtypes = result, arguments

    def __getattr__(self, name: str) -> Any:
        return self._functions[name]


@cache
def library() -> Library:
    """Raises OSError, with the cause, if librdkafka cannot be called from here."""
    return Library()
