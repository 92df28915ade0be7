"""What `watch` remembers of an output topic, and how it shows that."""

import heapq
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from rich.console import Group, RenderableType
from rich.text import Text

from bottomk.cli.display.tables import estimate_cells, interval_heading, new_table, plain

_BARS, _TREND_LENGTH = "▁▂▃▄▅▆▇█", 24


class _Measure(msgspec.Struct):
    estimate: int | float
    lower: int | float
    upper: int | float
    exact: bool


class _Window(msgspec.Struct, frozen=True, order=True):
    start: str
    end: str


class _Result(msgspec.Struct, kw_only=True, tag_field="type"):
    group: dict[str, str | None]
    window: _Window | None
    confidence: float
    final: bool
    incomplete: bool = False


class _Distinct(_Result, tag="distinct"):
    counter: str
    estimate: int
    lower: int
    upper: int
    exact: bool


class _Overlap(_Result, tag="overlap"):
    overlap: str
    intersection: _Measure
    jaccard: _Measure


class _Status(msgspec.Struct, tag_field="type", tag="status"):
    app_id: str
    lag: int
    watermark: str | None
    read: int
    skipped: int
    rejected: int
    late: int
    emitted_at: str
    incomplete: bool = False


_DECODER = msgspec.json.Decoder(_Distinct | _Overlap | _Status)
_GroupKey = tuple[tuple[str, str | None], ...]
_NO_WINDOW = _Window("", "")


class _Row(NamedTuple):
    record: _Distinct | _Overlap
    size: _Measure


def sparkline(values: Sequence[float | None]) -> str:
    """Bars stand on zero, and a gap is a window with no record."""
    top = max(filter(None, values), default=1)
    heights = (None if value is None else round((len(_BARS) - 1) * value / top) for value in values)
    return "".join(" " if height is None else _BARS[max(height, 0)] for height in heights)


class _Series:
    """One counter or overlap."""

    def __init__(self) -> None:
        self._windows: dict[_Window, dict[_GroupKey, _Row]] = defaultdict(dict)
        # Without windows, the trend is that of successive results.
        self._results: dict[_GroupKey, deque[float]] = defaultdict(
            lambda: deque(maxlen=_TREND_LENGTH)
        )

    def add(self, row: _Row) -> None:
        window, group = row.record.window or _NO_WINDOW, tuple(row.record.group.items())
        is_new = window not in self._windows
        self._windows[window][group] = row
        if window is _NO_WINDOW:
            self._results[group].append(row.size.estimate)
        elif is_new:
            for old in self._up_to_current()[:-_TREND_LENGTH]:
                del self._windows[old]

    def _up_to_current(self) -> list[_Window]:
        """Of the hopping windows that hold the latest event, the first has seen the most."""
        windows = sorted(self._windows)
        ended = sum(window.end <= windows[-1].start for window in windows)
        return windows[: ended + 1]

    def view(self, name: str, top: int) -> Group:
        windows = self._up_to_current()
        cells, current = self._windows[windows[-1]], windows[-1]
        rows = heapq.nlargest(top, cells.items(), key=lambda cell: cell[1].size.estimate)
        first = rows[0][1].record
        notes = [f"{current.start} to {current.end}"] * (current is not _NO_WINDOW)
        notes += ["final"] * all(row.record.final for _, row in rows)
        notes += [f"{len(rows)} of {len(cells):,} groups"] * (len(cells) > top)
        notes += ["INCOMPLETE"] * any(row.record.incomplete for _, row in rows)
        is_overlap = isinstance(first, _Overlap)
        interval = interval_heading({"confidence": first.confidence})
        numbers = ["in both", interval, "jaccard"] if is_overlap else ["distinct", interval]
        table = new_table(None, first.group, [*numbers, "trend"])
        for group, (record, size) in rows:
            earlier = (self._windows[window].get(group) for window in windows)
            trend = self._results.get(group) or [row and row.size.estimate for row in earlier]
            ratio = [f"{record.jaccard.estimate:.4f}"] if isinstance(record, _Overlap) else []
            table.add_row(
                *map(plain, record.group.values()),
                *estimate_cells(msgspec.structs.asdict(size)),
                *map(plain, ratio),
                plain(sparkline(trend), "cyan"),
            )
        heading = Text.assemble(plain(name, "bold"), "  ", plain(", ".join(notes), "dim"))
        return Group(heading, table, "")


class Dashboard:
    def __init__(self, top: int) -> None:
        self._top = top
        self._series: dict[tuple[bool, str], _Series] = defaultdict(_Series)
        self._statuses: dict[str, _Status] = {}
        self._foreign = 0

    def add(self, value: bytes | None) -> None:
        try:
            record = _DECODER.decode(value) if value else None
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            self._foreign += 1
            return
        match record:
            case _Status():
                self._statuses[record.app_id] = record
            case _Overlap():
                self._series[True, record.overlap].add(_Row(record, record.intersection))
            case _Distinct():
                size = _Measure(record.estimate, record.lower, record.upper, record.exact)
                self._series[False, record.counter].add(_Row(record, size))

    def view(self) -> RenderableType:
        parts: list[RenderableType] = [
            self._series[key].view(key[1], self._top) for key in sorted(self._series)
        ]
        parts += (plain(_status_line(status)) for status in self._statuses.values())
        if self._foreign:
            problem = f"{self._foreign:,} records are not bottomk's; is this an output topic?"
            parts.append(plain(problem, "yellow"))
        return Group(*parts) if parts else plain("No results yet.")


def _status_line(status: _Status) -> str:
    totals = ("lag", "read", "skipped", "rejected", "late")
    parts = [f"{name} {getattr(status, name):,}" for name in totals]
    parts += [f"watermark {status.watermark}"] * bool(status.watermark)
    parts += ["INCOMPLETE"] * status.incomplete
    return f"{status.app_id} at {status.emitted_at}: {', '.join(parts)}"
