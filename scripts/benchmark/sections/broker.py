"""Through the real broker: bottomk beside Kafka Streams, Quix Streams and a bare loop."""

from dataclasses import replace
from functools import partial

from .. import report, toolchain, topics
from ..runs import Run, Workload, cpu_rate, print_runs, rate, run_bottomk, run_peer, warm_up
from ..session import Session
from ..traffic import MINUTE_MS

_BOTTOMK, _STREAMS, _QUIX, _BARE = "bottomk", "Kafka Streams", "Quix Streams", "bare loop"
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
            "record to the last publication. Both peers use DataSketches theta at k=65,536; "
            "Quix Streams reads the first twentieth of the input.",
        )
        print_runs("Contender", results)
        _print_targets(results, packed)


def _measure(session: Session, workload: Workload) -> dict[str, list[Run]]:
    cluster = session.cluster
    warm_up(cluster, workload.traffic.format)
    # Kafka Streams keeps its local state under the temporary directory.
    local_state = f"-Djava.io.tmpdir={session.scratch}"
    streams = toolchain.java("StreamsCount", "-Xmx1g", "-Xmn128m", local_state)
    quix = toolchain.python("quix_count", toolchain.quix_interpreter())
    prefix = workload.shortened(workload.traffic.count // _QUIX_SHARE)
    turns = {
        _BOTTOMK: partial(run_bottomk, cluster, workload),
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
    # The JVM compiles during the first half, so Kafka Streams is also judged on the second alone.
    warm = [_second_half(run) for run in results[_STREAMS]]
    ratios = {
        "Rate over the bare loop": (rate(ours) / rate(results[_BARE]), 0.7 if packed else 0.6),
        "Rate over Quix Streams": (rate(ours) / rate(results[_QUIX]), None if packed else 5),
    }
    for name, runs in (_STREAMS, results[_STREAMS]), (f"{_STREAMS}' warm second half", warm):
        ratios[f"Rate over {name}"] = (rate(ours) / rate(runs), None)
        per_cpu = cpu_rate(ours) / cpu_rate(runs)
        ratios[f"Rate per CPU second over {name}"] = (per_cpu, None if packed else 1)
    report.targets(
        [what, *(report.at_least(ratio, target) if target else [report.number(ratio), ""])]
        for what, (ratio, target) in ratios.items()
    )
