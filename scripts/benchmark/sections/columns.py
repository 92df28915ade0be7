"""`Sketch.update` on the columns of Arrow, Polars and pandas, beside numpy and release 2."""

from functools import partial
from statistics import median

from scripts.releases import RELEASE_2, release_variables

from .. import report, toolchain
from ..child import BenchmarkError, Server
from ..session import Session

_OURS, _OLD, _NUMPY = "bottomk", "release 2", "numpy integers"
_KINDS = [_NUMPY] + [
    f"{library} {values}"
    for values in ("integers", "strings")
    for library in ("Arrow", "Polars", "pandas")
]


def run(session: Session) -> None:
    if not session.wants("columns"):
        return
    count = session.size(4_000_000)
    report.heading(
        "Columns",
        f"{count:,} distinct keys at the default k. Strings have 14 bytes.",
    )
    command = [*toolchain.python("columns"), str(count)]
    with Server(command, {}) as ours, Server(command, release_variables(RELEASE_2)) as old:
        turns = {(kind, _OURS): partial(ours.ask, kind) for kind in _KINDS}
        turns |= {(kind, _OLD): partial(old.ask, kind) for kind in _KINDS if "Arrow" not in kind}
        estimates = {(kind.split()[1], turn()["estimate"]) for (kind, _), turn in turns.items()}
        if len(estimates) != 2:
            raise BenchmarkError(f"the same keys gave different estimates: {estimates}")
        results = session.take_turns(
            dict(sorted(turns.items(), key=lambda each: _KINDS.index(each[0][0]))), rounds=3
        )
    seconds = {name: median(turn["seconds"] for turn in each) for name, each in results.items()}
    report.table(
        ["Column", "Contender", "ns a key", "CPU ns a key", "Time over numpy"],
        (
            [
                *name,
                report.spread(turn["seconds"] / count * 1e9 for turn in turns),
                report.number(median(turn["cpu_seconds"] for turn in turns) / count * 1e9),
                report.number(seconds[name] / seconds[_NUMPY, _OURS]),
            ]
            for name, turns in results.items()
        ),
    )
