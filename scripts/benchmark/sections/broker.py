"""Through the real broker: bottomk beside release 2, three stream engines and a bare loop."""

import os
from dataclasses import replace
from functools import partial

from scripts.releases import RELEASE_2, release_variables

from .. import report, toolchain, topics
from ..runs import Run, Workload, print_ratios, print_runs, run_bottomk, run_peer, warm_up
from ..session import Session
from ..traffic import MINUTE_MS

_BOTTOMK, _STREAMS, _QUIX, _BARE = "bottomk", "Kafka Streams", "Quix Streams", "bare loop"
# A new app reads a full topic as history, and holds its windows open. A running one does not.
_IN_ORDER, _OLD = "bottomk, after history", "release 2"
# One slot matches the single worker of the others, and one for each core is Flink's default.
_FLINKS = {f"Flink, parallelism {slots}": slots for slots in (1, min(os.cpu_count() or 1, 4))}
# Quix Streams would take most of the run to read everything, and has no compiler to warm up.
_QUIX_SHARE = 20


def run(session: Session) -> None:
    events = topics.minutes_of_events(session)
    workloads = {
        "JSON, ungrouped": Workload(events),
        "JSON, 1,000 groups in 1-minute windows": Workload(events, "country", MINUTE_MS),
        "u64 batches": Workload(topics.hundred_million_keys(session)),
    }
    for name, workload in workloads.items():
        if not session.wants(name):
            continue
        results = _measure(session, workload)
        packed = workload.traffic.format == "u64"
        report.heading(
            f"Through the broker: {name}",
            f"Records of {'64 KiB' if packed else '200 bytes'} in 4 partitions, with the broker "
            "on the same machine. Steady rates and rates per CPU second count from the first "
            "record to the last publication. All peers use DataSketches theta at k=65,536; "
            "Quix Streams reads the first twentieth of the input. Flink's state goes to files, "
            "which the last column leaves out.",
        )
        print_runs("Contender", results)
        _print_ratios(results)


def _measure(session: Session, workload: Workload) -> dict[str, list[Run]]:
    cluster = session.cluster
    warm_up(cluster, workload, RELEASE_2)
    # Kafka Streams' local state and Flink's checkpoints go under the temporary directory.
    jvm = "-Xmx1g", "-Xmn128m", f"-Djava.io.tmpdir={session.scratch}"
    streams = toolchain.java("StreamsCount", *jvm)
    flinks = {
        name: toolchain.java("FlinkCount", *jvm, f"-Dparallelism={slots}")
        for name, slots in _FLINKS.items()
    }
    quix = toolchain.python("quix_count", toolchain.interpreter_with("quix"))
    prefix = workload.shortened(workload.traffic.count // _QUIX_SHARE)
    turns = {
        _BOTTOMK: partial(run_bottomk, cluster, workload),
        **(
            {_IN_ORDER: partial(run_bottomk, cluster, workload, ["--history-records", "0"])}
            if workload.window_ms
            else {}
        ),
        "bottomk, Python fetcher": partial(run_bottomk, cluster, workload, ["--fetcher", "python"]),
        "bottomk, no CRC check": partial(
            run_bottomk, cluster, workload, ["-X", "check.crcs=false"]
        ),
        _OLD: partial(run_bottomk, cluster, workload, environment=release_variables(RELEASE_2)),
        **{name: partial(run_peer, cluster, workload, flink) for name, flink in flinks.items()},
        _STREAMS: partial(run_peer, cluster, workload, streams),
        _QUIX: partial(run_peer, cluster, prefix, quix),
        _BARE: partial(run_peer, cluster, workload, toolchain.python("bare_loop"), check=False),
    }
    return session.take_turns(turns, rounds=3)


def _second_half(run: Run) -> Run:
    traffic = replace(run.traffic, count=run.traffic.count // 2)
    return replace(run, traffic=traffic, finished=run.finished["second_half"])


def _print_ratios(results: dict[str, list[Run]]) -> None:
    # The JVM compiles during the first half, so its peers are also judged on the second alone.
    others = {name: runs for name, runs in results.items() if name != _BOTTOMK} | {
        f"{peer}, warm second half": list(map(_second_half, results[peer]))
        for peer in (*_FLINKS, _STREAMS)
    }
    print_ratios("bottomk over", {name: (results[_BOTTOMK], runs) for name, runs in others.items()})
