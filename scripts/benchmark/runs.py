"""One contender's turn at one workload through the broker, checked against the true counts."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from statistics import median
from typing import Any

from scripts.releases import release_variables

from . import report
from .child import BOTTOMK, BenchmarkError, Exit, run_to_end
from .cluster import Cluster
from .contenders.job import Job
from .session import Session
from .traffic import MINUTE_MS, Cell, Traffic

# Ten standard errors at the k in use: a count this far out was not counted properly.
_ERROR_LIMIT = 0.04


@dataclass(frozen=True)
class Workload:
    traffic: Traffic
    group_by: str = ""
    window_ms: int = 0
    hop_ms: int = 0
    key: str = "user"
    options: tuple[str, ...] = ()

    def shortened(self, count: int) -> "Workload":
        return replace(self, traffic=replace(self.traffic, count=count))


@dataclass(frozen=True)
class Run:
    """`finished` times the first record to the last publication; `process` adds start and exit."""

    traffic: Traffic
    finished: Mapping[str, Any]
    process: Exit
    state_bytes: int
    worst_error: float | None

    @property
    def rate(self) -> float:
        return self.traffic.count / self.finished["seconds"]

    @property
    def cpu_rate(self) -> float:
        # Java reads its CPU time in ticks of 10 ms, and a quick run may see none.
        return self.traffic.count / (self.finished["cpu_seconds"] or 0.01)


def bottomk_command(job: Job, *options: str, key: str = "user") -> list[str]:
    command = [BOTTOMK, "run", "-b", job.bootstrap, "--topic", job.topic, "--output", job.output]
    command += ["--app-id", job.app_id, "--until-end", "--log-format", "json", *options]
    command += ["--format", job.format, *([] if job.format in ("u64", "text") else ["--key", key])]
    if job.group_by:
        command += ["--group-by", job.group_by]
    if job.window_ms:
        command += ["--window", f"{job.window_ms // MINUTE_MS}m"]
    return command


def new_job(cluster: Cluster, workload: Workload) -> Job:
    traffic = workload.traffic
    return Job(
        cluster.bootstrap,
        cluster.topic_with(traffic),
        cluster.new_topic("output", 1),
        cluster.new_name("app"),
        traffic.record_count,
        traffic.format,
        workload.group_by,
        workload.window_ms,
    )


def finished_event(process: Exit) -> dict[str, Any]:
    for line in reversed(process.output.splitlines()):
        if line.startswith("{") and (event := json.loads(line)).get("event") == "finished":
            return event
    raise BenchmarkError(f"a contender logged no `finished` event:\n{process.output[-4000:]}")


@cache
def _truth(workload: Workload) -> dict[Cell, int]:
    return workload.traffic.truth(workload.group_by, workload.window_ms)


def worst_error(cluster: Cluster, workload: Workload, job: Job) -> float:
    truth, estimates = _truth(workload), cluster.estimates(job.output)
    if estimates.keys() != truth.keys():
        raise BenchmarkError(f"{workload}: {len(estimates)} cells published, of {len(truth)}")
    worst = max(abs(estimates[cell] / count - 1) for cell, count in truth.items())
    if worst > _ERROR_LIMIT:
        raise BenchmarkError(f"{workload}: a count is out by {worst:.1%}")
    return worst


def run_job(
    cluster: Cluster,
    workload: Workload,
    job: Job,
    command: Sequence[str],
    check: bool = True,
    environment: Mapping[str, str] | None = None,
) -> Run:
    process = run_to_end(command, environment)
    finished = finished_event(process)
    if finished["records"] != job.records:
        raise BenchmarkError(f"{command[0]} read {finished['records']} records of {job.records}")
    error = worst_error(cluster, workload, job) if check else None
    return Run(workload.traffic, finished, process, cluster.state_bytes(job.app_id), error)


def run_peer(cluster: Cluster, workload: Workload, command: list[str], check: bool = True) -> Run:
    job = new_job(cluster, workload)
    return run_job(cluster, workload, job, [*command, *map(str, job)], check)


def run_bottomk(
    cluster: Cluster,
    workload: Workload,
    options: Sequence[str] = (),
    environment: Mapping[str, str] | None = None,
) -> Run:
    job = new_job(cluster, workload)
    hop = ["--hop", f"{workload.hop_ms // MINUTE_MS}m"] if workload.hop_ms else []
    command = bottomk_command(job, *hop, *workload.options, *options, key=workload.key)
    # The true counts of overlapping windows would take longer than the run.
    return run_job(cluster, workload, job, command, not hop, environment)


@cache
def warm_up(cluster: Cluster, workload: Workload, release: str | None = None) -> None:
    """Fill numba's cache, so that no measured turn compiles. `start` measures compiling."""
    most = 20_000 if workload.traffic.unit == "records" else 500_000
    short = workload if workload.traffic.count <= most else workload.shortened(most)
    run_bottomk(cluster, short)
    # Release 1 crashes on a broker that no consumer group has used yet, so it comes second.
    if release:
        run_bottomk(cluster, short, environment=release_variables(release))


def compare_workloads(session: Session, workloads: Mapping[str, Workload]) -> dict[str, list[Run]]:
    """Let bottomk take turns at several workloads, and print the table."""
    cluster = session.cluster
    for workload in workloads.values():
        warm_up(cluster, workload)
    turns = {name: partial(run_bottomk, cluster, each) for name, each in workloads.items()}
    results = session.take_turns(turns, rounds=3)
    print_runs("Workload", results)
    return results


def rate(runs: Sequence[Run]) -> float:
    return median(run.rate for run in runs)


def cpu_rate(runs: Sequence[Run]) -> float:
    return median(run.cpu_rate for run in runs)


def peak_megabytes(runs: Sequence[Run]) -> float:
    return max(run.process.peak_bytes for run in runs) / 1e6


def print_runs(title: str, results: Mapping[str, Sequence[Run]]) -> None:
    unit = next(iter(results.values()))[0].traffic.unit
    report.table(
        [
            title,
            unit.capitalize(),
            "Turns",
            f"M {unit}/s, steady",
            "M/s, whole process",
            "M per CPU second",
            "Process CPU s",
            "Peak MB",
            "Worst error",
            "State written, MB",
        ],
        (
            [
                name,
                f"{runs[0].traffic.count:,}",
                str(len(runs)),
                report.spread(run.rate / 1e6 for run in runs),
                report.spread(run.traffic.count / run.process.seconds / 1e6 for run in runs),
                report.spread(run.cpu_rate / 1e6 for run in runs),
                report.number(median(run.process.cpu_seconds for run in runs)),
                report.number(peak_megabytes(runs)),
                report.percent(runs[0].worst_error),
                report.megabytes(median(run.state_bytes for run in runs)),
            ]
            for name, runs in results.items()
        ),
    )


def print_ratios(title: str, pairs: Mapping[str, tuple[Sequence[Run], Sequence[Run]]]) -> None:
    """For each pair, the first's rate over the second's."""
    report.table(
        [title, "By the wall clock", "Per CPU second"],
        (
            [name, *(report.number(speed(ours) / speed(theirs)) for speed in (rate, cpu_rate))]
            for name, (ours, theirs) in pairs.items()
        ),
    )
