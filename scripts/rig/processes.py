"""Running `bottomk` commands, to their end or in the background."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self, TypeVar

from .forking import Forked

Found = TypeVar("Found")


def wait_for(look: Callable[[], Found | None], what: str, timeout_s: float = 120) -> Found:
    """The first true value of `look`. The timeout is generous: it only ends a hang."""
    began = time.monotonic()
    while not (found := look()):
        if (waited_s := time.monotonic() - began) > timeout_s:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(min(0.02 + waited_s / 10, 1))
    return found


class Worker:
    """A `bottomk` process in the background.

    It is forked, unless it is `fresh` or `env` has a variable that is read at start-up.
    """

    def __init__(
        self,
        *arguments: object,
        env: Mapping[str, str] | None = None,
        stdin: str = "",
        fresh: bool = False,
    ) -> None:
        self._directory = tempfile.TemporaryDirectory(prefix="bottomk-")
        files = [Path(self._directory.name, name) for name in ("stdin", "stdout", "stderr")]
        for path, text in zip(files, (stdin, "", ""), strict=True):
            path.write_text(text)
        _, self._stdout_path, self._log_path = files
        words, variables = list(map(str, arguments)), os.environ | dict(env or {})
        if not (fresh or any(name.startswith(("PYTHON", "NUMBA")) for name in env or ())):
            self.process = Forked(words, variables, files)
            return
        with files[0].open() as given, files[1].open("w") as out, files[2].open("w") as log:
            command = [sys.executable, "-m", "bottomk", *words]
            self.process = subprocess.Popen(
                command, stdin=given, stdout=out, stderr=log, env=variables
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._directory.cleanup()

    @property
    def log(self) -> str:
        return self._log_path.read_text()

    def await_log(self, text: str) -> None:
        wait_for(lambda: self.process.poll() is not None or text in self.log, f"{text!r} in a log")
        if text not in self.log:
            raise RuntimeError(f"the worker ended without logging {text!r}:\n{self.log}")

    def wait(self, timeout_s: float = 300) -> int:
        try:
            return self.process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"the command has not ended:\n{self.log}") from None

    def outcome(self, timeout_s: float = 300) -> subprocess.CompletedProcess[str]:
        code = self.wait(timeout_s)
        return subprocess.CompletedProcess("bottomk", code, self._stdout_path.read_text(), self.log)

    def stop(self, how: int = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        return self.wait()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def bottomk(
    *arguments: object, stdin: str = "", env: Mapping[str, str] | None = None, fresh: bool = False
) -> subprocess.CompletedProcess[str]:
    with Worker(*arguments, env=env, stdin=stdin, fresh=fresh) as command:
        return command.outcome()
