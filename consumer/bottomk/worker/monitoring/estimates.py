"""The newest published estimates, few enough and plain enough to be metrics."""

import re
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from bottomk.counting.results.records import Output

MAX_GROUPS = 100
MAX_LABEL_CHARACTERS = 200
_NOT_PLAIN = re.compile(r"[^\w .:/@+-]+")


class Series(NamedTuple):
    counter: str
    # none, open or final
    window: str


@dataclass
class Newest:
    """The groups of a series in its newest window."""

    # ISO times in UTC, so they sort as text.
    start: str
    by_group: dict[str, int] = field(default_factory=dict)
    is_capped: bool = False


def plain_label(text: str) -> str:
    """Percent-encoded, so that it is no escape or markup, and different texts stay different."""
    return _NOT_PLAIN.sub(
        lambda match: "%" + match[0].encode(errors="surrogatepass").hex("%").upper(), text
    )


def _group_label(group: dict[str, str | None]) -> str:
    return ",".join(
        plain_label(name) + ("" if value is None else f"={plain_label(value)}")
        for name, value in group.items()
    )


class Estimates:
    """The loop adds, and another thread takes snapshots."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._newest: dict[Series, Newest] = {}

    def add(self, record: Output) -> None:
        start = record["window"]["start"] if record["window"] else ""
        state = "none" if not start else "final" if record["final"] else "open"
        series, opened = Series(record["counter"], state), Series(record["counter"], "open")
        with self._lock:
            if state == "final" and opened in self._newest and self._newest[opened].start <= start:
                del self._newest[opened]
            newest = self._newest.get(series)
            if newest is None or newest.start < start:
                newest = self._newest[series] = Newest(start)
            if newest.start != start:
                return
            label = _group_label(record["group"])
            has_room = len(newest.by_group) < MAX_GROUPS and len(label) <= MAX_LABEL_CHARACTERS
            if has_room or label in newest.by_group:
                newest.by_group[label] = record["estimate"]
            else:
                newest.is_capped = True

    def clear(self) -> None:
        with self._lock:
            self._newest.clear()

    def snapshot(self) -> dict[Series, Newest]:
        with self._lock:
            return {
                series: Newest(each.start, dict(each.by_group), each.is_capped)
                for series, each in self._newest.items()
            }
