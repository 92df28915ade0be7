"""Gives `Sketch.update` a column of each kind named on stdin: `columns KEYS`.

It uses only the public API, so that an earlier release can run it too.
"""

import json
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from bottomk import Sketch

_LIBRARIES = {"numpy": np.asarray, "Arrow": pa.array, "Polars": pl.Series, "pandas": pd.Series}


@cache
def _column(kind: str, count: int) -> Any:
    library, values = kind.split()
    ids = np.random.default_rng(0).permutation(count)
    return _LIBRARIES[library](ids if values == "integers" else [f"user-{n:09d}" for n in ids])


def main(count: int) -> None:
    for line in sys.stdin:
        column, sketch = _column(line.strip(), count), Sketch()
        began, began_cpu = time.perf_counter(), time.process_time()
        sketch.update(column)
        answer = {
            "estimate": sketch.estimate().value,
            "seconds": time.perf_counter() - began,
            "cpu_seconds": time.process_time() - began_cpu,
        }
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
