"""How many threads are worth running."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container has a CPU limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota(Path("/"))))


def cpu_quota(root: Path) -> float:
    """The lowest limit, in cores, of this process's control groups and of those above them."""
    try:
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split()]
    except (OSError, ValueError):
        return math.inf
    quotas = [math.inf]
    for _, controllers, own in (entry for entry in entries if len(entry) == 3):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = PurePosixPath(own.lstrip("/"))
        # A container often has its own group mounted at the top, whatever its name is.
        for each in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controllers / each
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                quotas += [int(quota) / int(period)] * (int(quota) > 0)
    return min(quotas)
