"""What goes into a file's reader, and what comes out."""

from dataclasses import dataclass, field

from bottomk.records.batch import Note, Records
from bottomk.sketch.texts import Texts
from bottomk.threads import Map
from bottomk_kernels.core.jit import Ints


@dataclass(frozen=True)
class FileOptions:
    """What is None is detected from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    # The names of a table's cells, if it has no header.
    columns: tuple[str, ...] = ()
    # What a table's cells may be enclosed in. It is empty for --quote none.
    quote: str = '"'
    # What follows --schema, for delimited Protobuf.
    schema: str | None = None
    # Whether every chunk must have its `payloads`, as `send` needs.
    payloads: bool = False
    # Read CSV, Avro and Protobuf as an earlier release read a topic, for a backfill of its app.
    legacy: bool = False
    # The fields that the file's folders give, and that a table therefore need not have.
    folder_fields: dict[str, str] = field(default_factory=dict)
    # What decodes the batches that a file is cut into.
    map: Map = map

    @property
    def batch_blocks(self) -> int:
        """Large batches are quicker, but `send` should pass on what a pipe gives it soon."""
        return 1 if self.payloads else 4


@dataclass
class Chunk:
    """Rows of a file. Its format's reader gives the first four fields, and `read_file` the rest."""

    records: Records
    # Each row's first line, from 1. In a binary file, the number of the row or its first key.
    lines: Ints
    # Blank rows, titles and repeated headers, which are not among the records.
    skipped: int = 0
    # Each row as a Kafka value. A table's row is a JSON object.
    payloads: Texts | None = None
    # How far into the file, as stored, reading has come.
    bytes_read: int = 0
    # What was assumed about the file since the last chunk.
    notes: tuple[Note, ...] = ()
    format: str = ""
    # Which other format the file looks like, if any.
    likely_format: str = ""
    # The name of the file, and of the one inside it that the rows are from if it is a zip archive.
    file: str = ""
    member: str = ""
    folder_fields: dict[str, str] = field(default_factory=dict)

    def place(self, row: int) -> str:
        is_binary = self.format in ("parquet", "avro", "protobuf-delimited")
        place = f"{'row' if is_binary else 'line'} {self.lines[row]}"
        return f"{self.member}: {place}" if self.member else place
