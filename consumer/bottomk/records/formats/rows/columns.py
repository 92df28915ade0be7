"""What the formats with fixed columns share: checking fields, and several rows in one value."""

from collections.abc import Callable, Sequence
from typing import Any

from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.batch import Junk, Records
from bottomk.records.fields.documents import records_of
from bottomk.records.fields.json_text import MAX_DOCUMENTS
from bottomk.records.formats.json_format import SeveralDocuments
from bottomk.records.paths import FieldPath

Cell = str | Junk | None


class SeveralRows(Exception):
    def __init__(self, rows: list[bytes]) -> None:
        self.rows = rows


def wanted_columns(fields: Sequence[FieldPath], names: Sequence[str], what: str) -> list[str]:
    """Returns the columns that the fields start in. `what` names the format in an error."""
    wanted = []
    for field in fields:
        if not (found := [name for name, _ in field.heads if name in names]):
            hint = did_you_mean(str(field), names, "check the name")
            problem = "name the one to count with --key"
            if field:
                problem = f"there is no {str(field)!r}; {hint}"
            raise ConfigError(f"{what} has the fields {', '.join(names)}; {problem}")
        wanted += found
    return list(dict.fromkeys(wanted))


def decode_rows(
    values: Sequence[bytes],
    fields: Sequence[FieldPath],
    names: Sequence[str],
    read_row: Callable[[bytes], Any],
) -> Records:
    """`read_row` returns a value's document, or raises SeveralRows or ValueError with the cause."""
    documents: list[Any] = [None] * len(values)
    rejected: dict[int, str] = {}
    for row, value in enumerate(values):
        try:
            documents[row] = read_row(value)
        except ValueError as problem:
            rejected[row] = str(problem)
        except SeveralRows as several:
            rejected[row] = cause = SeveralDocuments("several rows where one is expected")
            cause.documents = several.rows
    records = records_of(documents, fields, rejected)
    records.field_names = list(names).copy
    return records


def lines_of(value: bytes) -> list[bytes]:
    if value.count(b"\n") > MAX_DOCUMENTS:
        raise ValueError(f"more than {MAX_DOCUMENTS:,} lines in one value")
    return value.split(b"\n")


def cell_of(raw: bytes) -> Cell:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return Junk(raw.decode(errors="surrogateescape"))
