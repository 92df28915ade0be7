"""Schedules with a backup and a restore, or with backfills, each killed at any step and rerun."""

import io
from collections.abc import Callable, Generator, Iterator
from typing import Any

import orjson

from bottomk.counting.cells.memory import UNLIMITED
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.store import CellStore
from bottomk.counting.query.saved_codec import decode_whole, encode_backup
from bottomk.counting.results.records import iso_time
from bottomk.counting.stages.effects import Execution, Write
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state.backup import furthest
from bottomk.counting.state.codec import Writer
from bottomk.counting.transfer.backfill import Filling
from bottomk.counting.transfer.backup import back_up
from bottomk.counting.transfer.restore import restore
from bottomk.counting.transfer.sources import counting_plan
from bottomk.counting.transfer.steps import ReadApp, ReadManifest, Transfer
from bottomk.errors import ConfigError
from bottomk.records.formats.json_format import pack_json, scan_json

from .cluster import Rule
from .model import Group, Log
from .scenario import BACKLOG_AGE_MS, START_MS, TRAFFIC_MS, Scenario
from .world import World

# By backfill, the seconds from the start that its events lie in. Only the first span is its alone.
_SPANS_S = [[(-80, -72), (-40, -34), (-8, 24)], [(-64, -56), (-40, -34), (-8, 24)]]
_LONE_UNTIL_MS = -44_000


class _Killed(Exception):
    pass


