"""Run a long check on a broker of its own: `python -m scripts.checks CHECK`."""

import argparse
import signal
import sys
import tempfile
from pathlib import Path

from scripts.broker import CACHE, Broker, BrokerError
from scripts.rig import Kafka

from . import CheckFailed, chaos, full_size, soak


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.checks", description=__doc__)
    checks = parser.add_subparsers(dest="check", required=True)
    checks.add_parser("full-size", help="5 million JSON records and 100 million packed keys")
    faults = checks.add_parser("chaos", help="three workers under faults")
    faults.add_argument("--faults", type=int, default=35)
    faults.add_argument("--seed", type=int, default=0, help="of the schedule and the traffic")
    faults.add_argument("--protocol", choices=["classic", "consumer"], default="classic")
    long = checks.add_parser("soak", help="memory and state level off")
    long.add_argument("--minutes", type=float, default=10)
    checks.add_parser("restore", help="the time to restore after ten times the traffic")
    given = parser.parse_args()
    # As an exception, the signal still stops the broker and the workers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch, Broker(Path(scratch)) as broker:
        if given.check == "full-size":
            full_size.json_records(Kafka(broker.bootstrap), 5_000_000)
            full_size.packed_keys(Kafka(broker.bootstrap), 100_000_000)
        elif given.check == "chaos":
            chaos.run(broker, given.faults, given.seed, given.protocol)
        elif given.check == "soak":
            soak.rolling_windows(broker, given.minutes)
        else:
            soak.restore_time(Kafka(broker.bootstrap))


if __name__ == "__main__":
    try:
        main()
    except (CheckFailed, BrokerError) as failure:
        sys.exit(f"FAILED: {failure}")
