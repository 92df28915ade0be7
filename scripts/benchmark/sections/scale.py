"""Many cells, many groups, overlapping windows and a long stream: bottomk against itself."""

import math

from bottomk import Sketch
from scripts.releases import RELEASE_1, RELEASE_2, release_variables

from .. import report, topics
from ..child import run_to_end
from ..runs import (
    Workload,
    bottomk_command,
    compare_workloads,
    new_job,
    peak_megabytes,
    print_ratios,
    print_runs,
    rate,
    run_job,
    warm_up,
)
from ..session import Session
from ..traffic import EVENTS_PER_CART, HOUR_MS, MINUTE_MS


def run(session: Session) -> None:
    for name, measure in {
        "a million cells": _million_cells,
        "10,000 groups": _groups,
        "hopping windows": _hopping,
        "memory on a long stream": _long_stream,
        "state traffic": _state_traffic,
    }.items():
        if session.wants(name):
            measure(session, f"Scale: {name}")


def _million_cells(session: Session, title: str) -> None:
    cluster = session.cluster
    workload = Workload(topics.minutes_of_events(session), "cart")
    releases = {"release 2": RELEASE_2, "release 1": RELEASE_1}
    for release in releases.values():
        warm_up(cluster, workload, release)
    cells = workload.traffic.count // EVENTS_PER_CART
    report.heading(
        title,
        f"{cells:,} live cells of {EVENTS_PER_CART} keys, in one run. The restore is a second "
        "start of the same app, with no new input and no --state-dir.",
    )
    environments = {name: release_variables(each) for name, each in releases.items()}
    counting, restoring = {}, {}
    for name, environment in {"bottomk": None, **environments}.items():
        job = new_job(cluster, workload)
        command = bottomk_command(job)
        counting[name] = [run_job(cluster, workload, job, command, environment=environment)]
        restoring[name] = run_to_end(command, environment)
    print_runs("Contender", counting)
    print_ratios("bottomk over", {name: (counting["bottomk"], counting[name]) for name in releases})
    report.table(
        ["Contender", "Seconds to start, restore and exit", "CPU s", "Peak MB"],
        (
            [name, *map(report.number, (each.seconds, each.cpu_seconds, each.peak_bytes / 1e6))]
            for name, each in restoring.items()
        ),
    )


def _groups(session: Session, title: str) -> None:
    report.heading(title, "The same JSON events, with no window.")
    events = topics.hours_of_events(session)
    workloads = {"ungrouped": Workload(events), "10,000 groups": Workload(events, "shop")}
    ungrouped, grouped = compare_workloads(session, workloads).values()
    report.figures({"Grouped rate over ungrouped": rate(grouped) / rate(ungrouped)})


def _hopping(session: Session, title: str) -> None:
    report.heading(title, "JSON events that span hours, in 1-hour windows.")
    events = topics.hours_of_events(session)
    groupings = {"ungrouped": "", "100 groups": "region"}
    workloads = {
        f"{grouping}, {kind}": Workload(events, field, HOUR_MS, hop_ms)
        for grouping, field in groupings.items()
        for kind, hop_ms in [("tumbling", 0), ("1-minute hop", MINUTE_MS)]
    }
    results = compare_workloads(session, workloads)
    report.figures(
        {
            f"Hopping rate over tumbling, {grouping}": rate(results[f"{grouping}, 1-minute hop"])
            / rate(results[f"{grouping}, tumbling"])
            for grouping in groupings
        }
    )


def _long_stream(session: Session, title: str) -> None:
    report.heading(title, "Distinct keys in u64 batches.")
    workloads = {
        "short": Workload(topics.ten_million_keys(session)),
        "ten times as long": Workload(topics.hundred_million_keys(session)),
    }
    short, long = map(peak_megabytes, compare_workloads(session, workloads).values())
    report.figures({"Peak memory on the long stream over the short": long / short})


def _state_traffic(session: Session, title: str) -> None:
    report.heading(
        title,
        "One cell of n distinct keys, flushed often. About k (1 + ln(n / k)) hashes are ever among "
        "the k smallest, which bounds what is written.",
    )
    cluster, workload = session.cluster, Workload(topics.hundred_million_keys(session))
    warm_up(cluster, workload)
    job = new_job(cluster, workload)
    finished = run_job(cluster, workload, job, bottomk_command(job, "--interval", "50ms")).finished
    k = Sketch().k
    bound = 8 * k * (1 + math.log(workload.traffic.count / k))
    megabytes = map(report.megabytes, (finished["state_bytes"], bound))
    report.table(["Flushes", "Written, MB", "Bound, MB"], [[str(finished["flushes"]), *megabytes]])
