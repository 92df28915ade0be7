"""An Avro schema from an .avsc file."""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from fastavro.schema import fingerprint, to_parsing_canonical_form

from bottomk.errors import ConfigError
from bottomk.records.formats.avro.reader import AvroReader
from bottomk.records.formats.avro.schemas import load_schema
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.schema_files import (
    FRAME_BYTES,
    FileReader,
    SchemaFile,
    read_schema_bytes,
)
from bottomk.records.formats.steps.parts import Part
from bottomk.records.formats.steps.scanner import Scanner
from bottomk.records.paths import FieldPath, names_in
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.parsing.schema_steps import DAMAGED

# The specification's single-object encoding puts this and the schema's fingerprint in front.
_SINGLE_OBJECT = b"\xc3\x01"


def load_avro_schema(location: str) -> SchemaFile:
    content = read_schema_bytes(Path(location))
    try:
        sources = Sources(content.decode(json.detect_encoding(content)), {})
        schema = load_schema(sources.text)
        AvroReader(sources, frozenset())
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{location} is not JSON, as an Avro schema is: {error}") from None
    except UnusableSchema as problem:
        raise ConfigError(f"{location} {problem}") from None
    mark = _SINGLE_OBJECT + bytes.fromhex(
        fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO")
    )
    return partial(_reader, sources, mark)


def _reader(sources: Sources, mark: bytes, fields: Sequence[FieldPath]) -> FileReader:
    reader = AvroReader(sources, names_in(fields))

    def read(value: bytes) -> Any:
        try:
            return reader.read(value.removeprefix(mark))
        except ValueError:
            # A bare record may begin as a frame does, so a frame is tried only second.
            if value.startswith(b"\0\0") and any(value[2:FRAME_BYTES]):
                with suppress(ValueError):
                    return reader.read(value[FRAME_BYTES:])
            raise

    scanner = reader.scanner(fields)
    scanner.compile_kernels()
    _scan(scanner, mark, Payloads.of([]))
    return FileReader(read, partial(_scan, scanner, mark))


def _scan(scanner: Scanner, mark: bytes, values: Payloads) -> list[Part]:
    """Tries the same readings as the library is given, in the same order."""
    data, starts, ends = values.texts
    is_marked = Texts(data, starts, np.minimum(starts + len(mark), ends)).equal_to(mark)
    bare = scanner.scan(Texts(data, starts + len(mark) * is_marked, ends), starts == ends)
    parts = [Part(np.arange(len(values)), bare)]
    if (rows := np.flatnonzero(bare.verdicts == DAMAGED)).size:
        first, second, *others = (data[at:][starts[rows]] for at in range(FRAME_BYTES))
        is_framed = ((first | second) == 0) & np.any(others, axis=0)
        rows = rows[is_framed & (values.lengths[rows] >= FRAME_BYTES)]
        framed = Part(rows, scanner.scan(Texts(data, starts[rows] + FRAME_BYTES, ends[rows])))
        return [framed] if rows.size == len(values) else [*parts, framed]
    return parts
