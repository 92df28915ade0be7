"""The decoder for Avro and Protobuf: from a record's frame to its schema, and then to columns.

The schema comes from a registry or from --schema. A kernel reads the records that share a frame,
and the format's library reads those that the kernel is unsure of.
"""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from bottomk.errors import BottomkError, ConfigError
from bottomk.records.batch import Column, Records
from bottomk.records.fields.documents import records_of
from bottomk.records.formats.fallback import Part, joined_records
from bottomk.records.formats.registry.client import Registry, Sources, UnknownSchema, UnusableSchema
from bottomk.records.formats.registry.framing import BARE, FINGERPRINT, Frame, Frames, Framing
from bottomk.records.formats.steps import Scanner
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import ListedMessages, Messages, Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints
from bottomk_kernels.parsing.schema_steps import DAMAGED, UNSURE

log = logging.getLogger(__name__)

_CACHED_SCHEMAS, _MAX_SCHEMA_BYTES = 1000, 16 << 20
_SAMPLE_ROWS, _COMPARE_EVERY_S = 8, 10
# The readings of a value: with whatever frame it begins with, or with none.
_FRAMED, _BARE = [False], [True]


class Reader(NamedTuple):
    """Reads the bodies behind one frame. `read` raises ValueError for a damaged one."""

    read: Callable[[bytes], Any]
    scanner: Scanner | None = None
    warning: str = ""


class Schema(Protocol):
    """A writer's schema, prepared for the wanted fields."""

    # The Confluent tags of each wanted field, by its full name.
    tags: dict[str, list[str]]

    def reader(self, frame: Frame) -> Reader:
        """Raises ValueError if the frame does not fit the schema."""


class SchemaFormat(NamedTuple):
    name: str
    # Takes the wanted fields, and whether to read them as releases 1 and 2 did.
    prepare: Callable[[Sources, Sequence[FieldPath], bool], Schema]
    # Takes what follows --schema.
    load: Callable[[str], Sources]
    # Makes a scanner before any schema is known, so that its kernels can be compiled.
    any_scanner: Callable[[], Scanner]


class SchemaDecoder:
    """`source` is a registry, or what follows --schema."""

    def __init__(
        self,
        format: SchemaFormat,
        source: Registry | str,
        part: str,
        fields: Sequence[FieldPath],
        legacy: bool = False,
        warn: Callable[[str], None] = log.warning,
    ) -> None:
        self._format, self._part, self._fields, self._legacy = format, part, fields, legacy
        self._source = format.load(source) if isinstance(source, str) else source
        self._schema = lru_cache(_CACHED_SCHEMAS)(self._find_schema)
        self._warn_once = cache(warn)
        # Whether the topic has shown that it holds bare records.
        self._bare_first = False
        is_protobuf = format.name == "protobuf"
        if isinstance(source, Registry):
            self._framing = Framing(part, is_protobuf, source.is_apicurio, source.is_apicurio)
        else:
            self._framing = Framing(part, is_protobuf, may_be_bare=True)
            if isinstance(problem := self._schema(BARE), str):
                raise ConfigError(f"{source} {problem}")
        # Compiling at the first batch would hold up a member of a consumer group.
        format.any_scanner().compile_kernels()

    def decode(self, payloads: Payloads, messages: Messages) -> Records:
        # Readers are kept for this batch only, since an unknown id may be registered later.
        frames = Frames(self._framing, payloads, messages)
        batch = _Batch(payloads, frames, self._fields, cache(self._reader))
        if isinstance(self._source, Registry):
            with self._source.attempt():
                batch.scan_framed()
                return batch.records(_FRAMED)
        # A few Avro records are valid both with and without a frame. They go with their topic.
        if not self._bare_first:
            batch.scan_framed()
            is_old_avro = self._legacy and not self._framing.is_protobuf
            had_bare_first = is_old_avro and any(each.kind != FINGERPRINT for each in batch.groups)
            if not (had_bare_first or batch.has_bare_record()):
                return batch.records(_FRAMED + _BARE)
            self._bare_first = True
        batch.scan_bare_first()
        return batch.records(_BARE + _FRAMED)

    def decode_bare(self, payloads: Payloads, is_null: Flags) -> Records:
        """For records that are known to have no frame, and that may have no bytes."""
        frames = Frames(self._framing, payloads, ListedMessages([]))
        frames.is_null = is_null
        batch = _Batch(payloads, frames, self._fields, cache(self._reader))
        batch.scan(BARE, ~is_null)
        return batch.records(_BARE)

    def _reader(self, frame: Frame) -> Reader:
        """Its `read` raises ValueError with the whole cause, also if there is no schema."""
        is_file = self._framing.may_be_bare
        name = "the schema of --schema" if is_file else f"schema {frame.id}"
        invalid = f"not valid {self._format.name} for {name}"
        try:
            schema = self._schema(BARE if is_file else frame._replace(message=None))
        except UnknownSchema as problem:
            schema = str(problem)
        if isinstance(schema, str):
            return _refusing(f"{name} {schema}")
        try:
            reader = schema.reader(frame)
        except ValueError as problem:
            return _refusing(f"{invalid}: {problem}")
        if reader.warning:
            self._warn_once(reader.warning)

        def read(value: bytes) -> Any:
            try:
                return reader.read(frame.body(value))
            except ValueError as problem:
                raise ValueError(f"{invalid}: {problem}") from None

        return Reader(read, reader.scanner)

    def _find_schema(self, frame: Frame) -> Schema | str:
        def prepare(sources: Sources) -> Schema:
            schema = self._format.prepare(sources, self._fields, self._legacy)
            for name, tags in schema.tags.items():
                if sources.is_encrypted(name, tags):
                    self._warn_once(
                        f"a rule of the schema encrypts the field {name!r}, so one value can "
                        "differ in every record: as a key it counts events, and no condition "
                        "matches it. Use another field, or the rule's algorithm AES256_SIV"
                    )
            return schema

        try:
            if isinstance(self._source, Registry):
                return self._source.look_up(self._format.name, frame, self._part, prepare)
            return prepare(self._source)
        except UnusableSchema as problem:
            return str(problem)


