"""What goes into a file's reader, and what comes out."""

from dataclasses import dataclass
from typing import NamedTuple

from bottomk.records.batch import Records
from bottomk_kernels.jit import Ints

# Asked for alone, this field is each row as the value of a Kafka record. No user can type it.
PAYLOAD = "\0payload"


@dataclass(frozen=True)
class FileOptions:
    """None means: detect it from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    # The time fields for which no unit was given. A table must not hold day numbers in them.
    unitless_times: tuple[str, ...] = ()


class Chunk(NamedTuple):
    records: Records
    # Each row's first line, from 1. In Parquet and u64, the number of the row or its first key.
    lines: Ints
    # Blank rows, titles and repeated headers, which are not among the records.
    skipped: int = 0
    # How far into the file, as stored, reading has come.
    bytes_read: int = 0
    # What was assumed about the file since the last chunk, for the user to see.
    notes: tuple[str, ...] = ()
    format: str = ""

    def place(self, row: int) -> str:
        return f"{'row' if self.format == 'parquet' else 'line'} {self.lines[row]}"
