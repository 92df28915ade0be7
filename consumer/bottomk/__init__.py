"""Distinct counts and set overlaps with error intervals."""

from importlib import import_module
from typing import TYPE_CHECKING

from bottomk.errors import BottomkError

if TYPE_CHECKING:
    from bottomk.api import Answer, Counts
    from bottomk.api import connect as connect
    from bottomk.api import count as count
    from bottomk.api import open as open
    from bottomk.counting.query.cell_sketches import load
    from bottomk.sketch.intervals import Estimate
    from bottomk.sketch.overlap import Overlap, overlap
    from bottomk.sketch.sketch import Sketch

# `import *` leaves out `open`, `count` and `connect`, which would hide names that programs use.
__all__ = ["Answer", "BottomkError", "Counts", "Estimate", "Overlap", "Sketch", "load", "overlap"]

# Loaded on first use: importing numba would make `bottomk --help` slow.
_HOMES = {
    **dict.fromkeys(("Answer", "Counts", "connect", "count", "open"), "api"),
    "Estimate": "sketch.intervals",
    "Overlap": "sketch.overlap",
    "Sketch": "sketch.sketch",
    "load": "counting.query.cell_sketches",
    "overlap": "sketch.overlap",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'bottomk' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
