"""Work on several threads whose results come in order, so that they are those of one thread."""

import math
import operator
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Generic, Protocol, Self, TypeVar

from bottomk.errors import ConfigError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each task under way holds megabytes, and one thread cannot feed more than this.
_MOST_AHEAD = 8


class Map(Protocol):
    """The built-in `map`, or `Threads.map`."""

    def __call__(
        self, function: Callable[[Item], Result], items: Iterable[Item], /
    ) -> Iterator[Result]: ...


class Threads:
    """So many threads, the calling one included."""

    def __init__(self, count: int | None = None) -> None:
        count = thread_count(count)
        self._ahead = min(count + 1, _MOST_AHEAD)
        self._pool = ThreadPoolExecutor(count - 1, "bottomk") if count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Takes a few items ahead, in the calling thread. An error comes in its turn."""
        if self._pool is None:
            yield from map(function, items)
            return
        tasks, failure = deque[_Task[Result]](), list[Exception]()
        for item in _until_error(items, failure):
            tasks.append(_Task(self._pool, partial(function, item)))
            if len(tasks) > self._ahead:
                yield _first_result(tasks)
        while tasks:
            yield _first_result(tasks)
        for error in failure:
            raise error


class _Task(Generic[Result]):
    def __init__(self, pool: ThreadPoolExecutor, work: Callable[[], Result]) -> None:
        self._work = [work]
        self.future = pool.submit(self._run)

    def _run(self) -> Result:
        # A cancelled task stays in the pool's queue for a while, and must not hold its input.
        return self._work.pop()()

    def take_over(self) -> None:
        """Do it in this thread, unless another has begun."""
        if self.future.cancel():
            self.future = Future[Result]()
            try:
                self.future.set_result(self._run())
            except Exception as error:
                self.future.set_exception(error)


def _first_result(tasks: deque[_Task[Result]]) -> Result:
    for task in tasks:
        if not tasks[0].future.done():
            task.take_over()
    return tasks.popleft().future.result()


def _until_error(items: Iterable[Item], failure: list[Exception]) -> Iterator[Item]:
    try:
        yield from items
    except Exception as error:
        failure.append(error)


def prefetched(items: Iterator[Item], count: int) -> Iterator[Item]:
    """The same items and error, of which the first few are made now, in this thread."""
    failure = list[Exception]()
    rest = _until_error(items, failure)
    first = deque(islice(rest, count))

    def resumed() -> Iterator[Item]:
        while first:
            yield first.popleft()
        yield from rest
        for error in failure:
            raise error

    return resumed()


def thread_count(wanted: int | None) -> int:
    """None means one for each usable core."""
    count = usable_cores() if wanted is None else operator.index(wanted)
    if count < 1:
        raise ConfigError(f"threads must be at least 1, not {count}")
    return count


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
