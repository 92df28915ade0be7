"""A Parquet column that Arrow spells has the texts that its Python values have."""

import math

import pyarrow as pa
import pytest

from bottomk.records.batch import Column
from bottomk.records.files.tables.arrow_values import column_of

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
        found = column_of(pa.array(given, own)[first:], "")
        assert contents(found) == contents(Column.of_values(given[first:]))
