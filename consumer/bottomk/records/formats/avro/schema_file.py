"""An Avro schema from an .avsc file."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from fastavro.schema import fingerprint, to_parsing_canonical_form

from bottomk.errors import ConfigError
from bottomk.records.formats.avro.reader import AvroReader
from bottomk.records.formats.avro.schemas import load_schema
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.schema_files import FRAME_BYTES, Reader, SchemaFile, read_schema_bytes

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


def _reader(sources: Sources, mark: bytes, names: frozenset[str]) -> Reader:
    reader = AvroReader(sources, names)

    def read(value: bytes) -> Any:
        try:
            return reader.read(value.removeprefix(mark))
        except ValueError:
            # A bare record may begin as a frame does, so a frame is tried only second.
            if value.startswith(b"\0\0") and any(value[2:FRAME_BYTES]):
                with suppress(ValueError):
                    return reader.read(value[FRAME_BYTES:])
            raise

    return read
