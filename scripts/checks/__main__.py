"""Run a long check, most on a broker of their own: `python -m scripts.checks CHECK`."""

import argparse
import logging
import signal
import sys
import tempfile
from pathlib import Path

from scripts.broker import CACHE, Broker, BrokerError, Nodes
from scripts.rig import Kafka
from scripts.rig.proxy import Request

from . import (
    CheckFailed,
    array_bounds,
    chaos,
    cold_starts,
    commands,
    full_size,
    lower_bounds,
    requests,
    require,
    soak,
    window_funnel,
)
from .oldest import OldestBroker


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.checks", description=__doc__)
    checks = parser.add_subparsers(dest="check", required=True)
    checks.add_parser("full-size", help="5 million JSON records and 100 million packed keys")
    faults = checks.add_parser("chaos", help="three workers and three nodes under faults")
    faults.add_argument("--faults", type=int, default=100)
    faults.add_argument("--seed", type=int, default=0, help="of the schedule and the traffic")
    faults.add_argument("--fetcher", choices=["native", "python"], default="native")
    sweep = checks.add_parser("requests", help="each request of a short run fails in turn")
    sweep.add_argument("kinds", nargs="*", help="such as LIST_OFFSETS; by default, all")
    for each in (faults, sweep):
        each.add_argument("--protocol", choices=list(chaos.PROTOCOL_OPTIONS), default="classic")
    cold = checks.add_parser("cold-starts", help="the README's command on new clusters")
    cold.add_argument("--starts", type=int, default=20)
    cold.add_argument("--nodes", type=int, choices=[1, 3], default=1)
    checks.add_parser("oldest", help="the main job on the oldest Kafka that is supported")
    checks.add_parser("array-bounds", help="every kernel, with its array indexes checked")
    lowest = checks.add_parser("lower-bounds", help="the oldest dependencies that are allowed")
    lowest.add_argument("tests", nargs="*", help="by default, some that use every dependency")
    long = checks.add_parser("soak", help="memory and state level off")
    long.add_argument("--minutes", type=float, default=10)
    checks.add_parser("restore", help="the time to restore after ten times the traffic")
    checks.add_parser("window-funnel", help="funnels equal those of ClickHouse; needs chdb")
    return parser.parse_args()


def _run(given: argparse.Namespace, scratch: Path) -> None:
    match given.check:
        case "full-size":
            with Broker(scratch) as broker:
                full_size.json_records(Kafka(broker.bootstrap), 5_000_000)
                full_size.packed_keys(Kafka(broker.bootstrap), 100_000_000)
        case "chaos":
            with Nodes(scratch) as nodes:
                chaos.run(nodes, given.faults, given.seed, given.protocol, given.fetcher)
        case "requests":
            with requests.ProxiedBroker(scratch) as broker:
                kinds = [Request[name] for name in given.kinds] or Request
                print(dict(requests.sweep(broker, kinds, given.protocol)))
        case "cold-starts":
            rows = cold_starts.flights()
            for number in range(given.starts):
                with tempfile.TemporaryDirectory(dir=scratch) as directory:
                    if given.nodes == 1:
                        cold_starts.on_one_node(cold_starts.compose_broker(Path(directory)), rows)
                    else:
                        cold_starts.on_three_nodes(Path(directory), rows, number)
                print(f"Start {number + 1}: exactly {cold_starts.AIRCRAFT:,} aircraft", flush=True)
        case "oldest":
            with OldestBroker(scratch) as broker:
                kafka = Kafka(broker.bootstrap)
                full_size.json_records(kafka, 300_000)
                known = commands.Commands(kafka, commands.known_topic(kafka), kafka.bootstrap, True)
                require(known.run() and known.query() and known.reset(), "a command failed")
                print("run --until-end, query and reset are right.")
        case "array-bounds":
            array_bounds.run(scratch)
        case "lower-bounds":
            lower_bounds.run(scratch, given.tests)
        case "window-funnel":
            window_funnel.run(scratch, rounds=50)
        case "soak":
            with Broker(scratch) as broker:
                soak.rolling_windows(broker, given.minutes)
        case "restore":
            with Broker(scratch) as broker:
                soak.restore_time(Kafka(broker.bootstrap))


def main() -> None:
    given = _arguments()
    # As an exception, the signal still stops the brokers and the workers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The check's own clients would report every fault that it causes.
    logging.getLogger("bottomk").setLevel(logging.ERROR)
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        _run(given, Path(scratch))


if __name__ == "__main__":
    try:
        main()
    except (CheckFailed, BrokerError) as failure:
        sys.exit(f"FAILED: {failure}")
