"""Starts commands by forking a process that has already loaded bottomk and its kernels.

Each is still a process of its own, with its signals and exit code, but starts some 2 s sooner.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["scripts.rig.preload"])


def _run(arguments: Sequence[str], env: Mapping[str, str], cwd: str, files: Sequence[Path]) -> None:
    from bottomk.cli.main import main

    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number, path in enumerate(files):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND if number else os.O_RDONLY), number)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    main(arguments, "bottomk")


class Forked:
    """The part of `subprocess.Popen` that the rig uses. `files` are stdin, stdout and stderr."""

    def __init__(self, arguments: Sequence[str], env: Mapping[str, str], files: Sequence[Path]):
        given = (arguments, dict(env), os.getcwd(), files)
        self._process = _CONTEXT.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if (code := self.poll()) is None:
            raise subprocess.TimeoutExpired("bottomk", timeout)
        return code

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
