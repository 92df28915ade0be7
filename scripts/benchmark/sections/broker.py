"""Through the real broker: bottomk beside Flink, Kafka Streams, Quix Streams and a bare loop."""

import os
from dataclasses import replace
from functools import partial

from .. import report, toolchain, topics
from ..runs import Run, Workload, cpu_rate, print_runs, rate, run_bottomk, run_peer, warm_up
from ..session import Session
from ..traffic import MINUTE_MS

_BOTTOMK, _STREAMS, _QUIX, _BARE = "bottomk", "Kafka Streams", "Quix Streams", "bare loop"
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
        _print_targets(results, packed)


def _measure(session: Session, workload: Workload) -> dict[str, list[Run]]:
    cluster = session.cluster
    warm_up(cluster, workload.traffic.format)
    # Kafka Streams' local state and Flink's checkpoints go under the temporary directory.
    jvm = "-Xmx1g", "-Xmn128m", f"-Djava.io.tmpdir={session.scratch}"
    streams = toolchain.java("StreamsCount", *jvm)
    flinks = {
        name: toolchain.java("FlinkCount", *jvm, f"-Dparallelism={slots}")
        for name, slots in _FLINKS.items()
    }
    quix = toolchain.python("quix_count", toolchain.quix_interpreter())
    prefix = workload.shortened(workload.traffic.count // _QUIX_SHARE)
    turns = {
        _BOTTOMK: partial(run_bottomk, cluster, workload),
        **{name: partial(run_peer, cluster, workload, flink) for name, flink in flinks.items()},
        _STREAMS: partial(run_peer, cluster, workload, streams),
        _QUIX: partial(run_peer, cluster, prefix, quix),
        _BARE: partial(run_peer, cluster, workload, toolchain.python("bare_loop"), check=False),
    }
    return session.take_turns(turns, rounds=3)


def _second_half(run: Run) -> Run:
    traffic = replace(run.traffic, count=run.traffic.count // 2)
    return replace(run, traffic=traffic, finished=run.finished["second_half"])


def _print_targets(results: dict[str, list[Run]], packed: bool) -> None:
    ours = results[_BOTTOMK]
    ratios = {
        "Rate over the bare loop": (rate(ours) / rate(results[_BARE]), 0.7 if packed else 0.6),
        "Rate over Quix Streams": (rate(ours) / rate(results[_QUIX]), None if packed else 5),
    }
    for peer in *_FLINKS, _STREAMS:
        # The JVM compiles during the first half, so its peers are also judged on the second alone.
        warm = [_second_half(run) for run in results[peer]]
        target = 1 if peer == _STREAMS and not packed else None
        for name, runs in (peer, results[peer]), (f"{peer}, warm second half", warm):
            ratios[f"Rate over {name}"] = (rate(ours) / rate(runs), None)
            ratios[f"Rate per CPU second over {name}"] = (cpu_rate(ours) / cpu_rate(runs), target)
    report.targets(
        [what, *(report.at_least(ratio, target) if target else [report.number(ratio), ""])]
        for what, (ratio, target) in ratios.items()
    )
