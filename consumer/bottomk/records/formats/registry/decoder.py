"""Decodes records whose schemas are in the registry, each with the one it was written with."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from bottomk.records.batch import Records
from bottomk.records.fields.documents import records_of
from bottomk.records.fields.paths import names_in
from bottomk.records.formats.registry.client import Registry, Sources, UnusableSchema
from bottomk.records.formats.registry.framing import schema_id, split_frames
from bottomk.records.formats.schema_files import Reader
from bottomk.records.payloads import Headers

# Takes a schema and every name on a wanted path. Fields with other names need not be converted.
MakeReader = Callable[[Sources, frozenset[str]], Reader]

_CACHED_READERS = 1000


class RegisteredDecoder:
    def __init__(
        self,
        format_name: str,
        make_reader: MakeReader,
        settings: Mapping[str, str],
        part: str,
        fields: Sequence[str],
    ) -> None:
        registry = Registry(settings, format_name)
        names = names_in(fields)
        self._format, self._part, self._fields = format_name, part, fields

        @lru_cache(_CACHED_READERS)
        def reader(name: bytes, topic: str) -> Reader:
            return make_reader(registry.sources(schema_id(name), f"{topic}-{part}"), names)

        self._reader = reader

    def decode(
        self, payloads: Sequence[bytes], headers: Sequence[Headers], topics: Sequence[str]
    ) -> Records:
        frames, rejected = split_frames(payloads, headers, self._part)
        documents: list[Any] = [None] * len(payloads)
        # Kept for this batch only, since an id that is unknown now may be registered later.
        unusable: dict[tuple[bytes, str], str] = {}
        readers = {}
        for source in dict.fromkeys((name, topics[row]) for row, (name, _) in frames.items()):
            try:
                readers[source] = self._reader(*source)
            except UnusableSchema as problem:
                unusable[source] = f"schema {schema_id(source[0])} {problem}"
        for row, (name, body) in frames.items():
            if (source := (name, topics[row])) in unusable:
                rejected[row] = unusable[source]
                continue
            try:
                documents[row] = readers[source](body)
            except ValueError as problem:
                rejected[row] = f"not valid {self._format} for schema {schema_id(name)}: {problem}"
        return records_of(documents, self._fields, rejected)
