"""What goes into a file's reader, and what comes out."""

from dataclasses import dataclass
from typing import NamedTuple

from bottomk.records.batch import Records
from bottomk.records.paths import FieldPath
from bottomk_kernels.core.jit import Ints

# Asked for alone, this field is each row as the value of a Kafka record. No user can type it.
PAYLOAD = FieldPath(("\0payload",))


@dataclass(frozen=True)
class FileOptions:
    """What is None is detected from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    # The time fields for which no unit was given. A table must not hold day numbers in them.
    unitless_times: tuple[FieldPath, ...] = ()
    # The names of a table's cells, if it has no header.
    columns: tuple[str, ...] = ()
    # The fields that the file's folders give, and that a table therefore need not have.
    folder_fields: tuple[str, ...] = ()


class Caution(str):
    """A note that says the file may have been misread, and names the remedy."""


class Chunk(NamedTuple):
    records: Records
    # Each row's first line, from 1. In a binary file, the number of the row or its first key.
    lines: Ints
    # Blank rows, titles and repeated headers, which are not among the records.
    skipped: int = 0
    # How far into the file, as stored, reading has come.
    bytes_read: int = 0
    # What was assumed about the file since the last chunk, for the user to see.
    notes: tuple[str, ...] = ()
    format: str = ""
    # The file inside a zip archive that the rows are from.
    member: str = ""
    # Which other format the file looks like. It is shown if nearly every row is rejected.
    advice: str = ""

    def place(self, row: int) -> str:
        place = f"{'row' if self.format in ('parquet', 'avro') else 'line'} {self.lines[row]}"
        return f"{self.member}: {place}" if self.member else place
