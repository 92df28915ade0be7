"""Columns of Arrow, Polars and pandas hold the same keys as records with their values do."""

import gc
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from random import Random
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import bottomk
from tests.support.file_commands import counts, written
from tests.support.sketches import sketch_of

NOON = datetime(2026, 1, 5, 12)
TEXTS = ["", "42", "blåbær", "twelve bytes", "thirteen byte", "x" * 200, *map(str, range(20))]
MOMENTS = [NOON, NOON + timedelta(milliseconds=250), datetime(1960, 1, 1, 0, 0, 0, 1000)]
COLUMNS = [
    *((kind, [0, 1, 127]) for kind in ("int8", "uint8", "int16", "uint16", "int32", "uint32")),
    (pa.int64(), [-(2**63), -1, 2**53 + 1]),
    (pa.uint64(), [2**64 - 1, 5]),
    *((kind, [42.0, -0.0, 1.5, 2.0**70, float("inf"), float("nan")]) for kind in ("f4", "f8")),
    (pa.bool_(), [True]),
    *((kind, TEXTS) for kind in (pa.string(), pa.large_string(), pa.string_view())),
    *((kind, [b"\xff", b"a\0", b"7"]) for kind in (pa.binary(), pa.binary_view())),
    (pa.binary(2), [b"a\0", b"42"]),
    (pa.uuid(), [UUID(int=7), UUID(int=2**127)]),
    *(
        (kind(9, 2), [Decimal("-42.00"), Decimal("1.50")])
        for kind in (pa.decimal128, pa.decimal256)
    ),
    *((kind, [date(2026, 1, 5), date(1, 1, 1)]) for kind in (pa.date32(), pa.date64())),
    *((pa.timestamp(unit), MOMENTS) for unit in ("ms", "us", "ns")),
    (pa.timestamp("us", "Europe/Paris"), [NOON.replace(tzinfo=timezone(timedelta(hours=2)))]),
    *((kind, [time(1, 2), time(23, 0, 0, 5000)]) for kind in (pa.time32("ms"), pa.time64("ns"))),
    (pa.dictionary(pa.int8(), pa.string()), TEXTS),
    (pa.duration("us"), [timedelta(seconds=-1), timedelta(days=400, microseconds=1)]),
    (pa.null(), [None]),
]


def arrow_array(kind, values):
    if kind == pa.uuid():
        return pa.array([each and each.bytes for each in values], pa.binary(16)).cast(kind)
    return pa.array(values, kind)


def counted(tmp_path, path, *options):
    counts(path, *options, "--k", 1000, "--save", tmp_path / "saved.bk")
    (cell,) = bottomk.load(tmp_path / "saved.bk")
    return cell.sketch


@pytest.mark.parametrize(("kind", "values"), COLUMNS, ids=[str(kind) for kind, _ in COLUMNS])
def test_a_column_its_values_and_a_parquet_file_agree(kind, values, tmp_path):
    values = [None, *values, None, *values]
    array, expected = arrow_array(kind, values), sketch_of(values, 1000)
    assert sketch_of(array, 1000) == expected
    for start in range(len(values)):
        assert sketch_of(array[start : start + 3], 1000) == sketch_of(values[start:][:3], 1000)
    assert sketch_of(pa.chunked_array([array[:2], array[:0], array[2:]]), 1000) == expected
    assert sketch_of(pd.Series(pd.arrays.ArrowExtensionArray(array)), 1000) == expected
    if kind != pa.null():
        pq.write_table(pa.table({"key": array}), tmp_path / "keys.parquet")
        assert counted(tmp_path, tmp_path / "keys.parquet", "--key", "key") == expected


