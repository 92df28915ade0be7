"""More history than fits in memory: counting it, restarting on it and asking about it."""

import shutil
from datetime import UTC, datetime
from functools import partial
from statistics import median

from scripts.releases import RELEASE_2, release_variables

from .. import report, toolchain
from ..child import BOTTOMK, Exit, run_to_end
from ..runs import Workload, bottomk_command, new_job, run_job, warm_up
from ..session import Session
from ..traffic import DAY_MS, Days

_MEMORY = ("--memory", "200MB")
_KEPT = ("--retain", "4000d")


def run(session: Session) -> None:
    for days in 100, 1000:
        if session.wants(f"history of {days} days"):
            _measure(session, Days(days, session.size(70_000)), with_release_2=days == 100)


def _measure(session: Session, traffic: Days, with_release_2: bool) -> None:
    cluster, workload = session.cluster, Workload(traffic, "region", DAY_MS, options=_KEPT)
    releases = {"bottomk": None} | (
        {"release 2": release_variables(RELEASE_2)} if with_release_2 else {}
    )
    folder = session.scratch / "state"
    lasting = [*_MEMORY, "--state-dir", str(folder)]
    report.heading(
        f"History: {traffic.days:,} days",
        f"{traffic.days * traffic.groups:,} cells of {traffic.daily_keys:,} keys, in JSON arrays. "
        "bottomk has --memory 200MB, and Kafka Streams RocksDB and a heap of 1 GB. Each figure is "
        "of a whole process, and memory is anonymous memory at its peak.",
    )
    rows: dict[str, list[Exit]] = {}
    for name, environment in releases.items():
        is_ours = environment is None
        warm_up(
            cluster, Workload(Days(2, 20_000), "region", DAY_MS), None if is_ours else RELEASE_2
        )
        job = new_job(cluster, workload)
        command = bottomk_command(job, *_KEPT)
        counting = [*command, *lasting] if is_ours else command
        rows[f"{name}: count"] = [
            run_job(cluster, workload, job, counting, True, environment).process
        ]
        union = [BOTTOMK, "query", "union", "-b", job.bootstrap, "--app-id", job.app_id]
        cell, month = ([*union, *_selecting(traffic, days)] for days in (1, 30))
        cold = {"restart": command, "union of a cell": cell, "union of a month": month}
        for what, words in cold.items():
            rows[f"{name}: {what}"] = [run_to_end([*words, *_MEMORY * is_ours], environment)]
        if is_ours:
            rows[f"{name}: first query with --state-dir"] = [run_to_end([*cell, *lasting])]
            warm = {
                f"{name}: {what}, warm": partial(run_to_end, [*words, *lasting])
                for what, words in cold.items()
            }
            rows |= session.take_turns(warm, rounds=3)
            disk_bytes = sum(path.stat().st_size for path in folder.rglob("partition-*.cells"))
            shutil.rmtree(folder)

    streams = toolchain.java("StreamsCount", "-Xmx1g", f"-Drocksdb.dir={folder}")
    job = new_job(cluster, workload)
    rows["Kafka Streams: count"] = [
        run_job(cluster, workload, job, [*streams, *map(str, job)]).process
    ]
    again = [*streams, *map(str, job._replace(records=0))]
    rows["Kafka Streams: restart, warm"] = [run_to_end(again)]
    shutil.rmtree(folder)
    rows["Kafka Streams: restart"] = [run_to_end(again)]
    shutil.rmtree(folder)
    report.table(
        ["What", "Seconds", "CPU seconds", "Memory, MB"],
        (
            [
                what,
                report.spread(each.seconds for each in exits),
                report.number(median(each.cpu_seconds for each in exits)),
                report.megabytes(max(each.anonymous_bytes for each in exits)),
            ]
            for what, exits in rows.items()
        ),
    )
    report.figures({"bottomk: MB in the worker's --state-dir": disk_bytes / 1e6})


def _selecting(traffic: Days, days: int) -> list[str]:
    """One group's first day, or all groups' first days."""
    start, end = (
        datetime.fromtimestamp((traffic.start_ms + DAY_MS * day) / 1000, UTC) for day in (0, days)
    )
    group = ["--group", "region=0000003"] if days == 1 else []
    return [*group, "--from", f"{start:%F}", "--to", f"{end:%F}"]
