"""The recent results of one counter or overlap."""

from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bottomk.app.output_records import Origin
from bottomk.cli.watching.records import Distinct, Measure, Overlap, Window

Group = tuple[str | None, ...]
_KEPT_POINTS = 60
_NO_WINDOW = Window("", "")


class Point(NamedTuple):
    """One result, with its revised figures if it has any."""

    # The end of its window, or else when it was published.
    time: str
    size: Measure
    # For an overlap: the share of a, the share of b, and the Jaccard index.
    ratios: tuple[Measure, ...]
    is_final: bool
    is_revised: bool
    is_incomplete: bool
    since: str | None

    @property
    def marks(self) -> list[str]:
        return ["revised"] * self.is_revised


class Section(NamedTuple):
    """The current window of a series. Another thread may read it while the series grows."""

    name: str
    fields: tuple[str, ...]
    confidence: float
    window: Window | None
    rows: list[tuple[Group, Point]]
    # A group's results, oldest first. None stands for a window in which it has none.
    history: Callable[[Group], list[Point | None]]
    # How many open windows end after the current one.
    filling: int


def _point_of(record: Distinct | Overlap) -> Point:
    ratios: tuple[Measure, ...] = ()
    if isinstance(record, Overlap):
        shown = record.revised or record
        size, ratios = shown.intersection, (shown.share_of_a, shown.share_of_b, shown.jaccard)
    else:
        size = record.revised or Measure(record.estimate, record.lower, record.upper, record.exact)
    time = record.window.end if record.window else record.emitted_at
    marks = record.final, bool(record.revised), record.incomplete, record.since
    return Point(time, size, ratios, *marks)


class Series:
    def __init__(self, origin: Origin, first: Distinct | Overlap) -> None:
        # That of its newest record.
        self.origin = origin
        self.fields, self._confidence = tuple(first.group), first.confidence
        self._windows: dict[Window, dict[Group, Point]] = defaultdict(dict)
        # Without windows, the history is that of successive results.
        self._results: dict[Group, deque[Point]] = defaultdict(partial(deque, maxlen=_KEPT_POINTS))
        self._trim_at = _KEPT_POINTS

    def add(self, record: Distinct | Overlap) -> None:
        window, group = record.window or _NO_WINDOW, tuple(record.group.values())
        point = _point_of(record)
        self._confidence = record.confidence
        known = self._windows[window].get(group)
        # A former owner's early result can arrive after the final one.
        if not (known and known.is_final and not point.is_final):
            self._windows[window][group] = point
        if window is _NO_WINDOW:
            self._results[group].append(point)
        elif len(self._windows) > self._trim_at:
            for old in self._up_to_current()[:-_KEPT_POINTS]:
                del self._windows[old]
            self._trim_at = len(self._windows) * 5 // 4

    def remove(self, window: Window | None, group: Group) -> None:
        window = window or _NO_WINDOW
        self._windows[window].pop(group, None)
        self._results.pop(group, None)
        if not self._windows[window]:
            del self._windows[window]

    @property
    def is_empty(self) -> bool:
        return not self._windows

    def _up_to_current(self) -> list[Window]:
        """Returns the windows up to the open one that ends soonest, or else up to the last."""
        windows = sorted(self._windows)
        closed = len(windows)
        while closed and not any(
            point.is_final for point in self._windows[windows[closed - 1]].values()
        ):
            closed -= 1
        return windows[: closed + 1]

    def section(self, name: str) -> Section:
        windows = self._up_to_current()
        filling, windows = len(self._windows) - len(windows), windows[-_KEPT_POINTS:]
        points = [self._windows[window] for window in windows]
        current = windows[-1] if windows[-1] != _NO_WINDOW else None

        def history(group: Group) -> list[Point | None]:
            if current is None:
                return list(self._results.get(group, ()))
            return [each.get(group) for each in points]

        rows = list(points[-1].items())
        return Section(name, self.fields, self._confidence, current, rows, history, filling)
