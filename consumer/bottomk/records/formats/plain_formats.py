"""The formats that have no fields: text, packed keys and Java's integers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bottomk.records.batch import Arrays, Column, Records, split_spans
from bottomk.records.paths import ROOT
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.sketching import spans


def decode_text(values: Sequence[bytes]) -> Records:
    """Each line of a value is one key."""
    texts = Payloads.of(values).texts
    sizes, lines = split_spans(texts, partial(spans.find_lines, *texts))
    if not (rows := np.flatnonzero(sizes)).size:
        return Records(texts.size, {ROOT: Column(texts)})
    others = texts._replace(ends=np.where(sizes, texts.starts, texts.ends))
    return Records(texts.size, {ROOT: Column(others, Arrays(rows, sizes[rows], lines))})


def decode_u64(values: Sequence[bytes]) -> Records:
    """A value holds any number of little-endian 64-bit keys."""
    payloads = Payloads.of(values)
    misfits = np.flatnonzero(payloads.lengths % 8)
    rejected = {
        row: f"{payloads.lengths[row]} bytes are not a whole number of 8-byte keys"
        for row in misfits.tolist()
    }
    texts = payloads.emptied(misfits).texts.packed()
    arrays = Arrays(np.arange(texts.size), texts.lengths // 8, texts.data.view("<u8"))
    return Records(texts.size, {ROOT: Column(Texts.empty(texts.size), arrays)}, rejected)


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
    return Records(len(values), {ROOT: Column.of_values(numbers)}, rejected)
