"""In memory, on one thread: bottomk beside Polars, DuckDB, DataSketches and a plain read."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from bottomk import Sketch
from bottomk_kernels.core.target import HAS_VBMI

from .. import keys, report, toolchain
from ..child import Server
from ..session import Session

_NATIVE, _AVX2, _THETA = "bottomk", "bottomk, AVX2 only", "DataSketches theta"
_SCALAR, _POLARS, _DUCKDB, _READ = "bottomk, no vector path", "Polars", "DuckDB", "plain read"
_ON_POLARS = "bottomk, from a Polars column"
_ONE_POLARS_THREAD = {"POLARS_MAX_THREADS": "1"}
_HASWELL = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+64bit,+avx,+avx2,+bmi,+bmi2,+cmov,+cx16,+f16c,+fma,+lzcnt,+movbe,"
    "+pclmul,+popcnt,+sse,+sse2,+sse3,+sse4.1,+sse4.2,+ssse3",
}
# With no list of features, numba still compiles for this CPU, but bottomk takes the scalar path.
_NO_VECTOR_PATH = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}

# Turns by contender and k, which is 0 for a contender that has none.
Results = dict[tuple[str, int], list[dict[str, Any]]]


def run(session: Session) -> None:
    ks = [4096, 16384, Sketch().k]
    for name, generate in (keys.WORKLOADS | keys.TEXT_WORKLOADS).items():
        if not session.wants(name):
            continue
        count = session.size(1 << 25 if name in keys.WORKLOADS else 1 << 23)
        array, truth = generate(count)
        path = session.scratch / "keys"
        array.tofile(path)
        width = array.itemsize
        del array
        results = _measure(session, path, width, ks, with_scalar=name == "all distinct")
        path.unlink()
        report.heading(
            f"In memory: {name}",
            f"{count:,} keys, {truth:,} distinct, one thread. Peak memory includes the "
            f"{report.megabytes(count * width)} MB of input. Theta's k is a power of two, so it "
            "is rounded down. Polars and DuckDB use HyperLogLog, of a fixed size. bottomk takes "
            "integers from numpy, and strings from an Arrow array unless the row says otherwise.",
        )
        _print_contenders(results, count, truth)
        _print_ratios(results)


def _measure(session: Session, path: Path, width: int, ks: list[int], with_scalar: bool) -> Results:
    python = toolchain.python("in_memory")
    # A small young generation keeps Java's garbage in the cache, and out of its peak memory.
    java = toolchain.java("ThetaInMemory", "-Xmx2g", "-Xmn16m", "-XX:ParallelGCThreads=1")
    contenders = {
        _NATIVE: ([*python, "bottomk"], {}, ks),
        _ON_POLARS: ([*python, "bottomk-on-polars"], _ONE_POLARS_THREAD, ks),
        _AVX2: ([*python, "bottomk"], _HASWELL, ks),
        _SCALAR: ([*python, "bottomk"], _NO_VECTOR_PATH, ks[:1]),
        _THETA: (java, {}, ks),
        _POLARS: ([*python, "polars"], _ONE_POLARS_THREAD, [0]),
        _DUCKDB: ([*python, "duckdb"], {}, [0]),
        _READ: ([*python, "read"], {}, [0]),
    }
    if width == 8:
        del contenders[_ON_POLARS]
    if not with_scalar or "avx2" not in Path("/proc/cpuinfo").read_text():
        del contenders[_SCALAR]
    if not HAS_VBMI:
        del contenders[_AVX2]
    with ExitStack() as stack:
        turns = {}
        for name, (command, environment, sizes) in contenders.items():
            server = stack.enter_context(Server([*command, str(path), str(width)], environment))
            turns |= {(name, k): partial(server.ask, k) for k in sizes}
        for turn in turns.values():
            turn()  # Unmeasured: it waits for the loading and the compilers.
        return session.take_turns(turns, rounds=5)


def _print_contenders(results: Results, count: int, truth: int) -> None:
    rows = []
    for (name, k), turns in results.items():
        estimate, stored_bytes = turns[0]["estimate"], turns[0]["stored_bytes"]
        rows.append(
            [
                f"{name}: {turns[0]['version']}",
                f"{k:,}" if k else "",
                str(len(turns)),
                report.spread(turn["seconds"] / count * 1e9 for turn in turns),
                report.number(median(turn["cpu_seconds"] for turn in turns) / count * 1e9),
                report.megabytes(max(turn["peak_bytes"] for turn in turns)),
                "" if estimate is None else f"{estimate / truth - 1:+.2%}",
                "" if stored_bytes is None else f"{stored_bytes:,}",
            ]
        )
    figures = ["ns a key", "CPU ns a key", "Peak MB", "Error", "Stored bytes"]
    report.table(["Contender", "k", "Turns", *figures], rows)


def _print_ratios(results: Results) -> None:
    seconds = {name: median(turn["seconds"] for turn in turns) for name, turns in results.items()}
    rows = []
    for name, k in seconds:
        if name in (_NATIVE, _ON_POLARS, _AVX2, _SCALAR):
            peer = min([(_THETA, k), (_POLARS, 0), (_DUCKDB, 0)], key=seconds.__getitem__)
            ratios = (seconds[other] / seconds[name, k] for other in (peer, (_POLARS, 0)))
            rows.append([name, f"{k:,}", peer[0], *map(report.number, ratios)])
    report.table(["Path", "k", "Fastest peer", "Speed over it", "Speed over Polars"], rows)
