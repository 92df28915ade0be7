"""What the sections of one run share: the options, a scratch directory and the broker."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from scripts.broker import Broker

from .chart import Panel
from .cluster import Cluster

Name = TypeVar("Name")
Result = TypeVar("Result")


@dataclass
class Session:
    scratch: Path
    stack: ExitStack
    quick: bool
    only: Sequence[str]
    rounds: int | None
    workloads: dict[str, bool] = field(default_factory=dict)
    # The chart's rows of panels, by heading.
    panels: dict[str, list[Panel]] = field(default_factory=dict)

    def wants(self, workload: str) -> bool:
        self.workloads[workload] = any(text.lower() in workload.lower() for text in self.only)
        if self.workloads[workload]:
            print(f"{workload} ...", file=sys.stderr)
        return self.workloads[workload]

    def size(self, full: int) -> int:
        return full // 256 if self.quick else full

    def rounds_for(self, usual: int) -> int:
        return self.rounds or (1 if self.quick else usual)

    def take_turns(
        self, contenders: Mapping[Name, Callable[[], Result]], rounds: int
    ) -> dict[Name, list[Result]]:
        """Alternate, so that a slow minute on the machine falls on all contenders alike."""
        results: dict[Name, list[Result]] = {name: [] for name in contenders}
        for _ in range(self.rounds_for(rounds)):
            for name, turn in contenders.items():
                results[name].append(turn())
        return results

    @cached_property
    def cluster(self) -> Cluster:
        broker = Broker(
            self.scratch / "broker",
            # Cleaning would take a core from the contender, and shrink the state being measured.
            {"log.cleaner.backoff.ms": "3600000"},
            jvm_options=["-Xmx1g", "-XX:+UseParallelGC"],
        )
        broker.start()
        self.stack.callback(broker.kill)  # A clean stop would first sync every topic to disk.
        return Cluster(broker)
