"""How long a user waits, beside release 2: for the help text, and for a first and a later count."""

import shutil
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from scripts.releases import RELEASE_2, release_variables

from .. import report
from ..child import BOTTOMK, BenchmarkError, Exit, run_to_end
from ..session import Session
from ..traffic import Events

_OURS, _OLD = "bottomk", "release 2"


def run(session: Session) -> None:
    if not session.wants("start"):
        return
    report.heading("Start", "Whole processes. The count is of a file of 1,000 JSON events.")
    path = session.scratch / "events.jsonl"
    path.write_bytes(b"".join(value + b"\n" for value, _ in Events(1000, 1).records()))
    count = [BOTTOMK, "count", str(path), "--key", "user"]
    environments = {
        who: own | {"NUMBA_CACHE_DIR": str(session.scratch / f"kernels of {who}")}
        for who, own in {_OURS: {}, _OLD: release_variables(RELEASE_2)}.items()
    }
    rows = []
    for what, start, rounds in [
        ("A first count, which compiles", partial(_first_start, count), 3),
        ("A later count", partial(run_to_end, count), 9),
        ("`--help`", partial(run_to_end, [BOTTOMK, "--help"]), 9),
    ]:
        turns = {who: partial(start, own) for who, own in environments.items()}
        results = session.take_turns(turns, rounds)
        seconds = {who: median(each.seconds for each in results[who]) for who in results}
        rows += [
            [
                what,
                who,
                report.spread(each.seconds for each in exits),
                report.number(median(each.cpu_seconds for each in exits)),
                report.number(seconds[who] / seconds[_OLD]),
            ]
            for who, exits in results.items()
        ]
    report.table(["Command", "Contender", "Seconds", "CPU seconds", "Time over release 2"], rows)


def _first_start(command: Sequence[str], environment: Mapping[str, str]) -> Exit:
    cache = Path(environment["NUMBA_CACHE_DIR"])
    shutil.rmtree(cache, ignore_errors=True)
    process = run_to_end(command, environment)
    if not any(cache.rglob("*.nbc")):
        raise BenchmarkError("a first start compiled nothing into the empty cache")
    return process
