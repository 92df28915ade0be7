"""The state that the server answers from, and the thread that keeps it current."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bottomk.app.names import App
from bottomk.app.state_copy import StateCopy
from bottomk.counting.query.asking import saved_source
from bottomk.counting.query.counter_state import CounterStates
from bottomk.errors import BottomkError, BrokerError
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.wall_clock import now_ms

log = logging.getLogger(__name__)

STALE_AFTER_MS = 15_000
_CHECK_EVERY_S, _FOLLOWER_ENDS_S = 1, 2

Changing = Callable[[], AbstractContextManager[object]]
# Yields the cells, or None while they are not whole, and when they were last known to be current.
# It changes cells that it has yielded only within the context that it is given.
Feed = Callable[[Changing], Iterator[tuple[CounterStates | None, int]]]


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

    def counter_states(self) -> CounterStates:
        return self.states


class ServedState:
    """Many threads read it, or one changes it.

    A change that waits keeps new readers out, so that they cannot starve it. While a heavy question
    is being answered it does not, or light ones would wait for that question too.
    """

    def __init__(self, name: str, feed: Feed) -> None:
        self._name, self._feed = name, feed
        self._states: CounterStates | None = None
        self._as_of_ms, self._problem = 0, ""
        self._turn, self._stop = threading.Condition(), threading.Event()
        self._readers = self._heavy_readers = 0
        self._wants_change = self._is_changing = False
        self._thread = threading.Thread(target=self._follow, name="follower", daemon=True)

    def __enter__(self) -> "ServedState":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(_FOLLOWER_ENDS_S)

    @property
    def is_healthy(self) -> bool:
        return self._thread.is_alive()

    def current(self) -> View:
        """Its cells may be read only within `reading`."""
        if (states := self._states) is None:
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
        finally:
            with self._turn:
                self._readers -= 1
                self._heavy_readers -= is_heavy
                self._turn.notify_all()

    @contextmanager
    def _changing(self) -> Iterator[None]:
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
        try:
            while not self._stop.is_set():
                try:
                    for states, as_of_ms in self._feed(self._changing):
                        if self._stop.is_set():
                            return
                        self._note(states, as_of_ms, "")
                except BrokerError as error:
                    # What has been read is still right, as of then.
                    self._note(self._states, self._as_of_ms, str(error))
                except BottomkError as error:
                    self._note(None, self._as_of_ms, str(error))
                self._stop.wait(_CHECK_EVERY_S)
        except Exception:
            log.exception("this is a bug in bottomk: the state is no longer followed")
            self._note(None, self._as_of_ms, "the state is no longer followed")

    def _note(self, states: CounterStates | None, as_of_ms: int, problem: str) -> None:
        if problem and problem != self._problem:
            log.warning("%s", problem, extra={"event": "state_unread"})
        if states is not None and self._states is None:
            log.info("ready to answer about %s", self._name, extra={"event": "ready"})
        with self._turn:
            self._states, self._as_of_ms, self._problem = states, as_of_ms, problem


def saved_feed(paths: Sequence[Path]) -> Feed:
    """Reads the files now, and again whenever one is replaced."""

    def marks() -> object:
        with suppress(OSError):
            return [(each.st_ino, each.st_mtime_ns, each.st_size) for each in map(Path.stat, paths)]
        return None

    source = saved_source(paths)
    known, states = marks(), source.counter_states()

    def feed(_changing: Changing) -> Iterator[tuple[CounterStates, int]]:
        nonlocal known, states
        while True:
            checked_ms = now_ms()
            if (found := marks()) != known:
                states, known = source.counter_states(), found
            yield states, checked_ms
            time.sleep(_CHECK_EVERY_S)

    return feed


def app_feed(cluster: Cluster, app: App, accept_loss: bool) -> Feed:
    """Reads the app's state again whenever its topic has changed."""
    known: object = None
    states: CounterStates | None = None

    def feed(_changing: Changing) -> Iterator[tuple[CounterStates | None, int]]:
        nonlocal known, states
        while True:
            checked_ms, topics = now_ms(), cluster.describe([app.state_topic])
            if (found := (topics, cluster.ends(topic_places(topics)))) != known:
                states, known = StateCopy(cluster, app, accept_loss=accept_loss).read(), found
            yield states, checked_ms
            time.sleep(_CHECK_EVERY_S)

    return feed
