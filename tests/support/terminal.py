"""A command in a pseudo-terminal, whose screen is kept by a terminal emulator."""

import os
import pty
import select
import signal
import subprocess
import sys
import termios
import time
from collections.abc import Callable
from contextlib import suppress

import pyte


class Terminal:
    def __init__(self, *arguments: object, columns: int = 80, lines: int = 24, **streams) -> None:
        self._ours, theirs = pty.openpty()
        self.screen = pyte.Screen(columns, lines)
        self._stream, self.written = pyte.ByteStream(self.screen), b""
        termios.tcsetwinsize(self._ours, (lines, columns))
        unwanted = ("COLUMNS", "LINES", "NO_COLOR")
        env = {name: value for name, value in os.environ.items() if name not in unwanted}
        self.process = subprocess.Popen(
            [sys.executable, "-m", "bottomk", *map(str, arguments)],
            **dict.fromkeys(("stdin", "stdout", "stderr"), theirs) | streams,
            env=env | {"TERM": "xterm-256color"},
            start_new_session=True,
        )
        os.close(theirs)

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        os.close(self._ours)

    @property
    def text(self) -> str:
        return "\n".join(self.screen.display)

    def press(self, keys: str) -> None:
        os.write(self._ours, keys.encode())

    def resize(self, columns: int, lines: int) -> None:
        self.screen.reset()
        self.screen.resize(lines, columns)
        termios.tcsetwinsize(self._ours, (lines, columns))
        self.process.send_signal(signal.SIGWINCH)

    def wait_until(self, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + 60
        while not holds():
            assert time.monotonic() < deadline, self.text
            self._read(0.05)

    def wait_for(self, *texts: str) -> None:
        self.wait_until(lambda: all(text in " ".join(self.text.split()) for text in texts))

    def exit_code(self) -> int:
        self.wait_until(lambda: self.process.poll() is not None)
        while self._read(0):
            pass
        return self.process.returncode

    def _read(self, timeout_s: float) -> bytes:
        data = b""
        # Linux ends a terminal's output with an error.
        with suppress(OSError):
            if select.select([self._ours], [], [], timeout_s)[0]:
                data = os.read(self._ours, 1 << 16)
        self.written += data
        self._stream.feed(data)
        return data
