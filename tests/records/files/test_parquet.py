import gzip
import io
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.errors import ConfigError, DataError
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.formats.json_format import pack_json, scan_json
from tests.support.columns import field_path, field_paths

ID = UUID(int=2**100 + 7)
NOON = datetime(2026, 1, 5, 12, 0, 0, 250_000, UTC)
COLUMNS = {
    "int8": (pa.array([-5], pa.int8()), "-5"),
    "uint64": (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1)),
    "bool": (pa.array([True]), "true"),
    "whole float": (pa.array([42.0]), "42"),
    "large float": (pa.array([2.0**80]), str(2**80)),
    "small float": (pa.array([1e-7]), "0.0000001"),
    "float32": (pa.array([0.1], pa.float32()), "0.1"),
    "nan": (pa.array([float("nan")]), ""),
    "decimal": (pa.array([Decimal("12345678901234567890123.50")]), "12345678901234567890123.5"),
    "text": (pa.array(["007"]), "007"),
    "large text": (pa.array(["é"], pa.large_string()), "é"),
    "bytes": (pa.array([b"ab"], pa.binary(2)), "ab"),
    "category": (pa.array(["x"]).dictionary_encode(), "x"),
    "uuid": (pa.array([ID.bytes], pa.uuid()), str(ID)),
    "date": (pa.array([date(2026, 1, 5)]), "2026-01-05"),
    "time": (pa.array([NOON.time()]), "12:00:00.250000"),
    "milliseconds": (pa.array([NOON], pa.timestamp("ms", "Asia/Tokyo")), NOON.isoformat()),
    "nanoseconds": (pa.array([NOON], pa.timestamp("ns", "UTC")), NOON.isoformat()),
    "local": (pa.array([1], pa.timestamp("ns")), "1970-01-01T00:00:00.000000001"),
    "null": (pa.array([None]), ""),
}


def parquet(columns, **options) -> bytes:
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def keys_in(column):
    return column.texts.tolist() + (column.arrays.items.tolist() if column.arrays else [])


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_value_has_one_text_wherever_it_is_and_when_sent(tmp_path, kind):
    array, text = COLUMNS[kind]
    array = pa.concat_arrays([array, pa.nulls(1, array.type)])
    inner = pa.StructArray.from_arrays([array], ["v"])
    columns = {
        "top": array,
        "struct": inner,
        "list": pa.ListArray.from_arrays([0, None, 2], array),
        "objects": pa.ListArray.from_arrays([0, 2, 2], inner),
        "map": pa.MapArray.from_arrays([0, 1, 2], pa.array(["v", "v"]), array),
    }
    path = tmp_path / "t.parquet"
    path.write_bytes(parquet(columns))
    fields = ["top", "struct.v", "list", "objects.v", "map.v"]
    (chunk,) = read_file(str(path), FileOptions(), field_paths(*fields))
    (rows,) = read_file(str(path), FileOptions(payloads=True), [])
    sent = scan_json(pack_json(rows.payloads.tolist()), field_paths(*fields))
    for records in chunk.records, sent:
        found = {
            name: list(filter(None, keys_in(records.columns[field_path(name)]))) for name in fields
        }
        assert found == {name: [text.encode()] * bool(text) for name in fields}


def test_rows_are_numbered_across_groups_and_a_stream_is_read_too(read):
    content = parquet({"ID ": [1, 2, 3], "a.b": list("xyz")}, row_group_size=2)
    for saved in content, gzip.compress(content):
        result = read("data", saved, "id", "a.b")
        assert result.rows == {1: ("1", "x"), 2: ("2", "y"), 3: ("3", "z")}


def test_mistakes(read):
    content = parquet({"user": [1], "n": [2]})
    with pytest.raises(ConfigError, match="did you mean 'user'"):
        read("t.parquet", content, "usr")
    with pytest.raises(DataError, match="cannot be read as Parquet"):
        read("t.parquet", content[:-1], "user")
