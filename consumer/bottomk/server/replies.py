"""Turns a question into the body of a reply, within limits and off the event loop."""

import asyncio
import io
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import orjson

from bottomk.counting.query.answers import answer
from bottomk.counting.query.cells import Work
from bottomk.counting.query.description import describe
from bottomk.counting.query.questions import Question
from bottomk.counting.results.records import iso_time
from bottomk.counting.results.spreadsheet import write_csv
from bottomk.errors import ConfigError
from bottomk.server.state import ServedState, View
from bottomk.wall_clock import now_ms

Item = TypeVar("Item")


class Limits(NamedTuple):
    hashes: int
    records: int
    body_bytes: int
    seconds: float


# A question is tried as a light one first. Heavy ones take turns in a thread of their own.
LIGHT = Limits(hashes=1 << 26, records=5000, body_bytes=4 << 20, seconds=1)
HEAVY = Limits(hashes=1 << 33, records=100_000, body_bytes=64 << 20, seconds=30)
LIGHT_THREADS, MAX_HEAVY_IN_FLIGHT = 4, 8


class OverLimit(ConfigError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"the answer would take more than the server's limit of {what}; narrow it with from, "
            "to or group, or ask with `bottomk query`"
        )


class Busy(Exception):
    """Too many requests are in flight."""


class Reply(NamedTuple):
    body: bytes
    warnings: list[str]
    as_of_ms: int
    staleness: str | None


@dataclass(frozen=True)
class Attempt:
    view: View
    limits: Limits
    deadline: float
    is_abandoned: threading.Event

    def limited(self, items: Iterable[Item], size_of: Callable[[Item], int]) -> Iterator[Item]:
        size = 0
        for count, item in enumerate(items, 1):
            self.check(0, count, size := size + size_of(item))
            yield item

    def check(self, hashes: int, records: int, body_bytes: int) -> None:
        limits = self.limits
        if hashes > limits.hashes:
            raise OverLimit(f"{limits.hashes:,} hashes")
        if records > limits.records:
            raise OverLimit(f"{limits.records:,} records")
        if body_bytes > limits.body_bytes:
            raise OverLimit(f"{limits.body_bytes >> 20} MiB")
        if time.monotonic() > self.deadline or self.is_abandoned.is_set():
            raise OverLimit(f"{limits.seconds:g} s")

    def reply(self, body: bytes, warnings: list[str]) -> Reply:
        if len(body) > self.limits.body_bytes:
            self.check(0, 0, len(body))
        return Reply(body, warnings, self.view.as_of_ms, self.view.staleness)


def answered(question: Question, as_csv: bool, attempt: Attempt) -> Reply:
    warnings: list[str] = []
    work = Work(lambda total: attempt.check(total.hashes, total.records, 0))
    found = answer(question, attempt.view, now_ms(), warnings.append, work)
    found = replace(found, records=attempt.limited(found.records, lambda _: 0))
    lines = attempt.limited(found.lines(), len)
    if not as_csv:
        return attempt.reply(b"[%s]\n" % b",\n".join(line[:-1] for line in lines), warnings)
    write_csv(text := io.StringIO(), map(orjson.loads, lines), found.layouts)
    return attempt.reply(text.getvalue().encode(), warnings)


def described(attempt: Attempt) -> Reply:
    """A dashboard cannot show a header, so these records also say how fresh they are."""
    view = attempt.view
    freshness = {"as_of": iso_time(view.as_of_ms), "stale": bool(view.staleness)}
    records = [each | freshness for each in describe(view)]
    return attempt.reply(orjson.dumps(records, option=orjson.OPT_APPEND_NEWLINE), [])


class Answerers:
    """The threads that answer."""

    def __init__(self, state: ServedState) -> None:
        self._state = state
        self._light = ThreadPoolExecutor(LIGHT_THREADS, "light")
        self._heavy = ThreadPoolExecutor(1, "heavy")
        self.heavy_in_flight = 0

    def close(self) -> None:
        for threads in self._light, self._heavy:
            threads.shutdown(cancel_futures=True)

    async def run(self, job: Callable[[Attempt], Reply]) -> Reply:
        loop, is_abandoned = asyncio.get_running_loop(), threading.Event()

        def attempt(limits: Limits) -> Reply:
            with self._state.reading(is_heavy=limits is HEAVY) as view:
                return job(Attempt(view, limits, time.monotonic() + limits.seconds, is_abandoned))

        try:
            try:
                return await loop.run_in_executor(self._light, attempt, LIGHT)
            except OverLimit:
                if self.heavy_in_flight >= MAX_HEAVY_IN_FLIGHT:
                    raise Busy(f"{MAX_HEAVY_IN_FLIGHT} heavy questions are in flight") from None
            self.heavy_in_flight += 1
            try:
                return await loop.run_in_executor(self._heavy, attempt, HEAVY)
            finally:
                self.heavy_in_flight -= 1
        finally:
            # If the client has gone, the thread stops at its next record.
            is_abandoned.set()
