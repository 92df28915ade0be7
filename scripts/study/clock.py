"""Timing contenders against each other."""

import os
import platform
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Generic, NamedTuple, TypeVar

import numba

from bottomk_kernels.core.target import PATH_NAME

Answer = TypeVar("Answer")
ROUNDS = 5


class Timed(NamedTuple, Generic[Answer]):
    seconds: float
    answer: Answer


def take_turns(contenders: Mapping[str, Callable[[], Answer]]) -> dict[str, Timed[Answer]]:
    """Each one's median time. Taking turns spreads a drift in the machine's speed over all."""
    # The first call compiles.
    answers = {name: run() for name, run in contenders.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, run in contenders.items():
            started = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - started)
    return {name: Timed(median(seconds[name]), answers[name]) for name in contenders}


def require(right: bool, contender: str) -> None:
    if not right:
        raise SystemExit(f"{contender} gave a wrong answer, so its time means nothing")


def machine() -> str:
    cpu = platform.machine()
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            cpu = model[1]
    return (
        f"{cpu}, one of {os.cpu_count()} cores, {PATH_NAME} path;"
        f" Python {platform.python_version()}, numba {numba.__version__}."
    )
