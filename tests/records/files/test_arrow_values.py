"""A Parquet column that is read in place has the texts that its Python values have."""

import gc
import math
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
import pytest

from bottomk.records.batch import Column
from bottomk.records.files.tables import arrow_values
from bottomk.records.files.tables.arrow_values import column_of
from tests.support.columns import field_path

TEXTS = ["a", None, "", "longer than a view holds", "é"]
COLUMNS = [
    (TEXTS, pa.string_view()),
    ([b"\xff", None, b""], pa.binary_view()),
    ([True, None, False], pa.bool_()),
    ([42.0, None, math.nan, -0.0, -7.0, 2.0**53 - 1], pa.float64()),
    ([42.0, 0.5, None, math.nan], pa.float64()),
    ([42.0, 1e30, math.inf], pa.float64()),
    ([3.0, None, 2.0**30], pa.float32()),
    ([None, None], pa.float64()),
    ([2**64 - 1, None, 0], pa.uint64()),
    ([-(2**63), None, 2**63 - 1], pa.int64()),
    ([-128, None, 127], pa.int8()),
    ([b"ab", None, b"\0\0"], pa.binary(2)),
    ([Decimal("-1.50"), None, Decimal("0.00"), Decimal("0.07")], pa.decimal128(38, 2)),
    ([Decimal(2**63), None, Decimal(-1)], pa.decimal128(38, 0)),
    ([Decimal(-(2**63) - 1), Decimal(2**64)], pa.decimal256(40, 0)),
    ([Decimal("-1.5"), None], pa.decimal256(40, 3)),
    ([Decimal("1E-35"), None], pa.decimal128(38, 35)),
    ([Decimal(1200), None], pa.decimal128(5, -2)),
    ([0.1 + 0.2, 1e-12, None], pa.float64()),
]
ID = UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")
NOON = datetime(1969, 12, 31, 12, 0, 5, 250_000)
# A value, its type, and its text.
USUAL = [
    (-7, pa.int16(), "-7"),
    (-19.99, pa.float64(), "-19.99"),
    (0.1, pa.float32(), "0.1"),
    (Decimal("-0.050"), pa.decimal128(38, 3), "-0.05"),
    (ID.bytes, pa.uuid(), str(ID)),
    (date(1, 2, 3), pa.date32(), "0001-02-03"),
    (date(1969, 12, 31), pa.date64(), "1969-12-31"),
    (time(1, 2, 3), pa.time32("s"), "01:02:03"),
    (NOON.time(), pa.time64("ns"), "12:00:05.250000"),
    (NOON, pa.timestamp("ms"), "1969-12-31T12:00:05.250000"),
    (NOON.replace(tzinfo=UTC), pa.timestamp("ns", "Asia/Tokyo"), f"{NOON.isoformat()}+00:00"),
]


def contents(column):
    arrays = column.arrays
    items = arrays and (arrays.rows.tolist(), arrays.sizes.tolist(), arrays.item_texts.tolist())
    return column.texts.tolist(), items, column.unusable


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("values", "kind"), COLUMNS)
def test_scalars_and_arrays_of_them(values, kind, first):
    arrays = [values[:1], values, None, [], values[::-1], None]
    for given, own in (values, kind), (arrays, pa.list_(kind)), ([None, None], pa.list_(kind)):
        found = column_of(pa.array(given, own)[first:], field_path("@value"))
        assert contents(found) == contents(Column.of_values(given[first:]))


@pytest.mark.parser
@pytest.mark.parametrize(("value", "kind", "text"), USUAL)
def test_kernels_spell_the_usual_types(value, kind, text, monkeypatch):
    monkeypatch.delattr(arrow_values, "_plain")
    array = pa.array([value, None, value], kind)
    assert column_of(array[1:], field_path("@value")).texts.tolist() == [b"", text.encode()]
    listed = column_of(pa.ListArray.from_arrays([0, 1, 3], array), field_path("@value")).arrays
    assert listed.sizes.tolist() == [1, 2]
    assert listed.items.tolist() == [text.encode(), b"", text.encode()]


def test_times_that_no_kernel_spells_keep_every_digit():
    nanoseconds, far_day = pa.array([1, 1000], pa.timestamp("ns")), pa.array([3_000_000], "date32")
    assert column_of(nanoseconds, field_path("@value")).texts.tolist() == [
        b"1970-01-01T00:00:00.000000001",
        b"1970-01-01T00:00:00.000001",
    ]
    assert column_of(far_day, field_path("@value")).texts.tolist() == [b"10183-09-21"]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_fraction_is_its_shortest_text(kind):
    random = np.random.default_rng(0)
    for digits in range(1, 18):
        values = (random.integers(-(10**digits), 10**digits, 50) / 10 ** (digits // 2)).astype(kind)
        for value in values:
            assert contents(column_of(pa.array([value]), field_path("@value"))) == contents(
                Column.of_values([value])
            )


def test_texts_hold_on_to_their_array_and_then_let_it_go():
    gc.collect()
    before = pa.total_allocated_bytes()
    texts = column_of(pa.array(["x" * 100_000]), field_path("@value")).texts
    assert pa.total_allocated_bytes() >= before + 100_000
    del texts
    assert pa.total_allocated_bytes() == before
