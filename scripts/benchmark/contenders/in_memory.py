"""One in-memory contender: `in_memory NAME FILE BYTES_PER_KEY`.

Loads the keys into the contender's own best form, then counts them once for each k on stdin.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Polars does not expose its sketch. Its source fixes 2^14 one-byte registers.
_POLARS_STORED_BYTES = 1 << 14


@dataclass(frozen=True)
class Contender:
    version: str
    count: Callable[[int], float | None]
    stored_bytes: Callable[[], int | None]


def _arrow(keys: NDArray[Any]) -> Any:
    import pyarrow as pa

    if keys.dtype.kind != "S":
        return pa.array(keys)
    offsets = np.arange(keys.size + 1, dtype=np.int64) * keys.itemsize
    return pa.LargeStringArray.from_buffers(keys.size, pa.py_buffer(offsets), pa.py_buffer(keys))


def _series(keys: NDArray[Any]) -> Any:
    import polars as pl

    return pl.Series(_arrow(keys))


def _bottomk(column: Any) -> Contender:
    from bottomk import Sketch
    from bottomk_kernels.core.target import PATH_NAME

    sketch = Sketch()

    def count(k: int) -> float:
        nonlocal sketch
        sketch = Sketch(k=k)
        sketch.update(column, threads=1)
        return sketch.estimate().value

    return Contender(PATH_NAME, count, lambda: len(sketch.to_bytes()))


def _polars(keys: NDArray[Any]) -> Contender:
    import polars as pl

    series = _series(keys)
    return Contender(
        pl.__version__, lambda _: series.approx_n_unique(), lambda: _POLARS_STORED_BYTES
    )


def _duckdb(keys: NDArray[Any]) -> Contender:
    import duckdb
    import pyarrow as pa

    database = duckdb.connect(config={"threads": 1})
    database.execute("SET enable_progress_bar = false")
    # Scanning the Arrow column in place is as fast as scanning a copy in a table.
    database.register("keys", pa.table({"key": _arrow(keys)}))

    def ask(query: str) -> Any:
        return database.execute(query).fetchall()[0][0]

    state = ask("SELECT approx_count_distinct(range) EXPORT_STATE FROM range(100000)")
    return Contender(
        duckdb.__version__,
        lambda _: ask("SELECT approx_count_distinct(key) FROM keys"),
        lambda: len(state["registers"]),
    )


def _read(keys: NDArray[Any]) -> Contender:
    import numba

    @numba.njit
    def fold(words: NDArray[np.uint64]) -> np.uint64:
        total = np.uint64(0)
        for index in range(words.size):
            total ^= words[index]
        return total

    def read(_: int) -> None:
        fold(np.frombuffer(keys, np.uint64))

    return Contender("XOR of every word", read, lambda: None)


_CONTENDERS = {
    "bottomk": lambda keys: _bottomk(_arrow(keys) if keys.dtype.kind == "S" else keys),
    "bottomk-on-polars": lambda keys: _bottomk(_series(keys)),
    "polars": _polars,
    "duckdb": _duckdb,
    "read": _read,
}


def main(name: str, path: str, width: str) -> None:
    contender = _CONTENDERS[name](np.fromfile(path, np.uint64 if width == "8" else f"S{width}"))
    for line in sys.stdin:
        began, began_cpu = time.perf_counter(), time.process_time()
        estimate = contender.count(int(line))
        answer = {
            "seconds": time.perf_counter() - began,
            "cpu_seconds": time.process_time() - began_cpu,
            "estimate": estimate,
            "stored_bytes": contender.stored_bytes(),
            "version": contender.version,
        }
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
