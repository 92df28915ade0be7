"""A funnel of three steps beside ClickHouse, and what keeping events costs a count."""

import json
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import bottomk
from bottomk.sketch.sizing import DEFAULT_DELTA, DEFAULT_EPSILON, least_k

from .. import report
from ..child import BOTTOMK, BenchmarkError, run_to_end
from ..session import Session

_DAYS, _DAY_MS, _START_MS = 7, 86_400_000, 1_767_571_200_000
_STEPS = ("view", "cart", "buy")
# The share of each step's events that the next follows.
_ONWARD = 0.3
_EVENTS_PER_USER = 10
_COUNTER = {"key": "user", "group_by": "type", "window": "1d", "time_field": "time"}
_EPSILONS = (DEFAULT_EPSILON, 0.03)
_CLICKHOUSE = [sys.executable, "-m", "scripts.benchmark.contenders.clickhouse_funnel"]


def run(session: Session) -> None:
    if session.wants("funnel: beside ClickHouse"):
        _beside_clickhouse(session)
    if session.wants("funnel: counting with kept events"):
        _counting(session)


def _write_events(path: Path, count: int) -> None:
    """A day at a time, in the order of time. Some users come far more often than others."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    random = np.random.default_rng(0)
    views = round(count / _DAYS / (1 + _ONWARD + _ONWARD**2))
    schema = pa.schema(
        {"user": pa.int64(), "type": pa.dictionary(pa.int8(), pa.string()), "time": pa.int64()}
    )
    with pq.ParquetWriter(path, schema) as writer:
        for day in range(_DAYS):
            users = [(count // _EVENTS_PER_USER * random.random(views) ** 1.5).astype(np.int64)]
            times = [_START_MS + day * _DAY_MS + random.integers(_DAY_MS, size=views)]
            for _ in _STEPS[1:]:
                onward = round(_ONWARD * users[-1].size)
                users.append(users[-1][:onward])
                delays = random.exponential(1_200_000, onward).astype(np.int64)
                times.append(times[-1][:onward] + delays)
            kinds = np.repeat(np.arange(3, dtype=np.int8), [each.size for each in users])
            order = np.argsort(all_times := np.concatenate(times))
            types = pa.DictionaryArray.from_arrays(kinds[order], _STEPS)
            writer.write_table(
                pa.table([np.concatenate(users)[order], types, all_times[order]], schema=schema)
            )


def _last_json(output: str) -> dict[str, Any]:
    return json.loads([line for line in output.splitlines() if line.startswith("{")][-1])


def _beside_clickhouse(session: Session) -> None:
    count, events = session.size(50_000_000), session.scratch / "events.parquet"
    report.heading(
        "Funnel",
        f"View, cart and buy within an hour, over {count:,} events of up to "
        f"{count // _EVENTS_PER_USER:,} users in {_DAYS} days. bottomk has daily cells and "
        "--keep-events 8. ClickHouse (chdb) has only these three columns, sorted by user, and all "
        "cores. A warm answer is from a process that has the data open.",
    )
    _write_events(events, count)
    directory = str(session.scratch / "clickhouse")
    size = _last_json(run_to_end([*_CLICKHOUSE, "load", directory, str(events)]).output)["bytes"]
    turn = {"ClickHouse": partial(run_to_end, [*_CLICKHOUSE, "ask", directory])}
    theirs = [_last_json(each.output) for each in session.take_turns(turn, 3)["ClickHouse"]]
    truths, warm = theirs[0]["counts"], report.spread(each["seconds"] for each in theirs)
    rows = [["ClickHouse", report.megabytes(size), warm, "", f"{truths[-1]:,}", "exact"]]
    rows += (_our_row(session, events, epsilon, truths) for epsilon in _EPSILONS)
    report.table(
        ["Contender", "MB kept", "Seconds, warm", "Seconds, as a command", "Buyers", "Interval"],
        rows,
    )


def _our_row(session: Session, events: Path, epsilon: float, truths: list[int]) -> list[str]:
    saved = session.scratch / "funnel.bk"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in _COUNTER.items()]
    flags += ["--keep-events=8", f"--epsilon={epsilon}", f"--save={saved}"]
    run_to_end([BOTTOMK, "count", str(events), *flags])
    steps = [f"--step={each}:type={each}" for each in _STEPS]
    command = [BOTTOMK, "query", "funnel", str(saved), *steps, "--within=1h", "--json"]
    ask = partial(
        bottomk.open(saved).funnel, steps={each: {"type": each} for each in _STEPS}, within="1h"
    )
    # Unmeasured: it waits for the compiler.
    records = ask()
    for record, truth in zip(records, truths, strict=True):
        # Twice the interval, which chance does not leave.
        margin = (record["upper"] - record["lower"]) / 2
        if not record["lower"] - margin <= truth <= record["upper"] + margin:
            raise BenchmarkError(f"ClickHouse counts {truth:,}, and bottomk {record}")

    def warm() -> float:
        began = time.perf_counter()
        ask()
        return time.perf_counter() - began

    seconds = session.take_turns({"warm": warm, "cold": lambda: run_to_end(command).seconds}, 3)
    last = records[-1]
    return [
        f"bottomk, epsilon {epsilon:g}",
        report.megabytes(saved.stat().st_size),
        *map(report.spread, seconds.values()),
        f"{last['estimate']:,}",
        f"{last['lower']:,} to {last['upper']:,}",
    ]


def _counting(session: Session) -> None:
    k = session.size(least_k("bottom-k", DEFAULT_EPSILON, DEFAULT_DELTA))
    keys, path = 20 * k, session.scratch / "funnel.jsonl"
    report.heading(
        "Keeping events",
        f"CPU time to count and save {3 * keys:,} JSON events in this process: one cell of "
        f"{keys:,} keys, which is 20 times k, with three events each.",
    )
    users = np.random.default_rng(0).permutation(3 * keys) % keys
    with path.open("wb") as file:
        file.writelines(
            b'{"user":"user-%07d","type":"view","page":"/shop/kettles","time":%d}\n'
            % (user, _START_MS + at)
            for at, user in enumerate(users.tolist())
        )

    def rate(**options: Any) -> float:
        began = time.process_time()
        bottomk.count(path, k=k, **_COUNTER, **options).save(path.with_suffix(".bk"))
        return users.size / (time.process_time() - began)

    turns = {"plain": rate, "--keep-events 8": partial(rate, keep_events=8)}
    # Unmeasured: it waits for the compilers.
    for turn in turns.values():
        turn()
    rates = session.take_turns(turns, rounds=3)
    report.table(
        ["Counter", "Million records a CPU second", "Over plain"],
        (
            [
                name,
                report.spread(each / 1e6 for each in own),
                report.number(median(a / b for a, b in zip(own, rates["plain"], strict=True))),
            ]
            for name, own in rates.items()
        ),
    )
