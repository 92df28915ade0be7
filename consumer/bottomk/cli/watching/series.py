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


class Section(NamedTuple):
    """The current window of a series. Another thread may read it while the series grows."""

    name: str
    fields: tuple[str, ...]
    confidence: float
    window: Window | None
    rows: list[tuple[Group, Point]]
    # A group's results, oldest first. None stands for a window in which it has none.
    history: Callable[[Group], list[Point | None]]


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

    def add(self, record: Distinct | Overlap) -> None:
        window, group = record.window or _NO_WINDOW, tuple(record.group.values())
        point, is_new = _point_of(record), window not in self._windows
        self._confidence = record.confidence
        known = self._windows[window].get(group)
        # A former owner's early result can arrive after the final one.
        if not (known and known.is_final and not point.is_final):
            self._windows[window][group] = point
        if window is _NO_WINDOW:
            self._results[group].append(point)
        elif is_new:
            for old in self._up_to_current()[:-_KEPT_POINTS]:
                del self._windows[old]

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
        """Returns the windows up to the first that holds the latest event, which is the fullest."""
        windows = sorted(self._windows)
        ended = sum(window.end <= windows[-1].start for window in windows)
        # Cumulative windows share their start, and the first that is still open is the current one.
        while ended + 1 < len(windows) and windows[ended + 1].start == windows[ended].start:
            if not any(point.is_final for point in self._windows[windows[ended]].values()):
                break
            ended += 1
        return windows[: ended + 1]

    def section(self, name: str) -> Section:
        windows = self._up_to_current()
        points = [self._windows[window] for window in windows]
        current = windows[-1] if windows[-1] != _NO_WINDOW else None

        def history(group: Group) -> list[Point | None]:
            if current is None:
                return list(self._results.get(group, ()))
            return [each.get(group) for each in points]

        rows = list(points[-1].items())
        return Section(name, self.fields, self._confidence, current, rows, history)
