"""`Sketch.update` on each library's columns, on one thread beside Polars, and on all cores."""

from functools import partial
from statistics import median

from .. import report, toolchain
from ..child import BenchmarkError, Server
from ..session import Session

_OURS, _ALL_CORES, _POLARS = "bottomk", "bottomk, all cores", "Polars"
_COLUMNS = ["numpy integers"] + [
    f"{library} {values}"
    for values in ("integers", "strings")
    for library in ("Arrow", "Polars", "pandas")
]


def run(session: Session) -> None:
    if not session.wants("columns"):
        return
    count = session.size(1 << 24)
    report.heading(
        "Columns",
        f"{count:,} distinct keys at the default k. Strings have 14 bytes. Polars counts its own "
        "column with HyperLogLog, on one thread.",
    )
    names = [(who, column) for column in _COLUMNS for who in (_OURS, _ALL_CORES)]
    names += [(_POLARS, "Polars integers"), (_POLARS, "Polars strings")]
    with Server([*toolchain.python("columns"), str(count)], {"POLARS_MAX_THREADS": "1"}) as server:
        turns = {name: partial(server.ask, " ".join(name)) for name in names}
        # Unmeasured: it waits for the columns and the compilers.
        estimates = {name: turn()["estimate"] for name, turn in turns.items()}
        _check(estimates, count)
        results = session.take_turns(turns, rounds=7)
    seconds = {name: median(turn["seconds"] for turn in each) for name, each in results.items()}

    def nanoseconds(who: str, column: str) -> str:
        return report.spread(turn["seconds"] / count * 1e9 for turn in results[who, column])

    rows = []
    for column in _COLUMNS:
        theirs = _POLARS, f"Polars {column.split()[1]}"
        rows.append(
            [
                column,
                nanoseconds(_OURS, column),
                nanoseconds(*theirs),
                report.number(seconds[theirs] / seconds[_OURS, column]),
                nanoseconds(_ALL_CORES, column),
                report.number(seconds[_OURS, column] / seconds[_ALL_CORES, column]),
            ]
        )
    one_thread = ["ns a key, one thread", "Polars", "Speed over Polars"]
    report.table(["Column", *one_thread, "ns a key, all cores", "Speed over one thread"], rows)


def _check(estimates: dict[tuple[str, str], float], truth: int) -> None:
    ours = {(name[1].split()[1], each) for name, each in estimates.items() if name[0] != _POLARS}
    if len(ours) != 2:
        raise BenchmarkError(f"the same keys gave different estimates: {ours}")
    if any(abs(each / truth - 1) > 0.08 for each in estimates.values()):
        raise BenchmarkError(f"not every estimate is near {truth:,}: {estimates}")