class _OperatedWorld(World):
    """Commands run beside the workers, and have all ended before things settle."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        super().__init__(scenario, seed, broken)
        self._commands: list[Iterator[None]] = []

    def _disturb(self) -> None:
        super()._disturb()
        self._step_commands()

    def _step_commands(self) -> None:
        for command in self._commands[:]:
            if not self.happens(0.3) and next(command, command) is command:
                self._commands.remove(command)

    def _settle(self) -> None:
        while self._commands:
            self._advance(10)
            self._step_commands()
            self._step(self.random.choice(self._workers))
        super()._settle()

    def _until(self, time_ms: int) -> Iterator[None]:
        while self.now_ms < time_ms:
            yield

    def _insisting(
        self, name: str, begin: Callable[[Writer], Transfer[Any]]
    ) -> Generator[None, None, Any]:
        """Run a command until it succeeds."""
        while True:
            try:
                return (yield from self._once(name, begin(Writer(next(self._numbers).to_bytes(8)))))
            except _Killed:
                yield from self._until(self.now_ms + self.random.randrange(1000))
            except ConfigError as refusal:
                if "no worker of this release" not in str(refusal) and name != "restore":
                    raise
                # A restore that was killed after its last write has succeeded.
                if "exists already" in str(refusal):
                    return None

    def _once(self, name: str, steps: Transfer[Any]) -> Generator[None, None, Any]:
        for effect in (execution := Execution(steps)):
            yield
            if self.fault(f"{name} killed", 0.08):
                raise _Killed
            if self.fault(f"{name} paused", 0.05):
                yield from self._until(self.now_ms + self.random.randrange(3000))
            match effect:
                case ReadManifest():
                    execution.answer = self.manifest
                case ReadApp():
                    execution.answer = yield from self.reading()
                case Write(records):
                    unsent = list(records)
                    self.random.shuffle(unsent)
                    while unsent:
                        if self.fault(f"{name} killed while writing", 0.04):
                            self._stray += [each for each in unsent if self.happens(0.5)]
                            raise _Killed
                        self.append(unsent.pop())
                        yield
        return execution.result


class RestoredWorld(_OperatedWorld):
    """The state topic is lost some time after a backup. The output topic stays."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        super().__init__(scenario, seed, broken)
        self._is_down = False
        self._commands.append(self._operate())

    def _operate(self) -> Iterator[None]:
        yield from self._until(START_MS + self.random.randrange(TRAFFIC_MS * 2 // 3))
        behind = True
        while behind:
            backup, behind = yield from self._insisting("backup", lambda _: back_up())
        backup = decode_whole(io.BytesIO(b"".join(encode_backup(backup))).read).backup
        yield from self._until(self.now_ms + self.random.randrange(3000))
        while any(worker.owes_marker for worker in self._workers):
            yield
        partitions, hasher = self.random.randint(2, 4), self.scenario.plan.hasher
        self._lose_state(partitions)
        yield from self._insisting(
            "restore",
            lambda writer: restore(
                backup, hasher, writer, self.random.randbytes(8).hex(), partitions
            ),
        )
        # Commits of another instance are ignored, and workers go by what the state announces.
        self.commits = dict(furthest((yield from self.reading())).progress)
        self._is_down = False
        for worker in self._workers:
            self._replace(worker)

    def _lose_state(self, partitions: int) -> None:
        self._is_down, self.manifests, self._stray, self.snapshot_offset = True, [], [], {}
        self.state = {partition: Log() for partition in range(1, partitions)}
        self.merge_group = Group(self.random, self.state)
        for worker in self._workers:
            worker.unacknowledged.clear()
            worker.paused_until_ms = 1 << 62

    def _disturb(self) -> None:
        if self._is_down:
            self._step_commands()
        else:
            super()._disturb()


class BackfilledWorld(_OperatedWorld):
    """Two backfills of the same events, and one of others."""

    def __init__(self, scenario: Scenario, seed: int | None, broken: Rule | None = None) -> None:
        super().__init__(scenario, seed, broken)
        zero_ms = START_MS - BACKLOG_AGE_MS * scenario.is_backlog
        self.lone_until = iso_time(zero_ms + _LONE_UNTIL_MS)
        events = [self._events(zero_ms, spans) for spans in _SPANS_S]
        self.sources = list(map(self._counted, events))
        twin = self._counted(events[0][::-1], memory_bytes=0)
        self._commands += map(self._backfill, [*self.sources, twin])
        self.written_by_rerun = 0

    def _events(self, zero_ms: int, spans_s: list[tuple[int, int]]) -> list[bytes]:
        random = self.random
        return [
            orjson.dumps(
                {
                    "user": random.randrange(60, 200),
                    "group": random.choice(["a", "b", "c"]),
                    "time": zero_ms + random.randrange(1000 * start, 1000 * end),
                }
            )
            for start, end in spans_s
            for _ in range(2 * (end - start))
        ]

    def _counted(self, events: list[bytes], memory_bytes: int = UNLIMITED) -> dict[str, CellStore]:
        plan = counting_plan(self.manifest, (), self.scenario.plan.hasher, 10_000)
        tally = OfflineCount(plan, Storage(memory_bytes))
        tally.add(scan_json(pack_json(events), plan.fields), START_MS + TRAFFIC_MS * 2)
        return tally.stores

    def _filling(self, source: dict[str, CellStore], writer: Writer) -> Transfer[Any]:
        return Filling(self.manifest, source, self.scenario.plan.hasher, writer).run()

    def _backfill(self, source: dict[str, CellStore]) -> Iterator[None]:
        yield from self._until(START_MS + self.random.randrange(TRAFFIC_MS * 3 // 4))
        may_be_overtaken = True

        def begin(writer: Writer) -> Transfer[Any]:
            nonlocal may_be_overtaken
            may_be_overtaken = any(record.partition == 0 for record in self._stray)
            return self._filling(source, writer)

        # A killed run's hold that arrives after the next run has looked needs one run more.
        while may_be_overtaken:
            yield from self._insisting("backfill", begin)

    def _settle(self) -> None:
        super()._settle()
        before = self._records()
        for source in self.sources:
            list(self._once("backfill", self._filling(source, Writer(bytes(8)))))
        self.written_by_rerun = self._records() - before

    def _records(self) -> int:
        return len(self.manifests) + sum(log.end for log in self.state.values())
