"""Data frames and other Arrow streams, read as a file's chunks are. Only wanted columns are."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bottomk.errors import DataError
from bottomk.records.batch import Records
from bottomk.records.files.chunk import Chunk
from bottomk.records.files.tables.arrow_values import column_of
from bottomk.records.formats.rows.columns import find_places
from bottomk.records.paths import FieldPath

_BATCH_ROWS = 1 << 16


def read_frame(frame: Any, fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    try:
        is_pandas = hasattr(frame, "iloc") and hasattr(frame, "columns")
        stream = pa.RecordBatchReader.from_stream(_of_pandas(frame, fields) if is_pandas else frame)
        names, done = stream.schema.names, 0
        places = find_places(fields, names, table="the frame")
        for whole in stream:
            for start in range(0, len(whole), _BATCH_ROWS):
                batch = whole.slice(start, _BATCH_ROWS)
                columns = {
                    field: column_of(batch[at], path) for field, (at, path) in places.items()
                }
                rows = np.arange(done + 1, (done := done + len(batch)) + 1)
                yield Chunk(
                    Records(len(batch), columns, field_names=names.copy), rows, format="arrow"
                )
    except pa.ArrowException as error:
        raise DataError(f"the frame cannot be read through Arrow: {error}") from None


def _of_pandas(frame: Any, fields: Sequence[FieldPath]) -> Any:
    """pandas would convert every column, and fail on any that mixes types."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names, width = list(map(str, [*frame.columns, *levels])), len(frame.columns)
    columns = {
        names[at]: frame.iloc[:, at]
        if at < width
        else frame.index.get_level_values(levels[at - width])
        for at, _ in find_places(fields, names, table="the frame").values()
    }
    return pa.table({name: pa.array(each, from_pandas=True) for name, each in columns.items()})