@pytest.mark.parametrize(
    "values",
    [
        [1, 2**40, None],
        [*TEXTS, None],
        [1.0, 2.5, None],
        [True, None],
        [date(2026, 1, 5), None],
        [*MOMENTS, None],
        [NOON.replace(tzinfo=UTC), None],
        [UUID(int=7), None],
        [Decimal("1.50"), None],
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_data_frame_columns(values):
    expected, series = sketch_of(values), pd.Series(values)
    assert expected.estimate().value == len(set(values) - {None, ""})
    for column in (
        *(series, series.convert_dtypes(), series.astype("category"), series.astype(object)),
        *(pd.Index(series), series.array, series.to_numpy(), list(series), pl.Series(values)),
    ):
        assert sketch_of(column) == expected, column


@pytest.mark.parametrize(
    "kind",
    [pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda of: pa.list_(of, 2)],
    ids=["list", "large", "view", "large view", "fixed"],
)
@pytest.mark.parametrize("item", [pa.string(), pa.dictionary(pa.int8(), pa.string())], ids=str)
def test_each_item_of_a_list_is_a_key(kind, item):
    lists = [["a", "b"], None, ["c", None], ["d", "d"], None, ["e", "f"]]
    array = pa.array(lists, kind(item))
    for start in range(len(lists)):
        items = [each for some in lists[start:][:3] for each in some or ()]
        assert sketch_of(array[start : start + 3]) == sketch_of(items)


def test_only_the_items_that_a_list_refers_to_are_keys(tmp_path):
    items = pc.run_end_encode(pa.array([1, 1, 2, 3, 3, 4, 5]))
    hidden = pa.ListArray.from_arrays([0, 2, 3, 6], items, mask=pa.array([False, True, False]))
    views = pa.ListViewArray.from_arrays([3, 0, 4], [2, 1, 2], items)
    assert sketch_of(hidden) == sketch_of(views) == sketch_of([1, 3, 4])
    lists = [[1, 2], None, [], [3]]
    pq.write_table(pa.table({"key": lists}), path := tmp_path / "lists.parquet")
    assert sketch_of(pl.Series(lists), 1000) == counted(tmp_path, path, "--key", "key")


@pytest.mark.parametrize("ends", [pa.int16(), pa.int64()], ids=str)
def test_runs_hold_the_keys_of_their_values(ends):
    values = ["a", "a", None, "b", "c", "c", "c", "d"]
    runs = pc.run_end_encode(pa.array(values), run_end_type=ends)
    for start in range(len(values)):
        for size in range(4):
            assert sketch_of(runs[start : start + size]) == sketch_of(values[start:][:size])


def test_a_bool8_is_its_byte_as_in_parquet_but_pandas_gives_bools(tmp_path):
    array = pa.array([1, 0, None], pa.int8()).cast(pa.bool8())
    pq.write_table(pa.table({"key": array}), path := tmp_path / "flags.parquet")
    assert (
        sketch_of(array, 1000) == sketch_of([0, 1], 1000) == counted(tmp_path, path, "--key", "key")
    )
    assert sketch_of(pd.Series(pd.arrays.ArrowExtensionArray(array))) == sketch_of([True, False])


@pytest.mark.parametrize(("unit", "ticks"), [("ms", 90), ("ns", 90), ("m", 5400), ("10s", 900)])
def test_a_duration_is_the_count_of_its_unit(unit, ticks):
    array = np.array([90, "NaT"], f"m8[{unit}]")
    series = pd.Series(array.astype("m8[s]") if unit == "10s" else array)
    for column in array, list(array), series, list(series), pa.array(series):
        assert sketch_of(column) == sketch_of([ticks]), column


def test_mixed_objects_keep_their_own_types():
    for values in ["a", 2**53 + 1, 1.5, pd.NA, pd.NaT], [2**53 + 1, 1.5, "\ud800"]:
        assert sketch_of(pd.Series(values, dtype=object)) == sketch_of(values)
        assert sketch_of(values).estimate().value == 3


def test_nanoseconds_tell_times_apart():
    series = pd.Series(pd.to_datetime([0, 1, 1000, None], unit="ns"))
    expected = sketch_of([f"1970-01-01T00:00:00{end}" for end in ("", ".000000001", ".000001")])
    assert sketch_of(series) == sketch_of(list(series)) == sketch_of(pa.array(series)) == expected


def test_shuffled_views_over_many_buffers():
    random = Random(0)
    values = [random.choice([None, f"{at}", f"{at:x}" * 9]) for at in range(100_000)]
    column, expected = pl.Series(values).shuffle(seed=0), sketch_of(values, 100_000)
    assert sketch_of(column, 100_000) == sketch_of(column.cast(pl.Categorical), 100_000) == expected


def test_arrow_memory_is_given_back():
    gc.collect()
    before = pa.total_allocated_bytes()
    sketch_of(pa.array(range(1000)))
    sketch_of(pa.chunked_array([["a"] * 1000, ["b", None]]))
    assert pa.total_allocated_bytes() == before


def test_tuples_are_the_composite_keys_of_records(tmp_path):
    rows = [(1, "a"), ("1", "b"), ("a", 1), (None, "c"), (2, "")]
    path = written(tmp_path / "t.csv", "a,b\n" + "".join(f"{a or ''},{b}\n" for a, b in rows))
    assert sketch_of(rows, 1000) == counted(tmp_path, path, "--key", "a", "--key", "b")
    assert sketch_of(rows).estimate().value == 3
    assert sketch_of([(7,), 7, ()]) == sketch_of([7])
    assert sketch_of(np.rec.fromrecords([(1, "a")])) == sketch_of([(1, "a")])


@pytest.mark.parametrize(
    "make",
    [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, lambda data: pa.table(data).to_reader()],
)
def test_a_table_is_refused_with_the_remedy(make):
    with pytest.raises(TypeError, match=r'pass table\["user"\]'):
        sketch_of(make({"user": [1, 2, 3]}))


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[[1]]]),
        pa.array([[{"a": 1}]]),
        [[1, 2]],
        pd.Series(pd.period_range("2026", periods=2, freq="D")),
    ],
    ids=["nested lists", "structs", "python lists", "period"],
)
def test_a_column_of_another_type_is_refused(column):
    with pytest.raises(TypeError, match="a key must be"):
        sketch_of(column)


def test_polars_and_pandas_work_without_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = None
import bottomk, pandas, polars
sketch = bottomk.Sketch(k=64)
sketch.update(polars.Series(["a", None, "b"]))
sketch.update(pandas.Series(["b", None, "c"]))
print(sketch.estimate().value)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"
