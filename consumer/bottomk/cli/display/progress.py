"""A line on a terminal that says how far a long read has come."""

import sys
import time

from bottomk.printable import printable

_QUIET_S, _REDRAW_S = 1, 0.2


class ReadingProgress:
    """Call it with the share that has been read. It shows nothing at first, or on a pipe."""

    def __init__(self, name: str) -> None:
        self._name, self._shown = printable(name)[:40], ""
        self._due_at = time.monotonic() + _QUIET_S if sys.stderr.isatty() else float("inf")

    def __call__(self, share: float) -> None:
        if share >= 1:
            self.clear()
        elif time.monotonic() >= self._due_at:
            self._due_at = time.monotonic() + _REDRAW_S
            self._shown = f"Reading {self._name}: {int(100 * share):2}%"
            print(self._shown, end="\r", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown:
            print(" " * len(self._shown), end="\r", file=sys.stderr, flush=True)
            self._shown = ""
