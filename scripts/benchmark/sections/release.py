"""This checkout beside release 1, on streams that are in order."""

from functools import partial
from statistics import median

from scripts.releases import release_variables

from .. import report, topics
from ..runs import Run, Workload, cpu_rate, peak_megabytes, print_runs, rate, run_bottomk
from ..session import Session
from ..traffic import MINUTE_MS, Events

_OLD, _LIVE, _HISTORY = "release 1", "this, after history", "this, as history"


def run(session: Session) -> None:
    events = topics.minutes_of_events(session)
    workloads = {
        "JSON, ungrouped": Workload(events),
        "JSON, 1,000 groups in 1-minute windows": Workload(events, "country", MINUTE_MS),
    }
    for name, workload in workloads.items():
        if not session.wants(name):
            continue
        contenders = {
            _LIVE: {"options": ["--history-records", "0"]},
            **({_HISTORY: {}} if workload.window_ms else {}),
            # Last, since it crashes on a broker that no consumer group has used yet.
            _OLD: {"environment": release_variables()},
        }
        for each in contenders.values():
            run_bottomk(session.cluster, Workload(Events(20_000, 4), "region", MINUTE_MS), **each)
        turns = {
            who: partial(run_bottomk, session.cluster, workload, **each)
            for who, each in contenders.items()
        }
        results = session.take_turns(turns, rounds=5)
        report.heading(f"Beside release 1: {name}", "The topic is full when each run starts.")
        print_runs("Contender", results)
        measures = (rate, cpu_rate, peak_megabytes, _state_bytes)
        report.table(
            ["Over release 1", "Rate", "Rate per CPU second", "Peak memory", "State written"],
            (
                [who, *(report.number(each(runs) / each(results[_OLD])) for each in measures)]
                for who, runs in results.items()
                if who != _OLD
            ),
        )


def _state_bytes(runs: list[Run]) -> float:
    return median(run.state_bytes for run in runs)
