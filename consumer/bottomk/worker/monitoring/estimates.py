"""Keeps the current published estimates for the metrics, with a cap on the number of groups."""

import re
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from bottomk.counting.plan.calendar import MAX_SPAN
from bottomk.counting.results.records import Output

MAX_GROUPS = 100
MAX_LABEL_CHARACTERS = 200
_NOT_PLAIN = re.compile(r"[^\w .:/@+-]+")


class Series(NamedTuple):
    counter: str
    # none, open or final
    window: str


@dataclass
class Groups:
    """The estimates of one window."""

    by_group: dict[str, int] = field(default_factory=dict)
    is_capped: bool = False


def plain_label(text: str) -> str:
    """Percent-encoded, so that it is no escape or markup, and different texts stay different."""
    return _NOT_PLAIN.sub(
        lambda match: "%" + match[0].encode(errors="surrogatepass").hex("%").upper(), text
    )


@lru_cache(maxsize=16 * MAX_GROUPS)
def _group_label(group: tuple[tuple[str, str | None], ...]) -> str:
    return ",".join(
        plain_label(name) + ("" if value is None else f"={plain_label(value)}")
        for name, value in group
    )


@lru_cache(maxsize=MAX_SPAN)
def _milliseconds(iso_time: str) -> int:
    return round(1000 * datetime.fromisoformat(iso_time).timestamp())


class Estimates:
    """The poll loop adds to it, and the metrics thread reads copies of it.

    A series shows the window that closed last, or the open one that ends soonest. Later open
    windows are kept as well, since one is not published again when its turn comes.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # The windows of each series, by their ends.
        self._windows: dict[Series, dict[int, Groups]] = defaultdict(dict)
        self._closed_until_ms: dict[str, int] = {}

    def add(self, record: Output) -> None:
        end_ms = _milliseconds(record["window"]["end"]) if record["window"] else 0
        state = "none" if not record["window"] else "final" if record["final"] else "open"
        series = Series(record["counter"], state)
        with self._lock:
            if state == "final":
                self._close(series.counter, end_ms)
            if self._is_past(series, end_ms):
                return
            if (groups := self._windows[series].get(end_ms)) is None:
                groups = self._windows[series][end_ms] = Groups()
            label = _group_label(tuple(record["group"].items()))
            has_room = len(groups.by_group) < MAX_GROUPS and len(label) <= MAX_LABEL_CHARACTERS
            if has_room or label in groups.by_group:
                groups.by_group[label] = record["estimate"]
            else:
                groups.is_capped = True

    def expire(self, counter: str, closed_until_ms: int) -> None:
        """A later window has closed. If it had no events, the one before is not current."""
        with self._lock:
            self._close(counter, closed_until_ms)
            self._drop_past(Series(counter, "open"))

    def _close(self, counter: str, end_ms: int) -> None:
        self._closed_until_ms[counter] = max(end_ms, self._closed_until_ms.get(counter, end_ms))
        self._drop_past(Series(counter, "final"))

    def _is_past(self, series: Series, end_ms: int) -> bool:
        if (closed_ms := self._closed_until_ms.get(series.counter)) is None:
            return False
        return end_ms < closed_ms if series.window == "final" else end_ms <= closed_ms

    def _drop_past(self, series: Series) -> None:
        windows = self._windows[series]
        for end_ms in [end_ms for end_ms in windows if self._is_past(series, end_ms)]:
            del windows[end_ms]

    def clear(self) -> None:
        with self._lock:
            self._windows.clear()
            self._closed_until_ms.clear()

    def copy(self) -> dict[Series, Groups]:
        with self._lock:
            for series in self._windows:
                self._drop_past(series)
            soonest = {series: each[min(each)] for series, each in self._windows.items() if each}
            return {
                series: Groups(dict(each.by_group), each.is_capped)
                for series, each in soonest.items()
            }
