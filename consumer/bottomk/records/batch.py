"""What every format decodes to: for a batch of records, one column for each wanted field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, time
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from bottomk.sketch.texts import Texts, canonical_text
from bottomk_kernels.jit import Ints, Words

WHOLE_VALUE = "@value"
MAX_RECORD_BYTES = 16 << 20


class Arrays(NamedTuple):
    """The rows that hold many values: rows[i] holds the next sizes[i] of the items.

    Rows ascend. Items are 64-bit keys where the format has nothing else.
    """

    rows: Ints
    sizes: Ints
    items: Texts | Words


@dataclass(frozen=True)
class Column:
    """A field's canonical text in each row.

    The text is empty where the field is null or missing, where it is an array, and where it is
    `unusable`, which says for such a row what the field is instead ("an object").
    """

    texts: Texts
    arrays: Arrays | None = None
    unusable: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> Self:
        try:
            return cls(Texts.of_values(values))
        except TypeError:
            pass
        texts = [b""] * len(values)
        arrays: dict[int, list[bytes]] = {}
        unusable = {}
        for row, value in enumerate(values):
            try:
                if isinstance(value, list):
                    arrays[row] = list(map(_scalar_text, value))
                else:
                    texts[row] = _scalar_text(value)
            except TypeError:
                nested = isinstance(value, list)
                unusable[row] = "an array of arrays or objects" if nested else "an object"
        return cls(Texts.pack(texts), arrays_of(arrays), unusable)

    def patched(self, rows: Ints, other: "Column") -> "Column":
        """A copy of a column of plain texts, in which `other` takes the place of some rows."""
        arrays = other.arrays and other.arrays._replace(rows=rows[other.arrays.rows])
        unusable = {int(rows[row]): what for row, what in other.unusable.items()}
        return Column(self.texts.patched(rows, other.texts), arrays, unusable)


def arrays_of(items_by_row: dict[int, list[bytes]]) -> Arrays | None:
    if not items_by_row:
        return None
    sizes = np.array(list(map(len, items_by_row.values())))
    items = Texts.pack(list(chain.from_iterable(items_by_row.values())))
    return Arrays(np.array(list(items_by_row)), sizes, items)


def _scalar_text(value: object) -> bytes:
    return value.isoformat().encode() if isinstance(value, date | time) else canonical_text(value)


@dataclass
class Records:
    size: int
    columns: dict[str, Column]
    # Why each unreadable row is so. Its texts are empty.
    rejected: dict[int, str] = field(default_factory=dict)
    # The fields that a sample of the rows has. Called only to explain a field that is not found.
    field_names: Callable[[], list[str]] = list
    # Kafka's record timestamps. Files have none.
    timestamps_ms: Ints | None = None
    # Tombstones: rows that hold no key, whatever the columns say.
    tombstones: Sequence[int] = ()
