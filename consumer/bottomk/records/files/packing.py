"""Collects a field's integer keys, for `send --pack` to write as u64 batches."""

from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.paths import FieldPath
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Words

_SHOWN_BYTES = 60


class Packed(NamedTuple):
    keys: Words
    # The number of rows with no key, and the cause for each rejected row.
    skipped: int
    rejected: dict[int, str]


def integer_keys(records: Records, field: FieldPath) -> Packed:
    """Text cannot be packed: its 64 bits depend on the seed, which the sender does not know."""
    column = records.columns[field]
    rows = np.flatnonzero(column.texts.present)
    parts = [(rows, column.texts.take(rows))]
    if arrays := column.arrays:
        if not isinstance(items := arrays.items, Texts):
            return Packed(items, 0, {})
        parts.append(
            (np.repeat(arrays.rows, arrays.sizes)[items.present], items.take(items.present))
        )
    problems, found = dict(column.unusable), []
    for rows, texts in parts:
        keys, is_integer = _integers(texts)
        found.append(keys)
        for row, text in zip(
            rows[~is_integer].tolist(), texts.take(~is_integer).tolist(), strict=True
        ):
            problems.setdefault(row, repr(text[:_SHOWN_BYTES].decode(errors="replace")))
    rejected = {
        row: f"the key is {what}, and --pack takes only plain 64-bit integers"
        for row, what in problems.items()
    } | records.rejected
    owners = np.concatenate([rows for rows, _ in parts])
    order = np.argsort(owners, kind="stable")
    order = order[~np.isin(owners[order], list(rejected))]
    keyless = np.ones(records.size, np.bool_)
    keyless[owners] = keyless[list(rejected)] = False
    return Packed(np.concatenate(found)[order], int(keyless.sum()), rejected)


def _integers(texts: Texts) -> tuple[Words, Flags]:
    """Returns the keys and which are integers. Only an integer has one key under every seed."""
    keys = texts.keys(hasher_for(0))
    return keys, keys == texts.keys(hasher_for(1))
