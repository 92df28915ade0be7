"""--schema: decoding Avro or Protobuf with a schema from a file, and no registry."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bottomk.errors import ConfigError
from bottomk.records.batch import Records
from bottomk.records.fields.documents import records_of
from bottomk.records.formats.steps.parts import Part, joined_records
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads

# From a record's bytes to its document. It raises ValueError for a damaged record.
Reader = Callable[[bytes], Any]
# A registry's frame is a zero byte and the schema's id.
FRAME_BYTES = 5
_MAX_SCHEMA_BYTES = 16 << 20


class FileReader(NamedTuple):
    """`scan` reads a batch with kernels, and `read` is for each value that it is unsure of."""

    read: Reader
    scan: Callable[[Payloads], list[Part]]


# A loaded schema. It takes the wanted fields.
SchemaFile = Callable[[Sequence[FieldPath]], FileReader]


def read_schema_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_SCHEMA_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the schema {path}: {error.strerror}") from None
    if len(content) > _MAX_SCHEMA_BYTES:
        raise ConfigError(f"the schema {path} is over the limit of {_MAX_SCHEMA_BYTES >> 20} MiB")
    return content


def decode_with_schema(
    format_name: str, reader: FileReader, values: Payloads, fields: Sequence[FieldPath]
) -> Records:
    return joined_records(
        values,
        reader.scan(values),
        lambda rows: read_each(format_name, reader.read, values.take(rows), fields),
    )


def read_each(
    format_name: str, read: Reader, values: Sequence[bytes], fields: Sequence[FieldPath]
) -> Records:
    documents: list[Any] = [None] * len(values)
    rejected = {}
    for row, value in enumerate(values):
        try:
            documents[row] = read(value) if value else None
        except ValueError as problem:
            rejected[row] = f"not valid {format_name} for the schema of --schema: {problem}"
    return records_of(documents, fields, rejected)
