"""Through the real broker: bottomk beside four stream engines, release 2 and a bare loop."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from scripts.releases import RELEASE_2, release_variables

from .. import report, toolchain, topics
from ..chart import Panel
from ..cluster import Cluster
from ..runs import Run, Workload, print_ratios, print_runs, rate, run_bottomk, run_peer, warm_up
from ..session import Session
from ..traffic import MINUTE_MS, Events

_BOTTOMK, _FLINK, _STREAMS = "bottomk", "Flink", "Kafka Streams"
_PATHWAY, _QUIX = "Pathway", "Quix Streams"
# One thread matches the single worker of the others, and one for each core is Flink's default.
_THREADS = sorted({1, min(len(os.sched_getaffinity(0)), 4)})
# These would take most of the run to read everything, and have no compiler to warm up.
_QUIX_SHARE, _PATHWAY_SHARES = 20, {"json": 5, "u64": 50}
_CHART = "Through Kafka: millions a second"

Turns = dict[str, Callable[[], Run]]


def run(session: Session) -> None:
    events = topics.minutes_of_events(session)
    workloads = {
        "JSON, ungrouped": Workload(events),
        "JSON, 1,000 groups in 1-minute windows": Workload(events, "country", MINUTE_MS),
        "u64 batches": Workload(topics.hundred_million_keys(session)),
    }
    titles = "JSON events", "In 1,000 groups and windows", "Packed keys"
    for (name, workload), title in zip(workloads.items(), titles, strict=True):
        if not session.wants(name):
            continue
        results, format = _measure(session, workload), workload.traffic.format
        report.heading(
            f"Through the broker: {name}",
            f"Records of {'64 KiB' if format == 'u64' else '200 bytes'} in 4 partitions, with the "
            "broker on the same machine. Steady rates and rates per CPU second count from the "
            "first record to the last publication. Pathway's count its engine's run, less the "
            "time that it takes for 40 records. "
            "It uses its own HyperLogLog with 2^14 buckets, keeps no state for a restart, and "
            f"reads the first 1/{_PATHWAY_SHARES[format]} of the input. The other peers use "
            f"DataSketches theta at k=65,536, and Quix Streams reads the first 1/{_QUIX_SHARE}. "
            "Flink and Pathway go on with the number of threads that was faster in the first turn. "
            "Flink's state goes to files, which the last column leaves out.",
        )
        print_runs("Contender", results)
        _print_ratios(results)
        rates = {
            peer: rate(results[_fastest(peer, results)]) / 1e6
            for peer in (_FLINK, _STREAMS, _PATHWAY, _QUIX)
        }
        rates = {_BOTTOMK: rate(results[_BOTTOMK]) / 1e6} | rates
        session.panels.setdefault(_CHART, []).append(Panel(title, rates))


def _measure(session: Session, workload: Workload) -> dict[str, list[Run]]:
    warm_up(session.cluster, workload, RELEASE_2)
    turns = _our_turns(session, workload) | _peers_turns(session, workload)
    results = {name: [turn()] for name, turn in turns.items()}
    for peer in _FLINK, _PATHWAY:
        for name in _settings_of(peer, results) - {_fastest(peer, results)}:
            del turns[name]
    for _ in range(session.rounds_for(3) - 1):
        for name, turn in turns.items():
            results[name].append(turn())
    return results


def _settings_of(peer: str, results: dict[str, list[Run]]) -> set[str]:
    return {name for name in results if name.startswith(peer)}


def _fastest(peer: str, results: dict[str, list[Run]]) -> str:
    return max(_settings_of(peer, results), key=lambda name: rate(results[name]))


def _our_turns(session: Session, workload: Workload) -> Turns:
    ours = partial(run_bottomk, session.cluster, workload)
    turns: Turns = {_BOTTOMK: ours}
    if workload.window_ms:
        # A new app reads a full topic as history, with all windows open. A running one does not.
        turns["bottomk, after history"] = partial(ours, ["--history-records", "0"])
    else:
        turns["bottomk, no CRC check"] = partial(ours, ["-X", "check.crcs=false"])
        if workload.traffic.format == "json":
            turns["bottomk, Python fetcher"] = partial(ours, ["--fetcher", "python"])
    return turns | {"release 2": partial(ours, environment=release_variables(RELEASE_2))}


def _peers_turns(session: Session, workload: Workload) -> Turns:
    cluster, count = session.cluster, workload.traffic.count

    # Kafka Streams' local state and Flink's checkpoints go under the temporary directory.
    jvm = "-Xmx1g", "-Xmn128m", f"-Djava.io.tmpdir={session.scratch}"
    turns: Turns = {}
    if not workload.window_ms:
        turns["bare loop"] = partial(
            run_peer, cluster, workload, toolchain.python("bare_loop"), check=False
        )
    for threads in _THREADS:
        flink = toolchain.java("FlinkCount", *jvm, f"-Dparallelism={threads}")
        turns[f"{_FLINK}, parallelism {threads}"] = partial(run_peer, cluster, workload, flink)
    turns[_STREAMS] = partial(run_peer, cluster, workload, toolchain.java("StreamsCount", *jvm))
    prefix = workload.shortened(count // _PATHWAY_SHARES[workload.traffic.format])
    for threads in _THREADS:
        turns[f"{_PATHWAY}, threads {threads}"] = partial(_run_pathway, cluster, prefix, threads)
    quix = toolchain.python("quix_count", toolchain.interpreter_with("quix"))
    prefix = workload.shortened(count // _QUIX_SHARE)
    return turns | {_QUIX: partial(run_peer, cluster, prefix, quix)}


def _pathway(threads: int) -> list[str]:
    command = toolchain.python("pathway_count", toolchain.interpreter_with("pathway"))
    return ["env", f"PATHWAY_THREADS={threads}", *command]


@cache
def _idle_pathway(cluster: Cluster, threads: int) -> Run:
    return run_peer(cluster, Workload(Events(40, 1)), _pathway(threads))


def _run_pathway(cluster: Cluster, workload: Workload, threads: int) -> Run:
    """Its engine does not tell when the first record came, so the time to connect is taken off."""
    idle = _idle_pathway(cluster, threads).finished
    run = run_peer(cluster, workload, _pathway(threads))
    # In a quick run, the difference may be less than the noise.
    net = {time: max(run.finished[time] - idle[time], 0.01) for time in ("seconds", "cpu_seconds")}
    return replace(run, finished=net)


def _second_half(run: Run) -> Run:
    traffic = replace(run.traffic, count=run.traffic.count // 2)
    return replace(run, traffic=traffic, finished=run.finished["second_half"])


def _print_ratios(results: dict[str, list[Run]]) -> None:
    # The JVM compiles during the first half, so its peers are also judged on the second alone.
    others = {name: runs for name, runs in results.items() if name != _BOTTOMK} | {
        f"{name}, warm second half": list(map(_second_half, runs))
        for name, runs in results.items()
        if name.startswith((_FLINK, _STREAMS))
    }
    print_ratios("bottomk over", {name: (results[_BOTTOMK], runs) for name, runs in others.items()})
