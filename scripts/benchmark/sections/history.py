"""More history than fits in memory: counting it, restarting on it and asking about it."""

import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from statistics import median

from scripts.releases import RELEASE_2, release_variables

from .. import report, toolchain
from ..child import BOTTOMK, BenchmarkError, Exit, run_to_end
from ..contenders.job import Job
from ..runs import Workload, bottomk_command, new_job, run_job
from ..session import Session
from ..traffic import DAY_MS, Days

_DAILY_KEYS, _MEMORY, _KEPT = 70_000, "200MB", ("--retain", "4000d")
_RESTART, _CELL, _MONTH = "restart", "union of a cell", "union of a month"

Rows = dict[str, list[Exit]]


def run(session: Session) -> None:
    if not (lengths := [days for days in (100, 1000) if session.wants(f"history of {days} days")]):
        return
    # Unmeasured: it waits for the compilers, with cells that are full and do not fit.
    few = Days(2, _DAILY_KEYS)
    _bottomk(session, few, "2MB", rounds=0)
    if 100 in lengths:
        _release_2(session, few)
    peaks = []
    for days in lengths:
        traffic = Days(days // 100 + 1 if session.quick else days, _DAILY_KEYS)
        peaks.append(_measure(session, traffic, is_short=days == 100))
    if len(peaks) == 2:
        report.figures({"bottomk's memory with ten times the days": peaks[1] / peaks[0]})


def _measure(session: Session, traffic: Days, is_short: bool) -> int:
    """Returns the most memory that bottomk took. Release 2 could not hold the long history."""
    report.heading(
        f"History: {traffic.days:,} days",
        f"{traffic.days * traffic.groups:,} cells of {traffic.daily_keys:,} keys, in JSON arrays. "
        f"bottomk has --memory {_MEMORY}, and Kafka Streams RocksDB and a heap of 1 GB. Each "
        "figure is of a whole process, and memory is anonymous memory at its peak. A warm start "
        "finds its state on the local disk, and a cold one only in Kafka.",
    )
    ours, disk_bytes = _bottomk(session, traffic, _MEMORY, session.rounds_for(3))
    old = _release_2(session, traffic) if is_short else {}
    contenders = {"bottomk": ours, "release 2": old, "Kafka Streams": _streams(session, traffic)}
    report.table(
        ["What", "Seconds", "CPU seconds", "Memory, MB"],
        (
            [
                f"{who}: {what}",
                report.spread(each.seconds for each in exits),
                report.number(median(each.cpu_seconds for each in exits)),
                report.megabytes(max(each.anonymous_bytes for each in exits)),
            ]
            for who, rows in contenders.items()
            for what, exits in rows.items()
        ),
    )
    figures = {"MB in the worker's --state-dir": disk_bytes / 1e6}
    for what in (_CELL, _MONTH) if old else ():
        warm = median(each.seconds for each in ours[f"{what}, warm"])
        figures[f"Warm {what}: speed over release 2"] = old[f"{what}, cold"][0].seconds / warm
    report.figures(figures)
    return max(each.anonymous_bytes for exits in ours.values() for each in exits)


def _workload(traffic: Days) -> Workload:
    return Workload(traffic, "region", DAY_MS)


def _bottomk(session: Session, traffic: Days, memory: str, rounds: int) -> tuple[Rows, int]:
    """Also returns the bytes in the worker's folder."""
    cluster, workload, folder = session.cluster, _workload(traffic), session.scratch / "state"
    job, lasting = new_job(cluster, workload), ["--memory", memory, "--state-dir", str(folder)]
    counting = bottomk_command(job, *_KEPT, *lasting)
    rows = {"count": [run_job(cluster, workload, job, counting).process]}
    disk_bytes = sum(path.stat().st_size for path in folder.rglob("*.cells"))
    cold, warm = _turns(job, traffic, ["--memory", memory]), _turns(job, traffic, lasting)
    rows |= {f"{what}, cold": [cold[what]()] for what in (_RESTART, _CELL)}
    # It touches every group, so no later question is the first to read a state partition.
    rows[f"{_MONTH}, first with --state-dir"] = [warm[_MONTH]()]
    for _ in range(rounds):
        for what, turn in warm.items():
            rows.setdefault(f"{what}, warm", []).append(turn())
    shutil.rmtree(folder)
    return rows, disk_bytes


def _release_2(session: Session, traffic: Days) -> Rows:
    cluster, workload = session.cluster, _workload(traffic)
    job, environment = new_job(cluster, workload), release_variables(RELEASE_2)
    counted = run_job(cluster, workload, job, bottomk_command(job, *_KEPT), True, environment)
    turns = _turns(job, traffic, [], environment)
    return {"count": [counted.process]} | {f"{what}, cold": [turns[what]()] for what in turns}


def _streams(session: Session, traffic: Days) -> Rows:
    cluster, workload, folder = session.cluster, _workload(traffic), session.scratch / "rocksdb"
    job = new_job(cluster, workload)
    # So many records fill sketches of about 200 MB.
    streams = toolchain.java(
        "StreamsCount", "-Xmx1g", f"-Drocksdb.dir={folder}", "-Dflush.records=400"
    )
    rows = {"count": [run_job(cluster, workload, job, [*streams, *map(str, job)]).process]}
    for start in "warm", "cold":
        rows[f"{_RESTART}, {start}"] = [run_to_end([*streams, *map(str, job._replace(records=0))])]
        shutil.rmtree(folder)
    return rows


def _turns(
    job: Job, traffic: Days, options: Sequence[str], environment: Mapping[str, str] | None = None
) -> dict[str, Callable[[], Exit]]:
    def union(days: int, groups: int, *selection: str) -> Exit:
        start, end = (
            datetime.fromtimestamp((traffic.start_ms + DAY_MS * day) / 1000, UTC)
            for day in (0, days)
        )
        command = [BOTTOMK, "query", "union", "-b", job.bootstrap, "--app-id", job.app_id, "--json"]
        command += [*selection, "--from", f"{start:%F}", "--to", f"{end:%F}", *options]
        process = run_to_end(command, environment)
        (line,) = (line for line in process.output.splitlines() if line.startswith("{"))
        truth = groups * traffic.users_in_first(days)
        if abs(json.loads(line)["estimate"] / truth - 1) > 0.04:
            raise BenchmarkError(f"a union of {truth:,} users gave {line}")
        return process

    return {
        _RESTART: partial(run_to_end, bottomk_command(job, *_KEPT, *options), environment),
        _CELL: partial(union, 1, 1, "--group", "region=0000003"),
        _MONTH: partial(union, min(30, traffic.days), traffic.groups),
    }
