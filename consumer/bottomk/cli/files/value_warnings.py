"""Values that are counted by the rules, but probably not as the file's owner means them."""

from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from bottomk.counting.plan.counters import Plan
from bottomk.records.batch import Column
from bottomk.records.fields.conditions import Condition
from bottomk.records.files.reader import Chunk
from bottomk.records.files.tables.float_ids import first_float_id, float_id_advice
from bottomk.records.paths import FieldPath
from bottomk_kernels.core.jit import Flags

_SHOWN_BYTES = 60
_ANY_NUMBER = frozenset([Decimal("Infinity")])


class ValueWarnings:
    """Gives each kind of warning at most once for a field."""

    def __init__(self, plan: Plan) -> None:
        self._hasher = plan.hasher
        self._compared = {
            FieldPath.of(condition.field): counter.definition.null_value
            for counter in plan.counters
            for condition in counter.conditions
            if condition.test.startswith(("<", ">"))
            and all(isinstance(value, Decimal) for value in condition.values)
        }
        self._keys = dict.fromkeys(
            field for counter in plan.counters for field in counter.plain_keys
        )
        self._untrimmed = dict.fromkeys(
            field
            for counter in plan.counters
            for field in counter.plain_keys
            if "trim" not in counter.definition.normalize
        )

    def about(self, chunk: Chunk) -> Iterator[str]:
        columns = chunk.records.columns
        for field, null_values in list(self._compared.items()):
            present, numeric = (
                test.select(columns[field], null_values, self._hasher)
                for test in (Condition("", "exists"), Condition("", "<", False, _ANY_NUMBER))
            )
            if first := _first(chunk, field, present & ~numeric & columns[field].texts.present):
                del self._compared[field]
                yield (
                    f"{first}, which is no plain number like 1234.5, so --where leaves out such "
                    "rows; --null-value names a text that means no value"
                )
        for field in list(self._keys):
            if (row := first_float_id(texts := columns[field].texts)) is not None:
                del self._keys[field]
                text = texts.take(slice(row, row + 1)).tolist()[0].decode()
                advice = float_id_advice(str(field), text)
                yield f"{chunk.place(row)}: {field} holds {text!r}, {advice}"
        for field in list(self._untrimmed):
            if first := _first(chunk, field, _has_outer_space(columns[field])):
                del self._untrimmed[field]
                yield f"{first}, and outer spaces make another key; --normalize trim drops them"


def _has_outer_space(column: Column) -> Flags:
    data, starts, ends = column.texts
    found = column.texts.present
    found[found] = (data[starts[found]] == ord(" ")) | (data[ends[found] - 1] == ord(" "))
    return found


def _first(chunk: Chunk, field: FieldPath, flags: Flags) -> str | None:
    if not (rows := np.flatnonzero(flags)[:1]).size:
        return None
    (text,) = chunk.records.columns[field].texts.take(rows).tolist()
    return f"{chunk.place(rows[0])}: {field} holds {text[:_SHOWN_BYTES].decode(errors='replace')!r}"
