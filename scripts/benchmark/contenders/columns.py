"""Counts a column for each line on stdin: `columns KEYS`.

A line names who counts, the library that holds the column, and `integers` or `strings`.
"""

import json
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from bottomk import Sketch

_LIBRARIES = {
    "numpy": np.asarray,
    "Arrow": lambda array: array,
    "Polars": pl.Series,
    "pandas": lambda array: array.to_pandas(),
}


@cache
def _arrow(values: str, count: int) -> pa.Array:
    ids = pa.array(np.random.default_rng(0).permutation(count) + 100_000_000)
    if values == "integers":
        return ids
    return pc.binary_join_element_wise("user", ids.cast(pa.string()), "-")


@cache
def _column(library: str, values: str, count: int) -> Any:
    return _LIBRARIES[library](_arrow(values, count))


def _bottomk(column: Any, **options: int) -> float:
    sketch = Sketch()
    sketch.update(column, **options)
    return sketch.estimate().value


_COUNTERS = {
    "bottomk": lambda column: _bottomk(column, threads=1),
    "bottomk, all cores": _bottomk,
    "Polars": lambda column: column.approx_n_unique(),
}


def main(count: int) -> None:
    for line in sys.stdin:
        who, library, values = line.rsplit(maxsplit=2)
        column = _column(library, values, count)
        began, began_cpu = time.perf_counter(), time.process_time()
        answer = {
            "estimate": _COUNTERS[who](column),
            "seconds": time.perf_counter() - began,
            "cpu_seconds": time.process_time() - began_cpu,
        }
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
