"""Run many fault schedules against the real counting code."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .check import COMMANDS, Mismatch, check
from .cluster import Rule


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.simulation", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--processes", type=int, help="default: one for each core")
    parser.add_argument("--without", choices=[rule.value for rule in Rule], help="break this rule")
    parser.add_argument("--with", dest="command", choices=COMMANDS, help="also run this command")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    broken = arguments.without and Rule(arguments.without)
    run = partial(check, broken=broken, command=arguments.command)
    with ProcessPoolExecutor(arguments.processes) as pool:
        try:
            faults = sum(pool.map(run, seeds, chunksize=20), Counter[str]())
        except Mismatch as mismatch:
            pool.shutdown(cancel_futures=True)
            sys.exit(f"FAILED: {mismatch}")
    print(f"{len(seeds):,} schedules ended as one undisturbed worker does. Their faults:")
    for name, count in faults.most_common():
        print(f"{count:>12,}  {name}")


if __name__ == "__main__":
    main()
