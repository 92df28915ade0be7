"""What Avro and Protobuf share to read a batch with a kernel: a schema becomes a table of steps.

A `Want` follows a path down the schema, as `fields.documents` does down a document. The `Program`
is built from its end, since each step names the one after it. A `Scanner` runs it over a batch, and
makes columns of what it finds.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Arrays, Column, Elements, groups_of
from bottomk.records.formats.logical_types import CONNECT_TIMES
from bottomk.records.paths import EACH, ROOT, FieldPath, Index
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Bytes, Flags, Ints, Rows, frozen
from bottomk_kernels.parsing import spelling
from bottomk_kernels.parsing.schema_steps import (
    DONE,
    EMPTY,
    FIRST,
    GIVE_UP,
    ITEMS,
    KEEP,
    KEEP_ZERO,
    MATCH,
    NEW_ITEM,
    ORIGIN,
    READ,
    SECOND,
    STEP,
    UNSURE,
    WORD,
)

# A few lines of schema can name a type that holds another twice, and so on without bound.
_MAX_WORK = 100_000


class Unsupported(Exception):
    """Steps cannot give what is wanted here, so a record that gets here is left to the library."""


class Want(NamedTuple):
    """What a column wants of the value at some place in a schema."""

    column: int
    # What is left of the path, up to any EACH.
    path: FieldPath
    # Whether EACH follows the path, and what follows that.
    has_each: bool = False
    after_each: FieldPath = ROOT
    # Whether the value belongs to an item of an array, and whether to a key of a map.
    in_item: bool = False
    in_map: bool = False
    # Whether the value is itself an item, and whether it then counts even if it is null.
    is_item: bool = False
    keeps_null: bool = False


Wants = Sequence[Want]


def root_wants(fields: Sequence[FieldPath]) -> list[Want]:
    wants = []
    for column, field in enumerate(fields):
        if field.parents:
            continue
        before, mark, after = field.around_mark
        if mark not in (None, EACH) or after.has_marks:
            raise Unsupported
        wants.append(Want(column, before, bool(mark), after))
    return wants


def of_scalar(wants: Wants) -> Wants:
    """Refuses a path that goes on, since a text may hold JSON."""
    if any(want.path or want.has_each for want in wants):
        raise Unsupported
    return wants


def by_field(wants: Wants, names: Container[str]) -> dict[str, list[Want]]:
    """Returns what is wanted of each field of a record that has these names."""
    inner: dict[str, list[Want]] = {}
    for want in wants:
        ways = [(name, rest) for name, rest in _cuts(want) if name in names]
        if len(ways) > 1:
            raise Unsupported
        for name, rest in ways:
            inner.setdefault(name, []).append(want._replace(path=rest, is_item=False))
    return inner


def by_key(wants: Wants) -> dict[str, list[Want]]:
    """Returns what is wanted under each key of a map.

    Only a key that is the whole path is read. A shorter one gets no wants, and must be refused.
    """
    inner: dict[str, list[Want]] = {}
    shorter: dict[str, list[Want]] = {}
    for want in wants:
        *others, (key, _) = _cuts(want)
        if want.has_each or want.in_map or not key:
            raise Unsupported
        inner.setdefault(key, []).append(want._replace(path=ROOT, in_map=True, is_item=False))
        shorter |= {name: [] for name, _ in others}
    return inner | shorter


def of_items(wants: Wants) -> list[Want]:
    """Returns what is wanted of each item of an array."""
    inner = []
    for want in wants:
        path = want.path
        if want.in_item or want.in_map:
            raise Unsupported
        if path and (want.has_each or isinstance(path.first, Index)):
            raise Unsupported
        inner.append(
            Want(
                want.column,
                want.after_each if want.has_each else path,
                in_item=True,
                is_item=True,
                keeps_null=not path and not want.has_each,
            )
        )
    return inner


def _cuts(want: Want) -> tuple[tuple[str, FieldPath], ...]:
    if not want.path:
        # An object is no key, and the library says so.
        raise Unsupported
    return want.path.cuts


class TooLarge(Exception):
    """The whole schema is left to the library."""


class Spelling(NamedTuple):
    """How a value becomes text. The fields are those of a step."""

    spelling: int
    detail: int = 0
    size: int = 0
    is_typed_time: bool = False


TEXT, ARRAY = Spelling(spelling.TEXT), Spelling(spelling.ARRAY)
# The same text, of a value that its schema calls bytes.
BYTES = Spelling(spelling.TEXT, detail=1)
INTEGER = Spelling(spelling.INTEGER)
TYPED_TIMES = {
    name: Spelling(time.kind, time.per_second, is_typed_time=True)
    for name, time in CONNECT_TIMES.items()
}


class Tables(NamedTuple):
    steps: Rows
    words: Rows
    letters: Bytes


class Program:
    """Each method that adds steps takes the step to go on with, and returns the first new one."""

    def __init__(self) -> None:
        self._steps: list[dict[str, int]] = [{"op": DONE}, {"op": GIVE_UP}]
        self._words: list[tuple[int, int, int]] = []
        self._letters = bytearray()
        self._work = 0

    def charge(self, work: int = 1) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise TooLarge

    def add(self, op: int, then: int, **arguments: int) -> int:
        self.charge()
        self._steps.append({"op": op, "next": then, **arguments})
        return len(self._steps) - 1

    def set_other(self, step: int, other: int) -> None:
        self._steps[step]["other"] = other

    def keep(self, wants: Wants, how: Spelling, then: int, op: int = KEEP) -> int:
        for want in wants:
            then = self.add(op, then, column=want.column, in_item=want.in_item, **how._asdict())
        return then

    def keep_zero(self, wants: Wants, how: Spelling, then: int) -> int:
        return self.keep(wants, how, then, KEEP_ZERO)

    def begin_array(self, wants: Wants, then: int) -> int:
        return self.keep_zero([want for want in wants if not want.has_each], ARRAY, then)

    def begin_item(self, wants: Wants, then: int, is_null: bool = False) -> int:
        items = [want for want in wants if want.is_item and (want.keeps_null or not is_null)]
        return self.keep(items, TEXT, then, NEW_ITEM)

    def match_keys(
        self, keys: Mapping[str, Wants], value: Callable[[Wants], int], otherwise: int
    ) -> int:
        """Adds steps that compare the span just read with each key, and go on to its `value`."""
        for key, wants in keys.items():
            try:
                # Of two entries with one key, the last counts, even if it is null.
                matched = self.keep_zero(wants, TEXT, value(wants)) if wants else GIVE_UP
            except Unsupported:
                matched = GIVE_UP
            otherwise = self.add(MATCH, otherwise, other=matched, detail=self._add_words({0: key}))
        return otherwise

    def symbols(self, names: Mapping[int, str], is_open: bool = False) -> Spelling:
        kind = spelling.OPEN_SYMBOL if is_open else spelling.SYMBOL
        return Spelling(kind, self._add_words(names), len(names))

    def _add_words(self, words: Mapping[int, str]) -> int:
        self.charge(len(words))
        first = len(self._words)
        for number, word in sorted(words.items()):
            start = len(self._letters)
            self._letters += word.encode(errors="surrogatepass")
            self._words.append((number, start, len(self._letters)))
        return first

    def tables(self) -> Tables:
        names = STEP.names or ()
        steps = [tuple(step.get(name, 0) for name in names) for step in self._steps]
        letters = np.frombuffer(bytes(self._letters), np.uint8)
        return Tables(np.array(steps, STEP), np.array(self._words, WORD), letters)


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

    def scan(
        self, bodies: Texts, is_null: Flags | None = None
    ) -> tuple[dict[FieldPath, Column], Bytes]:
        """The columns and the verdicts. A null row has no document, unlike one of no bytes."""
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
        return columns, verdicts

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
                    rows = groups_of(rows, sizes)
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
