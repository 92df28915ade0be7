"""Keeps the newest published estimates for the metrics, with a cap on the number of groups."""

import re
import threading
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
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

    end_ms: int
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


@lru_cache(maxsize=64)
def _milliseconds(iso_time: str) -> int:
    return round(1000 * datetime.fromisoformat(iso_time).timestamp())


class Estimates:
    """The poll loop adds to it, and the metrics thread reads copies of it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._newest: dict[Series, Newest] = {}

    def add(self, record: Output) -> None:
        end_ms = _milliseconds(record["window"]["end"]) if record["window"] else 0
        state = "none" if not record["window"] else "final" if record["final"] else "open"
        series = Series(record["counter"], state)
        with self._lock:
            if state == "final":
                self._forget(Series(record["counter"], "open"), end_ms + 1)
            newest = self._newest.get(series)
            if newest is None or newest.end_ms < end_ms:
                newest = self._newest[series] = Newest(end_ms)
            if newest.end_ms != end_ms:
                return
            label = _group_label(record["group"])
            has_room = len(newest.by_group) < MAX_GROUPS and len(label) <= MAX_LABEL_CHARACTERS
            if has_room or label in newest.by_group:
                newest.by_group[label] = record["estimate"]
            else:
                newest.is_capped = True

    def expire(self, counter: str, closed_until_ms: int) -> None:
        """A later window has closed. If it had no events, the one before is not current."""
        with self._lock:
            self._forget(Series(counter, "final"), closed_until_ms)
            self._forget(Series(counter, "open"), closed_until_ms + 1)

    def _forget(self, series: Series, ending_before_ms: int) -> None:
        if series in self._newest and self._newest[series].end_ms < ending_before_ms:
            del self._newest[series]

    def clear(self) -> None:
        with self._lock:
            self._newest.clear()

    def copy(self) -> dict[Series, Newest]:
        with self._lock:
            return {
                series: Newest(each.end_ms, dict(each.by_group), each.is_capped)
                for series, each in self._newest.items()
            }
