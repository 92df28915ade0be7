"""What every format decodes to: for a batch of records, one column for each wanted field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts, canonical_text
from bottomk_kernels.core.jit import Flags, Ints, Words, frozen

MAX_RECORD_BYTES = 16 << 20
AN_OBJECT, NESTED_ARRAY = "an object", "an array of arrays or objects"
NOT_TEXT = "text that is not UTF-8"


class Note(NamedTuple):
    """What a reader has assumed. A warning says that it may have misread, and names the remedy."""

    text: str
    is_warning: bool = False


@dataclass(frozen=True)
class Junk:
    """In a parsed document, a string that holds a bad byte or a lone surrogate."""

    text: str


class TypedTime(int):
    """A number that its schema calls a time. It is the number as a key, and `iso` as a time."""

    iso: str


class TypedNumber(dict[str, Any]):
    """An object that its schema calls a number. Paths go into it, and its value is `number`."""

    number: Decimal


class ElementValues(list[Any]):
    """A field's value in each element of the array that `--each` names, for one row."""


class Arrays(NamedTuple):
    """The rows that hold an array: rows[i] holds the next sizes[i] of the items.

    Rows ascend. Items are 64-bit keys if the format is packed keys, and otherwise texts.
    """

    rows: Ints
    sizes: Ints
    items: Texts | Words

    @property
    def item_texts(self) -> Texts:
        return self.items if isinstance(self.items, Texts) else Texts.of_values(self.items.tolist())

    @property
    def item_rows(self) -> Ints:
        return np.repeat(self.rows, self.sizes)

    def keeping(self, kept: Flags) -> "Arrays":
        """The same arrays with only the flagged items."""
        if kept.all():
            return self
        lost = np.diff(np.flatnonzero(~kept).searchsorted(np.cumsum(self.sizes)), prepend=0)
        items = self.items.take(kept) if isinstance(self.items, Texts) else self.items[kept]
        return Arrays(self.rows, self.sizes - lost, items)


class Elements(NamedTuple):
    """A field under `--each`: row i of the batch owns the next sizes[i] rows of the column."""

    sizes: Ints
    column: "Column"


@dataclass(frozen=True)
class Column:
    """A field's canonical text in each row.

    The text is empty if the field is null or missing, if it is an array, and if it is `unusable`,
    which says what the field is instead, such as "an object". A field under `--each` has all its
    values in `elements`.
    """

    texts: Texts
    arrays: Arrays | None = None
    unusable: dict[int, str] = field(default_factory=dict)
    elements: Elements | None = None
    # The texts to read as times, if a TypedTime makes them differ.
    times: Texts | None = None
    # Whether the format calls the values bytes, not text. ip() then reads any 4 or 16 of them.
    is_binary: bool = False

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> Self:
        if len(values) and isinstance(values[0], ElementValues):
            sizes = np.fromiter(map(len, values), np.int64, len(values))
            inner = cls.of_values(list(chain.from_iterable(values)))
            return cls(Texts.empty(len(values)), elements=Elements(sizes, inner))
        times, kinds = None, set(map(type, values))
        is_binary = bytes in kinds
        if TypedTime in kinds:
            times = cls.of_values([getattr(value, "iso", value) for value in values]).texts
        try:
            return cls(Texts.of_values(values), times=times, is_binary=is_binary)
        except TypeError:
            pass
        texts = [b""] * len(values)
        arrays: dict[int, list[bytes]] = {}
        unusable = {}
        for row, value in enumerate(values):
            try:
                if isinstance(value, list):
                    arrays[row] = list(map(scalar_text, value))
                    is_binary = is_binary or bytes in map(type, value)
                else:
                    texts[row] = scalar_text(value)
            except TypeError:
                unusable[row] = _why_unusable(value)
        return cls(Texts.pack(texts), arrays_of(arrays), unusable, None, times, is_binary)

    @classmethod
    def concatenated(cls, parts: Sequence["Column"]) -> Self:
        """The rows of all the parts, one part after another."""
        firsts = np.cumsum([0, *(part.texts.size for part in parts)]).tolist()
        placed = list(zip(firsts, parts, strict=False))
        arrays = elements = None
        if found := [(first, part.arrays) for first, part in placed if part.arrays]:
            arrays = Arrays(
                np.concatenate([each.rows + first for first, each in found]),
                np.concatenate([each.sizes for _, each in found]),
                _concatenated([each.item_texts for _, each in found]),
            )
        if any(part.elements for part in parts):
            sizes, columns = zip(*(part.by_element for part in parts), strict=True)
            elements = Elements(np.concatenate(sizes), cls.concatenated(columns))
        unusable = {
            first + row: what for first, part in placed for row, what in part.unusable.items()
        }
        texts, times = _concatenated([part.texts for part in parts]), None
        if any(part.times for part in parts):
            times = _concatenated([part.times or part.texts for part in parts])
        return cls(texts, arrays, unusable, elements, times, any(part.is_binary for part in parts))

    @property
    def by_element(self) -> Elements:
        """`elements`, which a column without any may have left out."""
        no_sizes = np.zeros(self.texts.size, np.int64)
        return self.elements or Elements(no_sizes, Column(Texts.empty(0)))

    @property
    def present(self) -> Flags:
        """The rows that hold a value. An array does so if one of its items does."""
        present = self.texts.present
        present[list(self.unusable)] = True
        if arrays := self.arrays:
            if isinstance(items := arrays.items, Texts):
                # Mostly the first item settles it.
                firsts = (np.cumsum(arrays.sizes) - arrays.sizes)[arrays.sizes > 0]
                if not items.take(firsts).present.all():
                    arrays = arrays.keeping(items.present)
            present[arrays.rows] = arrays.sizes > 0
        return present

    def take(self, rows: Ints) -> "Column":
        """The given rows, in any order and with any repeats."""
        arrays = elements = None
        if self.arrays:
            places = np.full(self.texts.size, -1)
            places[self.arrays.rows] = np.arange(self.arrays.rows.size)
            if (with_array := np.flatnonzero(places[rows] >= 0)).size:
                sizes, members = _members(self.arrays.sizes, places[rows[with_array]])
                arrays = Arrays(with_array, sizes, self.arrays.items.take(members))
        if self.elements:
            sizes, members = _members(self.elements.sizes, rows)
            elements = Elements(sizes, self.elements.column.take(members))
        unusable = {}
        if self.unusable:
            found = np.flatnonzero(np.isin(rows, list(self.unusable)))
            whats = map(self.unusable.__getitem__, rows[found].tolist())
            unusable = dict(zip(found.tolist(), whats, strict=True))
        times = self.times and self.times.take(rows)
        return Column(self.texts.take(rows), arrays, unusable, elements, times, self.is_binary)

    def patched(self, rows: Ints, other: "Column") -> "Column":
        """A copy in which the rows of `other` take the place of the given rows."""
        sources = np.arange(self.texts.size)
        sources[rows] = self.texts.size + np.arange(rows.size)
        return Column.concatenated([self, other]).take(sources)


