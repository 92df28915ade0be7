"""The formats that have no fields: text, packed keys and Java's integers."""

from collections.abc import Sequence

import numpy as np

from bottomk.records.batch import WHOLE_VALUE, Arrays, Column, Records, arrays_of
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.jit import Words

_LINE_FEED = ord("\n")


def decode_text(values: Sequence[bytes]) -> Records:
    """Each line of a value is one key."""
    data, starts, ends = Payloads.of(values).texts
    texts = Texts(data, starts, ends.copy())
    lines = {}
    if _LINE_FEED in texts.data:
        lines = {
            row: value.replace(b"\r\n", b"\n").split(b"\n")
            for row, value in enumerate(values)
            if b"\n" in value
        }
        texts.ends[list(lines)] = texts.starts[list(lines)]
    return Records(len(values), {WHOLE_VALUE: Column(texts, arrays_of(lines))})


def decode_u64(values: Sequence[bytes]) -> Records:
    """A value holds any number of little-endian 64-bit keys."""
    lengths = Payloads.of(values).lengths.copy()
    rejected = {
        row: f"{lengths[row]} bytes are not a whole number of 8-byte keys"
        for row in np.flatnonzero(lengths % 8).tolist()
    }
    if rejected:
        values = [b"" if row in rejected else value for row, value in enumerate(values)]
        lengths[list(rejected)] = 0
    keys: Words = np.frombuffer(b"".join(values), "<u8")
    arrays = Arrays(np.arange(len(values)), lengths // 8, keys)
    return Records(len(values), {WHOLE_VALUE: Column(Texts.empty(len(values)), arrays)}, rejected)


def decode_java_integers(values: Sequence[bytes], width: int) -> Records:
    """Reads what Java's LongSerializer (8 bytes) and IntegerSerializer (4) write."""
    numbers = [
        int.from_bytes(value, signed=True) if len(value) == width else None for value in values
    ]
    rejected = {
        row: f"{len(value)} bytes where a big-endian integer takes {width}"
        for row, value in enumerate(values)
        if len(value) not in (0, width)
    }
    return Records(len(values), {WHOLE_VALUE: Column.of_values(numbers)}, rejected)
