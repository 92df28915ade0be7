"""What ten times the keys, groups or partitions costs, and what a second worker gains."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median
from typing import NamedTuple

from .. import report, topics
from ..child import run_to_end
from ..cluster import Cluster
from ..runs import (
    Workload,
    bottomk_command,
    compare_workloads,
    cpu_rate,
    finished_event,
    new_job,
    peak_megabytes,
    rate,
    warm_up,
    worst_error,
)
from ..session import Session


def run(session: Session) -> None:
    events = topics.hours_of_events(session)
    pairs = {
        "ten times the keys": {
            "u64 batches": Workload(topics.ten_million_keys(session)),
            "ten times as many": Workload(topics.hundred_million_keys(session)),
        },
        "ten times the groups": {
            "1,000 groups": Workload(events, "country"),
            "10,000 groups": Workload(events, "shop"),
        },
        "ten times the partitions": {
            "4 partitions": Workload(events),
            "40 partitions": Workload(replace(events, partitions=40)),
        },
    }
    for name, workloads in pairs.items():
        if not session.wants(name):
            continue
        report.heading(f"Growth: {name}", "One worker, no window.")
        small, large = compare_workloads(session, workloads).values()
        unit = small[0].traffic.unit.removesuffix("s")
        ratios = {
            f"Time a {unit}": rate(small) / rate(large),
            f"CPU time a {unit}": cpu_rate(small) / cpu_rate(large),
            "Peak memory": peak_megabytes(large) / peak_megabytes(small),
        }
        rows = ([what, report.number(ratio)] for what, ratio in ratios.items())
        report.table(["What", "Larger over smaller"], rows)
    if session.wants("two workers"):
        _two_workers(session)


class _Team(NamedTuple):
    seconds: float
    steady_seconds: float
    cpu_seconds: float
    peak_bytes: int
    busiest_share: float


def _run_team(cluster: Cluster, workload: Workload, workers: int) -> _Team:
    job = new_job(cluster, workload)
    began = time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        exits = list(pool.map(run_to_end, [bottomk_command(job)] * workers))
    seconds = time.perf_counter() - began
    worst_error(cluster, workload, job)
    events = [finished_event(process) for process in exits]
    return _Team(
        seconds,
        max(event["seconds"] for event in events),
        sum(event["cpu_seconds"] for event in events),
        max(process.peak_bytes for process in exits),
        max(event["records"] for event in events) / job.records,
    )


def _two_workers(session: Session) -> None:
    report.heading(
        "Growth: two workers",
        "JSON events in 1,000 groups. The workers start together, and share the cores with the "
        "broker. The steady rate goes by the worker that took longest.",
    )
    cluster = session.cluster
    workload = Workload(topics.minutes_of_events(session), "country")
    warm_up(cluster, workload)
    millions = workload.traffic.count / 1e6
    turns = {workers: partial(_run_team, cluster, workload, workers) for workers in (1, 2)}
    results = session.take_turns(turns, rounds=3)
    alone = median(team.steady_seconds for team in results[1])
    report.table(
        [
            "Workers",
            "Turns",
            "M records/s, steady",
            "Over one worker",
            "M/s, whole process",
            "M per CPU second",
            "Peak MB of a worker",
            "Busiest worker's share",
        ],
        (
            [
                str(workers),
                str(len(teams)),
                report.spread(millions / team.steady_seconds for team in teams),
                report.number(alone / median(team.steady_seconds for team in teams)),
                report.spread(millions / team.seconds for team in teams),
                report.spread(millions / team.cpu_seconds for team in teams),
                report.megabytes(max(team.peak_bytes for team in teams)),
                report.percent(median(team.busiest_share for team in teams)),
            ]
            for workers, teams in results.items()
        ),
    )