def _members(sizes: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """Of consecutive groups with these sizes: the chosen groups' sizes, and their members."""
    chosen = sizes[groups]
    shifts = np.cumsum(sizes)[groups] - np.cumsum(chosen)
    return chosen, np.repeat(shifts, chosen) + np.arange(chosen.sum())


def groups_of(members: Ints, sizes: Ints) -> Ints:
    """Of consecutive groups with these sizes: the one that holds each of the members."""
    return np.cumsum(sizes).searchsorted(members, "right")


def _concatenated(parts: list[Texts]) -> Texts:
    data, shifts = parts[0].data, [0] * len(parts)
    if any(part.data is not data for part in parts):
        parts = [part.packed() for part in parts]
        shifts = np.cumsum([0, *(part.data.size for part in parts[:-1])]).tolist()
        data = frozen(np.concatenate([part.data for part in parts]))
    starts = [part.starts + shift for part, shift in zip(parts, shifts, strict=True)]
    ends = [part.ends + shift for part, shift in zip(parts, shifts, strict=True)]
    return Texts(data, np.concatenate(starts), np.concatenate(ends))


def split_spans(texts: Texts, find: Callable[[Ints, Ints, Ints], int]) -> tuple[Ints, Texts]:
    """How many parts each text has, and the parts.

    `find` fills the sizes and as many starts and ends as fit, and returns how many it has in all.
    """
    sizes, room = np.empty(texts.size, np.int64), int(texts.lengths.sum()) // 8 + texts.size
    while True:
        starts, ends = np.empty((2, room), np.int64)
        if (room := find(sizes, starts, ends)) <= starts.size:
            return sizes, Texts(texts.data, starts[:room], ends[:room])


def arrays_of(items_by_row: dict[int, list[bytes]]) -> Arrays | None:
    if not items_by_row:
        return None
    sizes = np.array(list(map(len, items_by_row.values())))
    items = Texts.pack(list(chain.from_iterable(items_by_row.values())))
    return Arrays(np.array(list(items_by_row)), sizes, items)


def scalar_text(value: object) -> bytes:
    """Raises TypeError for an array, an object or junk."""
    return canonical_text(value.number if isinstance(value, TypedNumber) else value)


def _why_unusable(value: object) -> str:
    if Junk in map(type, value if isinstance(value, list) else [value]):
        return NOT_TEXT
    return NESTED_ARRAY if isinstance(value, list) else AN_OBJECT


@dataclass
class Records:
    """A batch. Each row is a record, unless `record_rows` says otherwise."""

    size: int
    columns: dict[FieldPath, Column]
    # The cause for each row that could not be read. Such a row is never counted.
    rejected: dict[int, str] = field(default_factory=dict)
    # The fields that a sample of the rows has. Called only to explain a field that is not found.
    field_names: Callable[[], list[str]] = list
    # Kafka's record timestamps. Files have none.
    timestamps_ms: Ints | None = None
    # Fetches them for a rare need, such as the year of a syslog time.
    load_timestamps_ms: Callable[[], Ints] | None = None
    # The rows whose Kafka value is null. They are skipped, even if another part holds a key.
    tombstones: Sequence[int] = ()
    # If a value held several documents, each is a row, and this gives every row's record.
    record_rows: Ints | None = None
    # The rejected rows that hold several documents, with those, for `split_documents`.
    several: dict[int, list[bytes]] = field(default_factory=dict)
