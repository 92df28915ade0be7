"""`count` of a large file in each usual format, beside DuckDB, on all cores."""

import json
import shutil
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

from .. import report, toolchain
from ..chart import Panel
from ..child import BOTTOMK, BenchmarkError, Exit, run_to_end
from ..event_files import COUNTRIES, DAYS, FORMATS, Cell, true_counts, write_events
from ..session import Session

_OURS, _ONE_THREAD, _DUCKDB = "bottomk", "bottomk, one thread", "DuckDB"
# Ten standard errors at the default k.
_ERROR_LIMIT = 0.04


class _Question(NamedTuple):
    title: str
    options: list[str]
    sql: str
    duckdb_error_limit: float


_QUESTIONS = {
    # DuckDB's HyperLogLog is small, with a standard error of some 3%.
    "one count": _Question(
        "One count, both approximate",
        [],
        "SELECT '', '', approx_count_distinct(user_id) FROM '{}'",
        0.3,
    ),
    "groups by days": _Question(
        "Groups by days, DuckDB exact",
        ["--group-by", "country", "--window", "1d", "--time-field", "time"],
        "SELECT country, time::DATE, count(DISTINCT user_id) FROM '{}' GROUP BY ALL",
        0,
    ),
}


class _Turn(NamedTuple):
    process: Exit
    worst_error: float


def run(session: Session) -> None:
    wanted = [each for each in product(_QUESTIONS, FORMATS) if session.wants(", ".join(each))]
    if not wanted:
        return
    count, folder = session.size(20_000_000), session.scratch / "files"
    paths, small = write_events(folder, count), write_events(folder / "small", count // 20)
    truths = {name: true_counts(count, bool(each.options)) for name, each in _QUESTIONS.items()}
    sizes = (f"{report.megabytes(path.stat().st_size)} MB of {of}" for of, path in paths.items())
    report.heading(
        "Files",
        f"{count:,} events of six fields, from {truths['one count']['', '']:,} users with string "
        f"ids, in {COUNTRIES} countries and {DAYS} days: {', '.join(sizes)}, written by DuckDB and "
        "in the page cache. Each figure is of a whole process, with its start. DuckDB "
        f"{version('duckdb')} runs in Python with its defaults: `approx_count_distinct` for one "
        "count, and the exact `count(distinct)` for groups by days.",
    )
    results = {}
    for name, format in wanted:
        question, path, truth = _QUESTIONS[name], paths[format], truths[name]
        # Unmeasured: it waits for the compiler.
        _bottomk(small[format], question)
        contenders = {
            _OURS: (partial(_bottomk, path, question), _ERROR_LIMIT),
            _ONE_THREAD: (partial(_bottomk, path, question, "--threads", "1"), _ERROR_LIMIT),
            _DUCKDB: (partial(_duckdb, path, question), question.duckdb_error_limit),
        }
        turns = {who: partial(_checked, who, *own, truth) for who, own in contenders.items()}
        results[name, format] = session.take_turns(turns, rounds=3)
    shutil.rmtree(folder)
    _print_tables({", ".join(workload): turns for workload, turns in results.items()})
    rates: dict[str, dict[str, float]] = {}
    for ((name, format), turns), who in product(results.items(), (_OURS, _DUCKDB)):
        rates.setdefault(name, {})[f"{who}, {format}"] = count / _seconds(turns[who]) / 1e6
    heading = f"Files of {count:,} events: millions a second, with the start"
    session.panels[heading] = [Panel(_QUESTIONS[name].title, each) for name, each in rates.items()]


def _bottomk(path: Path, question: _Question, *options: str) -> tuple[Exit, dict[Cell, int]]:
    command = [BOTTOMK, "count", str(path), "--key", "user_id", "--json", *question.options]
    process, counts = run_to_end([*command, *options]), {}
    for record in (json.loads(line) for line in process.output.splitlines() if line[:1] == "{"):
        day = record["window"]["start"][:10] if record["window"] else ""
        counts[record["group"].get("country", ""), day] = record["count"]
    return process, counts


def _duckdb(path: Path, question: _Question) -> tuple[Exit, dict[Cell, int]]:
    sql = question.sql.format(str(path).replace("'", "''"))
    process = run_to_end([*toolchain.python("duckdb_file"), sql])
    rows = json.loads(process.output.splitlines()[-1])
    return process, {(country, day): users for country, day, users in rows}


def _checked(
    who: str,
    answer: Callable[[], tuple[Exit, dict[Cell, int]]],
    error_limit: float,
    truth: dict[Cell, int],
) -> _Turn:
    process, counts = answer()
    if counts.keys() != truth.keys():
        raise BenchmarkError(f"{who} gave {len(counts)} cells, which are not the {len(truth)} due")
    worst = max(abs(counts[cell] / users - 1) for cell, users in truth.items())
    if worst > error_limit:
        raise BenchmarkError(f"a count by {who} is out by {worst:.1%}")
    return _Turn(process, worst)


def _seconds(turns: list[_Turn]) -> float:
    return median(turn.process.seconds for turn in turns)


def _cpu_seconds(turns: list[_Turn]) -> float:
    return median(turn.process.cpu_seconds for turn in turns)


def _print_tables(results: dict[str, dict[str, list[_Turn]]]) -> None:
    report.table(
        ["Workload", "Contender", "Seconds", "CPU seconds", "Peak MB", "Worst error"],
        (
            [
                workload,
                who,
                report.spread(turn.process.seconds for turn in turns),
                report.number(_cpu_seconds(turns)),
                report.megabytes(max(turn.process.peak_bytes for turn in turns)),
                report.percent(max(turn.worst_error for turn in turns)),
            ]
            for workload, contenders in results.items()
            for who, turns in contenders.items()
        ),
    )
    report.table(
        ["bottomk's rate", "Over DuckDB's", "The same, per CPU second", "Over one thread"],
        (
            [
                workload,
                report.number(_seconds(turns[_DUCKDB]) / _seconds(turns[_OURS])),
                report.number(_cpu_seconds(turns[_DUCKDB]) / _cpu_seconds(turns[_OURS])),
                report.number(_seconds(turns[_ONE_THREAD]) / _seconds(turns[_OURS])),
            ]
            for workload, turns in results.items()
        ),
    )
