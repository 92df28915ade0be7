"""Runs a table of steps over a batch, and makes columns of what it finds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Arrays, Column, Elements
from bottomk.records.formats.fallback import Scanned
from bottomk.records.formats.steps.program import BYTES, Program
from bottomk.records.paths import EACH, FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Bytes, Flags, Ints, Rows, frozen
from bottomk_kernels.parsing import spelling
from bottomk_kernels.parsing.schema_steps import (
    EMPTY,
    FIRST,
    ITEMS,
    KEEP,
    NEW_ITEM,
    ORIGIN,
    READ,
    SECOND,
    UNSURE,
)


class _Traits(NamedTuple):
    """What the steps of one column can store."""

    has_spans: bool
    only_spans: bool
    has_arrays: bool
    has_typed_times: bool
    is_binary: bool


class Scanner:
    """`tables` are the kernel's own, beyond those of the program."""

    def __init__(
        self,
        kernel: Callable[..., None],
        program: Program,
        entry: int,
        fields: Sequence[FieldPath],
        stack_size: int,
        *tables: Rows,
    ) -> None:
        self._kernel, self._entry, self._fields = kernel, entry, fields
        self._stack_size, self._own_tables = stack_size, tables
        self._tables = steps, words, _ = program.tables()
        stores = steps[(steps["op"] >= KEEP) & (steps["op"] <= NEW_ITEM)]
        self._traits = [_traits(stores[stores["column"] == at]) for at in range(len(fields))]
        self._longest = int((words["end"] - words["start"]).max(initial=spelling.MAX_LENGTH))
        self._room_for_items = 0

    def compile_kernels(self) -> None:
        nothing = Payloads.of([]).texts
        self.scan(nothing)
        self._spelled(nothing.data, np.zeros((3, 0), np.int64), has_spans=False, as_times=False)

    def scan(self, bodies: Texts, is_null: Flags | None = None) -> Scanned:
        """A row that is null has no document, which is not the same as one of no bytes."""
        data, size = frozen(bodies.data), bodies.size
        if bodies.ends.max(initial=0) + READ_AHEAD > data.size:
            raise ValueError("the records' buffer lacks its padding")
        stack = np.empty(self._stack_size, np.int64)
        while True:
            verdicts = np.full(size, READ, np.uint8)
            if is_null is not None:
                verdicts[is_null] = EMPTY
            found = np.empty((4, len(self._fields), size + self._room_for_items), np.int64)
            found[:, :, :size] = 0
            used = np.full(len(self._fields), size)
            self._kernel(
                *(data, bodies.starts, bodies.ends, self._entry, *self._tables),
                *(*self._own_tables, stack, found, used, verdicts),
            )
            most = int(used.max(initial=size))
            # With some room to spare, the next batch is seldom scanned twice.
            self._room_for_items = (most - size) * 3 // 2
            if most <= found.shape[2]:
                break
        columns = {
            field: self._column(at, data, found[:, at, : used[at]], verdicts)
            for at, field in enumerate(self._fields)
        }
        return Scanned(columns, verdicts)

    def _column(self, column: int, data: Bytes, found: Ints, verdicts: Bytes) -> Column:
        size, traits = verdicts.size, self._traits[column]
        sizes, of_rows, of_items = found[ITEMS, :size], found[:, :size], found[:, size:]

        def texts(values: Ints, as_times: bool = False) -> Texts:
            if traits.only_spans:
                return Texts(data, values[FIRST], values[SECOND])
            spelled, failed = self._spelled(data, values, traits.has_spans, as_times)
            if failed.any():
                rows = np.flatnonzero(failed)
                if values is of_items:
                    rows = np.searchsorted(np.cumsum(sizes), rows, "right")
                verdicts[rows] = np.maximum(verdicts[rows], UNSURE)
            return spelled

        def times(values: Ints) -> Texts | None:
            return texts(values, as_times=True) if traits.has_typed_times else None

        if EACH in self._fields[column].steps:
            inner = Column(texts(of_items), times=times(of_items), is_binary=traits.is_binary)
            return Column(Texts.empty(size), elements=Elements(sizes, inner))
        arrays = None
        if traits.has_arrays:
            is_array = self._tables.steps["spelling"] == spelling.ARRAY
            if (rows := np.flatnonzero(is_array[of_rows[ORIGIN]])).size:
                arrays = Arrays(rows, sizes[rows], texts(of_items))
        return Column(texts(of_rows), arrays, times=times(of_rows), is_binary=traits.is_binary)

    def _spelled(
        self, data: Bytes, values: Ints, has_spans: bool, as_times: bool
    ) -> tuple[Texts, Flags]:
        origins, firsts, seconds = values[ORIGIN], values[FIRST], values[SECOND]
        room = self._longest * origins.size
        if has_spans:
            is_text = self._tables.steps["spelling"] == spelling.TEXT
            room += int((seconds - firsts)[is_text[origins]].sum())
        out, bounds = np.empty(room, np.uint8), np.empty(origins.size + 1, np.int64)
        failed = np.empty(origins.size, np.bool_)
        spelling.spell(data, *self._tables, origins, firsts, seconds, as_times, out, bounds, failed)
        return Texts(frozen(out[: bounds[-1]]), bounds[:-1].copy(), bounds[1:]), failed


def _traits(stores: Rows) -> _Traits:
    spellings = stores["spelling"]
    return _Traits(
        has_spans=bool((spellings[stores["op"] == KEEP] == spelling.TEXT).any()),
        only_spans=bool((spellings <= spelling.ARRAY).all()),
        has_arrays=spelling.ARRAY in spellings,
        has_typed_times=bool(stores["is_typed_time"].any()),
        is_binary=BYTES.detail in stores["detail"][spellings == BYTES.spelling],
    )
