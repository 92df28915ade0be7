"""The formats that have no fields: text, packed keys and Java's integers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bottomk.errors import ConfigError
from bottomk.records.batch import Arrays, Column, Records, split_spans
from bottomk.records.fields.documents import inside
from bottomk.records.paths import ROOT, WHOLE_VALUE, FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.sketching import spans


def paths_in_value(
    fields: Sequence[FieldPath], what: str, remedy: str
) -> dict[FieldPath, FieldPath]:
    """Each field's path inside the value, which can only go to its elements. Raises for a name."""
    paths = {field: rest for field in fields for name, rest in field.heads if name == WHOLE_VALUE}
    for field in fields:
        if field not in paths:
            raise ConfigError(f"{what} has no fields, so {str(field)!r} cannot be read; {remedy}")
    return paths


def with_paths(records: Records, paths: dict[FieldPath, FieldPath]) -> Records:
    value = records.columns[ROOT]
    records.columns |= {field: inside(value, path) for field, path in paths.items()}
    return records


def decode_whole(keys: Payloads) -> Records:
    return Records(len(keys), {ROOT: Column(keys.texts)})


def decode_text(values: Sequence[bytes]) -> Records:
    """Each line of a value is one key."""
    texts = Payloads.of(values).texts
    sizes, lines = split_spans(texts, partial(spans.find_lines, *texts))
    if not (rows := np.flatnonzero(sizes)).size:
        return Records(texts.size, {ROOT: Column(texts)})
    column = Column(texts.emptied(sizes > 0), Arrays(rows, sizes[rows], lines))
    return Records(texts.size, {ROOT: column})


def decode_u64(values: Sequence[bytes]) -> Records:
    """A value holds any number of little-endian 64-bit keys."""
    payloads = Payloads.of(values)
    misfits = np.flatnonzero(payloads.lengths % 8)
    rejected = {
        row: f"{payloads.lengths[row]} bytes are not a whole number of 8-byte keys"
        for row in misfits.tolist()
    }
    if rejected:
        payloads = payloads.emptied(misfits)
    size = len(payloads)
    arrays = Arrays(np.arange(size), payloads.lengths // 8, payloads.joined().view("<u8"))
    return Records(size, {ROOT: Column(Texts.empty(size), arrays)}, rejected)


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