class LegacyDecoder:
    """Reads as releases 1 and 2 did, and warns if a new app would read a sample differently."""

    def __init__(
        self, format: SchemaFormat, source: Registry | str, part: str, fields: Sequence[FieldPath]
    ) -> None:
        self._old = SchemaDecoder(format, source, part, fields, legacy=True)
        self._new = SchemaDecoder(format, source, part, fields, warn=lambda _: None)
        self._compare_at = 0.0

    def decode(self, payloads: Payloads, messages: Messages) -> Records:
        records = self._old.decode(payloads, messages)
        if time.monotonic() >= self._compare_at and payloads.lengths.any():
            self._compare_at = time.monotonic() + _COMPARE_EVERY_S
            with suppress(BottomkError):
                self._compare(records, self._new.decode(payloads, messages))
        return records

    def _compare(self, old: Records, new: Records) -> None:
        for field, column in old.columns.items():
            if _contents(column) != _contents(new.columns[field]):
                self._compare_at = float("inf")
                log.warning(
                    f"this app reads {str(field)!r} as the earlier release that made it did, so "
                    "that its stored keys keep their meaning. A new app reads it differently: "
                    'see "Apps from earlier releases" in docs/schemas.md'
                )
                return


def _contents(column: Column) -> list[Any]:
    items = column.arrays and column.arrays.item_texts.tolist()
    return [column.texts.tolist(), items, column.elements and _contents(column.elements.column)]


class _Batch:
    """One batch as it is decoded: first by kernels, into parts, and then by the library."""

    def __init__(
        self,
        payloads: Payloads,
        frames: Frames,
        fields: Sequence[FieldPath],
        reader_for: Callable[[Frame], Reader],
    ) -> None:
        self._payloads, self._frames, self._fields = payloads, frames, fields
        self._reader_for = reader_for
        self._parts: list[Part] = []
        self.groups: dict[Frame, Flags] = {}

    def scan_framed(self, among: Flags | bool = True) -> None:
        self.groups = self._frames.groups(among)
        for frame, is_member in self.groups.items():
            self.scan(frame, is_member)

    def scan_bare_first(self) -> None:
        self._parts = []
        self.scan(BARE, ~self._frames.is_null)
        if self._parts and (is_damaged := self._parts[0].verdicts == DAMAGED).any():
            if (is_damaged | self._frames.is_null).all():
                self._parts = []
            self.scan_framed(is_damaged)

    def scan(self, frame: Frame, is_member: Flags) -> None:
        if scanner := self._reader_for(frame).scanner:
            # The null rows go with the first part, which then is often the whole batch.
            is_null = self._frames.is_null
            rows = np.flatnonzero(is_member if self._parts else is_member | is_null)
            data, starts, ends = self._payloads.texts
            if rows.size < starts.size:
                starts, ends, is_null = starts[rows], ends[rows], is_null[rows]
            bodies = Texts(data, np.minimum(starts + frame.size, ends), ends)
            self._parts.append(Part(rows, *scanner.scan(bodies, is_null)))

    def has_bare_record(self) -> bool:
        """Whether one of the first rows that no kernel has read is valid only without a frame."""
        is_left = ~self._frames.is_null
        for rows, _, verdicts in self._parts:
            if rows.size == is_left.size and verdicts.max(initial=0) < UNSURE:
                return False
            is_left[rows[verdicts < UNSURE]] = False
        rows = np.flatnonzero(is_left)[:_SAMPLE_ROWS]
        framed, bare = (set(self._read(each, rows).rejected) for each in (_FRAMED, _BARE))
        return bool(framed - bare)

    def records(self, readings: Sequence[bool]) -> Records:
        return joined_records(self._payloads, self._parts, partial(self._read, readings))

    def _read(self, readings: Sequence[bool], rows: Ints) -> Records:
        """Tries each reading of a row in turn. If all fail, the first cause is kept."""
        frames: list[Frame | None] = [None] * rows.size
        for frame, is_member in self.groups.items():
            for at in np.flatnonzero(is_member[rows]).tolist():
                frames[at] = frame
        documents: list[Any] = [None] * rows.size
        rejected: dict[int, str] = {}
        values = self._payloads.take(rows).texts.tolist()
        for at in np.flatnonzero(~self._frames.is_null[rows]).tolist():
            for is_bare in readings:
                try:
                    frame = BARE if is_bare else frames[at] or self._frames.at(rows[at])
                    if frame.kind == BARE.kind and not is_bare:
                        raise ValueError
                    documents[at] = self._reader_for(frame).read(values[at])
                    rejected.pop(at, None)
                    break
                except BottomkError:
                    raise
                except ValueError as problem:
                    rejected[at] = rejected.get(at) or str(problem)
        return records_of(documents, self._fields, rejected)


def _refusing(cause: str) -> Reader:
    def read(_value: bytes) -> None:
        raise ValueError(cause)

    return Reader(read)


def read_schema_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_SCHEMA_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the schema {path}: {error.strerror}") from None
    if len(content) > _MAX_SCHEMA_BYTES:
        raise ConfigError(f"the schema {path} is over the limit of {_MAX_SCHEMA_BYTES >> 20} MiB")
    return content
