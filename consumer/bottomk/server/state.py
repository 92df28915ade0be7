"""The state that the server answers from, and the thread that keeps it current."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.cells.memory import UNLIMITED
from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.counter_state import CounterStates, NeedsOf
from bottomk.counting.query.sources import saved_source
from bottomk.errors import BottomkError, BrokerError
from bottomk.wall_clock import now_ms

log = logging.getLogger(__name__)

STALE_AFTER_MS = 15_000
_CHECK_EVERY_S, _SAVE_EVERY_S = 1.0, 60

Exclusive = Callable[[], AbstractContextManager[object]]


class Copy(Protocol):
    """Cells that can be brought up to date, as `StateCopy` describes."""

    @property
    def counter_states(self) -> CounterStates | None: ...
    def update(self, exclusive: Exclusive, /) -> object: ...
    def save(self) -> None: ...
    def close(self) -> None: ...


class _Stopped(Exception):
    """The server has ended, and its copy is closed."""


class NotReady(Exception):
    """Any answer now could be too low."""


@dataclass(frozen=True)
class View:
    """A source that stays as it is."""

    name: str
    states: CounterStates
    as_of_ms: int
    # Why it may be behind.
    staleness: str | None

    def counter_states(self, needs_of: NeedsOf | None = None) -> CounterStates:
        return self.states


class ServedState:
    """Many threads read it, or one changes it.

    A change that waits keeps new readers out, so that they cannot starve it. While a heavy question
    is being answered it does not, or light ones would wait for that question too.
    """

    def __init__(self, name: str, copy: Copy) -> None:
        self._name, self._copy = name, copy
        # Whether the copy may be read, and whether a reader has found it damaged.
        self._is_trusted = self._is_damaged = False
        self._as_of_ms, self._problem = 0, ""
        self._turn, self._stop = threading.Condition(), threading.Event()
        self._writer = threading.Lock()
        self._readers = self._heavy_readers = 0
        self._wants_change = self._is_changing = False
        self._thread = threading.Thread(target=self._follow, name="follower", daemon=True)

    def __enter__(self) -> "ServedState":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        # The follower may be waiting for Kafka, so it is not waited for.
        with self._changing(is_last=True):
            self._is_trusted = False
            with suppress(DamagedCache):
                self._copy.save()
            self._copy.close()

    @property
    def is_healthy(self) -> bool:
        return self._thread.is_alive()

    def current(self) -> View:
        """Its cells may be read only within `reading`."""
        if (
            (states := self._copy.counter_states) is None
            or not self._is_trusted
            or self._is_damaged
        ):
            raise NotReady(self._problem or "the state has not been read to its end yet")
        is_old = now_ms() - self._as_of_ms > STALE_AFTER_MS
        staleness = self._problem or "the state has not been read to its end lately" * is_old
        return View(self._name, states, self._as_of_ms, staleness or None)

    @contextmanager
    def reading(self, is_heavy: bool) -> Iterator[View]:
        def may_read() -> bool:
            may_pass = self._heavy_readers and not is_heavy
            return not self._is_changing and bool(may_pass or not self._wants_change)

        with self._turn:
            self._turn.wait_for(may_read)
            view = self.current()
            self._readers += 1
            self._heavy_readers += is_heavy
        try:
            yield view
        except DamagedCache as damage:
            log.warning("%s; reading them again", damage, extra={"event": "cache_discarded"})
            self._is_damaged = True
            raise NotReady("the state is being read again") from None
        finally:
            with self._turn:
                self._readers -= 1
                self._heavy_readers -= is_heavy
                self._turn.notify_all()

    @contextmanager
    def _changing(self, is_last: bool = False) -> Iterator[None]:
        with self._writer:
            if self._stop.is_set() and not is_last:
                raise _Stopped
            with self._turn:
                self._wants_change = True
                self._turn.wait_for(lambda: not self._readers)
                self._is_changing = True
            try:
                yield
            finally:
                with self._turn:
                    self._wants_change = self._is_changing = False
                    self._turn.notify_all()

    def _follow(self) -> None:
        saved_at = -math.inf
        try:
            while True:
                began, wait_s = time.monotonic(), _CHECK_EVERY_S
                try:
                    self._update(saves := began - saved_at > _SAVE_EVERY_S)
                    saved_at = began if saves else saved_at
                except BrokerError as error:
                    # What has been read is still right, as of then.
                    self._note(str(error))
                except BottomkError as error:
                    self._is_trusted = False
                    self._is_damaged |= isinstance(error, DamagedCache)
                    self._note(str(error))
                    # Another try may read everything again.
                    wait_s += time.monotonic() - began
                if self._stop.wait(wait_s):
                    return
        except _Stopped:
            return
        except Exception:
            self._is_trusted, self._problem = False, "the state is no longer followed"
            if not self._stop.is_set():
                log.exception("this is a bug in bottomk: %s", self._problem)

    def _update(self, saves: bool) -> None:
        if self._is_damaged:
            with self._changing():
                self._copy.close()
                self._is_damaged = self._is_trusted = False
        began_ms = now_ms()
        self._copy.update(self._changing)
        if saves:
            with self._changing():
                self._copy.save()
        if not self._is_trusted:
            log.info("ready to answer about %s", self._name, extra={"event": "ready"})
        self._as_of_ms, self._problem, self._is_trusted = began_ms, "", True

    def _note(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("%s", problem, extra={"event": "state_unread"})
        self._problem = problem


class SavedFiles:
    """The cells of some files, which are read at once, and again whenever one is replaced."""

    def __init__(self, paths: Sequence[Path], memory_bytes: int = UNLIMITED) -> None:
        self._paths, self._memory_bytes = paths, memory_bytes
        self.counter_states: CounterStates | None = None
        self._marks: object = None
        self.update(nullcontext)

    def update(self, exclusive: Exclusive) -> None:
        marks = None
        with suppress(OSError):
            marks = [
                (each.st_ino, each.st_mtime_ns, each.st_size)
                for each in map(Path.stat, self._paths)
            ]
        if self.counter_states is None or marks != self._marks:
            # A budget of their own, or the new cells would push to disk those that are being read.
            states = saved_source(self._paths, Storage(self._memory_bytes)).counter_states()
            with exclusive():
                self.counter_states, self._marks = states, marks

    def save(self) -> None:
        """The files are all there is."""

    def close(self) -> None:
        self.counter_states = None
