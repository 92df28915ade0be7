"""Runs admin requests in a child process, so that none of them can end the caller.

librdkafka's admin client can crash when a group's coordinator is unknown or moves, and aborts when
it is destroyed with a request in flight. A child that dies, hangs or keeps failing is replaced, and
the request raises `Unavailable`. Requests and replies are pickled, over its stdin and stdout.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

from confluent_kafka import KafkaError

from bottomk.errors import BottomkError
from bottomk.kafka.admin_requests import CHANGE_TIMEOUT_S, AdminRequests, TimedOut
from bottomk.kafka.errors import ErrorListener, Unavailable
from bottomk.kafka.settings import ClientSettings

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
_HUNG_AFTER_S = CHANGE_TIMEOUT_S + 15
_STALE_AFTER_S = 1


class _Reply(NamedTuple):
    answer: Any
    failure: Exception | None
    # Calls for the parent's ErrorListener: the name of a method, and its arguments.
    events: list[tuple[str, tuple[Any, ...]]]


class _Child:
    def __init__(self) -> None:
        # -P keeps modules in the working directory from being imported.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.end = weakref.finalize(self, _end, self.process)
        self._first_failed_at: float | None = None

    def is_stuck(self, failure: Exception | None) -> bool:
        """The admin client keeps stale leaders for minutes, whatever errors they bring it."""
        if not isinstance(failure, Unavailable):
            return False
        since = self._first_failed_at = self._first_failed_at or time.monotonic()
        return isinstance(failure, TimedOut) or time.monotonic() - since > _STALE_AFTER_S

    def exchange(self, request: object) -> _Reply:
        requests, replies = cast(IO[bytes], self.process.stdin), self.process.stdout
        watchdog = threading.Timer(_HUNG_AFTER_S, self.process.kill)
        watchdog.start()
        try:
            pickle.dump(request, requests)
            requests.flush()
            reply: _Reply = pickle.load(cast(IO[bytes], replies))
            return reply
        except (OSError, EOFError, pickle.UnpicklingError):
            self.end()
            raise Unavailable(f"the admin client ended with {self.process.returncode}") from None
        finally:
            watchdog.cancel()


def _end(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), process:
        process.kill()


class AdminProcess:
    def __init__(self, settings: ClientSettings, errors: ErrorListener) -> None:
        self._settings, self._errors = settings, errors
        self._lock = threading.Lock()
        self._child: _Child | None = None

    def call(
        self,
        request: Callable[Concatenate[AdminRequests, Arguments], Answer],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Answer:
        """Run a method of `AdminRequests` in the child."""
        with self._lock:
            # Taken, so that a child whose exchange was interrupted is never used again.
            child, self._child = self._child or _Child(), None
            reply = child.exchange((self._settings, request, arguments, keywords))
            if child.is_stuck(reply.failure):
                child.end()
            else:
                self._child = child
        for method, given in reply.events:
            getattr(self._errors, method)(*given)
        if reply.failure:
            raise reply.failure
        return cast(Answer, reply.answer)


class _EventRecorder:
    """The child's callbacks for errors and log lines."""

    def __init__(self) -> None:
        self.events: list[tuple[str, tuple[Any, ...]]] = []

    def __call__(self, error: KafkaError) -> None:
        self.events.append(("note_error", (error.code(), error.str())))

    def log(self, *line: object) -> None:
        self.events.append(("log", line))


def serve() -> None:
    """The child's loop. It ends when the parent closes its stdin or dies."""
    # A service manager signals every process, and the parent needs this one to stop cleanly.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    recorder, requests = _EventRecorder(), None
    try:
        while True:
            settings, request, arguments, keywords = pickle.load(sys.stdin.buffer)
            answer, failure = None, None
            try:
                requests = requests or AdminRequests(
                    settings, {"error_cb": recorder, "logger": recorder}
                )
                try:
                    answer = request(requests, *arguments, **keywords)
                finally:
                    requests.serve_callbacks()
            except Exception as error:
                is_ours = isinstance(error, BottomkError)
                failure = error if is_ours else RuntimeError(traceback.format_exc())
            events, recorder.events = recorder.events, []
            pickle.dump(_Reply(answer, failure, events), replies)
            replies.flush()
    finally:
        # A normal exit would destroy the clients.
        os._exit(0)
