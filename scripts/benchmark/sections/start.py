"""How long a user waits: for the help text, and for a first and a second count."""

import sys
from functools import partial
from statistics import median

from .. import report
from ..child import BOTTOMK, BenchmarkError, run_to_end
from ..session import Session
from ..traffic import Events


def run(session: Session) -> None:
    if session.wants("help"):
        _help(session)
    if session.wants("second start"):
        _second_start(session)


def _help(session: Session) -> None:
    report.heading("Start: help", "Whole processes.")
    turns = {
        "`bottomk --help`": partial(run_to_end, [BOTTOMK, "--help"]),
        '`python -c "import numba"`': partial(run_to_end, [sys.executable, "-c", "import numba"]),
    }
    results = session.take_turns(turns, rounds=9)
    report.table(
        ["Command", "ms", "CPU ms", "Peak MB"],
        (
            [
                name,
                report.spread(process.seconds * 1000 for process in exits),
                report.number(median(process.cpu_seconds for process in exits) * 1000),
                report.megabytes(max(process.peak_bytes for process in exits)),
            ]
            for name, exits in results.items()
        ),
    )
    ours, numba = (median(process.seconds for process in exits) for exits in results.values())
    report.targets([["Time for help over importing numba", *report.at_most(ours / numba, 1 / 3)]])


def _second_start(session: Session) -> None:
    report.heading(
        "Start: second start",
        "`bottomk count` on 1,000 JSON events, twice, beginning with an empty kernel cache.",
    )
    path = session.scratch / "events.jsonl"
    path.write_bytes(b"".join(value + b"\n" for value, _ in Events(1000, 1).records()))
    environment = {"NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": str(session.scratch / "kernels")}
    command = [BOTTOMK, "count", str(path), "--key", "user", "--json"]
    starts = {name: run_to_end(command, environment) for name in ("first", "second")}
    compiled = {name: each.output.count("[cache] data saved") for name, each in starts.items()}
    if not compiled["first"]:
        raise BenchmarkError("numba reported no compilation into an empty cache")
    report.table(
        ["Start", "Seconds", "Peak MB", "Kernels compiled", "Kernels loaded"],
        (
            [
                name,
                report.number(process.seconds),
                report.megabytes(process.peak_bytes),
                str(compiled[name]),
                str(process.output.count("[cache] data loaded")),
            ]
            for name, process in starts.items()
        ),
    )
    report.targets([["Kernels compiled on a second start", *report.at_most(compiled["second"], 0)]])
