"""Decodes records whose schemas are in the registry, each with the one it was written with."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bottomk.records.batch import Records
from bottomk.records.fields.documents import records_of
from bottomk.records.formats.registry.client import Registry, Sources, UnusableSchema
from bottomk.records.formats.registry.framing import (
    SCHEMA_HEADERS,
    Group,
    group_frames,
    schema_id,
    split_frames,
)
from bottomk.records.formats.schema_files import Reader
from bottomk.records.formats.steps.parts import joined_records
from bottomk.records.formats.steps.scanner import Scanner
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Messages, Payloads
from bottomk_kernels.core.jit import Ints

_CACHED_READERS = 1000


class RegisteredReader(NamedTuple):
    """`read` takes all that follows a schema's id, and `scanner_behind` only the indexes."""

    read: Reader
    scanner_behind: Callable[[bytes], Scanner | None]


class RegisteredFormat(NamedTuple):
    name: str
    # Takes a schema and the wanted fields.
    reader: Callable[[Sources, Sequence[FieldPath]], RegisteredReader]
    # Makes a scanner before any schema is known, so that its kernels can be compiled.
    any_scanner: Callable[[], Scanner]
    has_indexes: bool


class RegisteredDecoder:
    def __init__(
        self,
        format: RegisteredFormat,
        settings: Mapping[str, str],
        part: str,
        fields: Sequence[FieldPath],
    ) -> None:
        registry = Registry(settings, format.name)
        self._format, self._part, self._fields = format, part, fields

        @lru_cache(_CACHED_READERS)
        def reader(name: bytes, topic: str) -> RegisteredReader:
            return format.reader(registry.sources(schema_id(name), f"{topic}-{part}"), fields)

        self._reader = reader
        # Compiling at the first batch would hold up a member of a consumer group.
        format.any_scanner().compile_kernels()
        group_frames(Payloads.of([]))

    def decode(self, payloads: Payloads, messages: Messages) -> Records:
        headers, topics = messages.header(SCHEMA_HEADERS[self._part]), messages.topics()

        # Kept for this batch only, since an id that is unknown now may be registered later.
        @cache
        def reader_or_cause(name: bytes, topic: int) -> RegisteredReader | str:
            try:
                return self._reader(name, topics.names[topic])
            except UnusableSchema as problem:
                return f"schema {schema_id(name)} {problem}"

        def scanner_for(group: Group) -> Scanner | None:
            reader = reader_or_cause(group.name, group.topic)
            return None if isinstance(reader, str) else reader.scanner_behind(group.indexes)

        def by_library(rows: Ints) -> Records:
            frames, rejected = split_frames(payloads.take(rows), headers.take(rows), self._part)
            documents: list[Any] = [None] * rows.size
            numbers = topics.numbers[rows].tolist()
            for row, (name, body) in frames.items():
                if isinstance(reader := reader_or_cause(name, numbers[row]), str):
                    rejected[row] = reader
                    continue
                try:
                    documents[row] = reader.read(body)
                except ValueError as problem:
                    what = f"{self._format.name} for schema {schema_id(name)}"
                    rejected[row] = f"not valid {what}: {problem}"
            return records_of(documents, self._fields, rejected)

        numbers = np.ascontiguousarray(topics.numbers, np.int64)
        frames = group_frames(payloads, headers, numbers, self._format.has_indexes)
        return joined_records(payloads, frames.scanned(scanner_for), by_library)
