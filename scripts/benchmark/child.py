"""Contenders run as child processes, so that each one's time and memory are its own."""

import json
import os
import re
import shlex
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[2]
BOTTOMK = str(Path(sysconfig.get_path("scripts"), "bottomk"))

_TIMEOUT_S = 600


class BenchmarkError(RuntimeError):
    """A contender failed, or did not do the work that it was timed on."""


@dataclass(frozen=True)
class Exit:
    """A process from start to end."""

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str
    # The most that was seen of the memory that no file backs.
    anonymous_bytes: int


def _peak_bytes(pid: int, field: str = "VmHWM") -> int:
    # Not ru_maxrss: that starts from the parent's size, and the parent holds the workloads.
    peak = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(peak[1]) * 1024 if peak else 0


def run_to_end(command: Sequence[str], environment: Mapping[str, str] | None = None) -> Exit:
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        began = time.perf_counter()
        env = {**os.environ, **(environment or {})}
        process = subprocess.Popen(command, cwd=ROOT, env=env, stdout=log, stderr=log)
        peak = anonymous = 0
        try:
            while (ended := os.wait4(process.pid, os.WNOHANG))[0] == 0:
                peak = max(peak, _peak_bytes(process.pid))
                anonymous = max(anonymous, _peak_bytes(process.pid, "RssAnon"))
                elapsed = time.perf_counter() - began
                if elapsed > _TIMEOUT_S:
                    raise BenchmarkError(f"{shlex.join(command)} did not end in {_TIMEOUT_S} s")
                time.sleep(min(elapsed / 200, 0.02))
        except BaseException:
            process.kill()
            process.wait()
            raise
        seconds = time.perf_counter() - began
        _, status, usage = ended
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode != 0:
        raise BenchmarkError(
            f"{shlex.join(command)} exited {process.returncode}:\n{output[-4000:]}"
        )
    return Exit(seconds, usage.ru_utime + usage.ru_stime, peak, output, anonymous)


class Server:
    """A child that loads its data once, then answers each line with one line of JSON."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self._command = command
        self._process = subprocess.Popen(
            command,
            cwd=ROOT,
            env={**os.environ, **environment},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def ask(self, request: object) -> dict[str, Any]:
        """The answer, and as `peak_bytes` the most memory held while it was worked out."""
        process = self._process
        assert process.stdin
        assert process.stdout
        with suppress(OSError):  # A child that has died is reported below.
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")
            process.stdin.write(f"{request}\n".encode())
        if not (answer := process.stdout.readline()):
            raise BenchmarkError(f"{shlex.join(self._command)} exited {process.wait()}")
        return {**json.loads(answer), "peak_bytes": _peak_bytes(process.pid)}
