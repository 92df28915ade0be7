"""Kernel first, then library: one batch from the rows that each has read.

JSON, Kafka Connect, MessagePack, access logs, Avro and Protobuf all decode this way. The library is
the reference, and gets every row that no kernel is sure of.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Column, Records
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Flags, Ints
from bottomk_kernels.parsing.schema_steps import UNSURE

_SAMPLE_ROWS = 50


class Part(NamedTuple):
    """Some rows of a batch, in ascending order, and what a scanner made of them.

    The columns mean something only in the rows whose verdict is READ or EMPTY.
    """

    rows: Ints
    columns: dict[FieldPath, Column]
    verdicts: Bytes

    @classmethod
    def of_all(cls, columns: dict[FieldPath, Column], unsure: Flags) -> "Part":
        return cls(np.arange(unsure.size), columns, unsure * np.uint8(UNSURE))


def joined_records(
    payloads: Payloads | Texts, parts: Sequence[Part], by_library: Callable[[Ints], Records]
) -> Records:
    """`by_library` decodes the given rows. It gets those that no part is sure of."""
    size = len(payloads) if isinstance(payloads, Payloads) else payloads.size
    pieces = [part.columns for part in parts]
    rejected: dict[int, str] = {}
    several: dict[int, list[bytes]] = {}

    def field_names() -> list[str]:
        is_readable = payloads.lengths > 0
        is_readable[list(rejected)] = False
        rows = np.flatnonzero(is_readable)
        return by_library(rows[:: 1 + rows.size // _SAMPLE_ROWS]).field_names()

    has_all_rows = len(parts) == 1 and parts[0].rows.size == size
    if has_all_rows and parts[0].verdicts.max(initial=0) < UNSURE:
        return Records(size, pieces[0], {}, field_names)
    # For each row, its place among the rows of all the pieces.
    sources, first = np.full(size, -1), 0
    for rows, _, verdicts in parts:
        places = np.flatnonzero(verdicts < UNSURE)
        sources[rows[places]] = first + places
        first += rows.size
    left = np.flatnonzero(sources < 0)
    if left.size == size:
        return by_library(left)
    if left.size:
        records = by_library(left)
        pieces.append(records.columns)
        sources[left] = first + np.arange(left.size)
        rejected = {int(left[row]): cause for row, cause in records.rejected.items()}
        several = {int(left[row]): each for row, each in records.several.items()}
    columns = {
        field: Column.concatenated([piece[field] for piece in pieces]).take(sources)
        for field in pieces[0]
    }
    return Records(size, columns, dict(rejected), field_names, several=several)
