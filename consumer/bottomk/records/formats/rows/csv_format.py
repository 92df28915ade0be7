"""CSV on a topic. A value holds one row or several, and --columns names their cells."""

import csv
from collections.abc import Sequence
from typing import Any

from bottomk.errors import ConfigError
from bottomk.records.batch import MAX_RECORD_BYTES, Records
from bottomk.records.formats.rows.columns import (
    SeveralRows,
    cell_of,
    decode_rows,
    lines_of,
    wanted_columns,
)
from bottomk.records.paths import FieldPath

csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))


class CsvDecoder:
    def __init__(self, columns: Sequence[str], delimiter: str, fields: Sequence[FieldPath]) -> None:
        if not columns:
            raise ConfigError("--format csv needs the names of the cells; add --columns a,b,c")
        self._columns, self._delimiter = columns, delimiter
        self._header = [name.lower().encode() for name in columns]
        # As in a file, the only column is also the whole value.
        self._paths = {
            field: FieldPath((columns[0],)) if not field and len(columns) == 1 else field
            for field in fields
        }
        wanted = wanted_columns(list(self._paths.values()), columns, "--columns")
        self._places = [(name, columns.index(name)) for name in wanted]

    def decode(self, values: Sequence[bytes]) -> Records:
        records = decode_rows(values, list(self._paths.values()), self._columns, self._read_row)
        records.columns = {field: records.columns[path] for field, path in self._paths.items()}
        return records

    def _read_row(self, value: bytes) -> dict[str, Any] | None:
        value = value.rstrip(b"\r\n")
        if b'"' in value or b"\n" in value or b"\r" in value:
            cells = self._quoted_cells(value)
        else:
            cells = value.split(self._delimiter.encode())
        if not any(map(bytes.strip, cells)) or self._is_header(cells):
            return None
        width = len(self._columns)
        if len(cells) < width or any(map(bytes.strip, cells[width:])):
            raise ValueError(
                f"{len(cells)} cell{'s' * (len(cells) > 1)} between {self._delimiter!r} "
                f"where --columns names {width}"
            )
        return {name: cell_of(cells[place]) for name, place in self._places}

    def _is_header(self, cells: list[bytes]) -> bool:
        if cells[0].strip().lower() != self._header[0]:
            return False
        return [cell.strip().lower() for cell in cells] == self._header

    def _quoted_cells(self, value: bytes) -> list[bytes]:
        lines = lines_of(value)
        texts = (line.decode(errors="surrogateescape").removesuffix("\r") + "\n" for line in lines)
        reader = csv.reader(texts, delimiter=self._delimiter, strict=True)
        try:
            cells = next(reader)
            ends = [reader.line_num, *(reader.line_num for _ in reader)]
        except csv.Error:
            raise ValueError("not CSV: a quote or a carriage return is out of place") from None
        if len(ends) > 1:
            bounds = zip([0, *ends], ends, strict=False)
            raise SeveralRows([b"\n".join(lines[start:end]) for start, end in bounds])
        return [cell.encode(errors="surrogateescape") for cell in cells]
