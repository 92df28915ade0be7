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
import traceback
from importlib.metadata import version
from pathlib import Path

from scripts.broker import CACHE, BrokerError

from . import chart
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
    "broker": broker.run,
    "files": files.run,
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
    add("--only", action="append", metavar="TEXT", help="only workloads named so; repeatable")
    add("--rounds", type=int, metavar="N", help="turns for each contender")
    add("--quick", action="store_true", help="tiny sizes, only to show that everything runs")
    add("--chart", type=Path, metavar="PATH", help="draw `broker` and `files` in this SVG file")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.chart and not {"broker", "files"} & set(arguments.sections or SECTIONS):
        parser.error("--chart draws the sections `broker` and `files`; name at least one")
    if arguments.chart and not arguments.chart.parent.is_dir():
        parser.error(f"--chart: there is no folder {arguments.chart.parent}")
    if sys.platform != "linux":
        parser.error("peak memory is read from /proc, so the benchmark needs Linux")
    return arguments


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cpu = model[1] if model else os.uname().machine
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "confluent-kafka"))
    cores = len(os.sched_getaffinity(0))
    return f"{cpu}, {cores} cores; Python {sys.version.split()[0]}, {libraries}."


def _run_section(name: str, session: Session) -> bool:
    """Whether it succeeded. One that fails does not cost the figures of the others."""
    began = time.monotonic()
    try:
        SECTIONS[name](session)
    except Exception:
        traceback.print_exc()
        return False
    print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    return True


def main() -> None:
    arguments = _arguments()
    # An installed package has its bytecode, so no contender should compile it at each start.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # As an exception, the signal still stops the broker and removes gigabytes of topics.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"# Benchmark\n\n{_machine()} A figure is a median, with its range in brackets.\n")
    if arguments.quick:
        print("**Quick run: the sizes are too small for any figure to mean anything.**\n")
    CACHE.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="benchmark-", dir=CACHE))
        only = arguments.only or [""]
        session = Session(Path(scratch), stack, arguments.quick, only, arguments.rounds)
        sections = arguments.sections or SECTIONS
        failed = [name for name in sections if not _run_section(name, session)]
    if arguments.chart and session.panels:
        chart.draw(session.panels, arguments.chart)
    if failed:
        raise BenchmarkError(f"these sections failed: {', '.join(failed)}")
    for text in only:
        if not any(text.lower() in name.lower() for name in session.workloads):
            names = "; ".join(session.workloads)
            raise BenchmarkError(f"no workload's name holds {text!r}. They are: {names}")


if __name__ == "__main__":
    try:
        main()
    except (BenchmarkError, BrokerError) as error:
        sys.exit(f"error: {error}")
