"""Measure bottomk beside its peers: `python -m scripts.benchmark [SECTION...]`.

Needs Linux, a JDK, Maven and the `bench` extra. Tables go to stdout, progress to stderr.
"""

import argparse
import contextlib
import os
import re
import signal
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from scripts.broker import CACHE, BrokerError

from .child import BenchmarkError
from .sections import (
    broker,
    columns,
    expressions,
    files,
    formats,
    freshness,
    funnel,
    growth,
    history,
    memory,
    scale,
    serve,
    start,
)
from .session import Session

SECTIONS = {
    "memory": memory.run,
    "columns": columns.run,
    "files": files.run,
    "broker": broker.run,
    "formats": formats.run,
    "freshness": freshness.run,
    "scale": scale.run,
    "history": history.run,
    "serve": serve.run,
    "funnel": funnel.run,
    "growth": growth.run,
    "start": start.run,
    "expressions": expressions.run,
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmark", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    add("--only", default="", metavar="TEXT", help="run the workloads whose name holds this")
    add("--rounds", type=int, metavar="N", help="turns for each contender")
    add("--quick", action="store_true", help="tiny sizes, only to show that everything runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if sys.platform != "linux":
        parser.error("peak memory is read from /proc, so the benchmark needs Linux")
    return arguments


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = model[1] if model else os.uname().machine
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "confluent-kafka"))
    cores = len(os.sched_getaffinity(0))
    return f"{cpu}, {cores} cores; Python {sys.version.split()[0]}, {libraries}."


def main() -> None:
    arguments = _arguments()
    # As an exception, the signal still stops the broker and removes gigabytes of topics.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"# Benchmark\n\n{_machine()} A figure is a median, with its range in brackets.\n")
    if arguments.quick:
        print("**Quick run: the sizes are too small for any figure to mean anything.**\n")
    CACHE.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="benchmark-", dir=CACHE))
        session = Session(Path(scratch), stack, arguments.quick, arguments.only, arguments.rounds)
        for name in arguments.sections or SECTIONS:
            began = time.monotonic()
            SECTIONS[name](session)
            print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    if not any(session.workloads.values()):
        names = "; ".join(session.workloads)
        raise BenchmarkError(f"no workload's name holds {arguments.only!r}. They are: {names}")


if __name__ == "__main__":
    try:
        main()
    except (BenchmarkError, BrokerError) as error:
        sys.exit(f"error: {error}")
