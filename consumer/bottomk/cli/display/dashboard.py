"""What `watch` remembers of an output topic, and how it shows that."""

import heapq
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from confluent_kafka import Message
from rich.console import Group, RenderableType
from rich.text import Text

from bottomk.app.output_records import Apps, Origin, origin_of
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
    revised: _Measure | None = None


class _RevisedOverlap(msgspec.Struct):
    intersection: _Measure
    jaccard: _Measure


class _Overlap(_Result, tag="overlap"):
    overlap: str
    intersection: _Measure
    jaccard: _Measure
    revised: _RevisedOverlap | None = None


class _Status(msgspec.Struct, tag_field="type", tag="status"):
    app_id: str
    lag: int
    watermark: str | None
    read: int
    skipped: int
    rejected: int
    late: int
    emitted_at: str
    dropped: int = 0
    incomplete: bool = False


class _Key(msgspec.Struct):
    type: str
    counter: str = ""
    overlap: str = ""
    app_id: str = ""
    group: dict[str, str | None] = {}
    window: _Window | None = None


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

    def __init__(self, origin: Origin) -> None:
        # Of its newest record.
        self.origin = origin
        self._windows: dict[_Window, dict[_GroupKey, _Row]] = defaultdict(dict)
        # Without windows, the trend is that of successive results.
        self._results: dict[_GroupKey, deque[float]] = defaultdict(
            lambda: deque(maxlen=_TREND_LENGTH)
        )

    def add(self, row: _Row) -> None:
        window, group = row.record.window or _NO_WINDOW, tuple(row.record.group.items())
        is_new = window not in self._windows
        known = self._windows[window].get(group)
        # A former owner's early result can arrive after the final one.
        if not (known and known.record.final and not row.record.final):
            self._windows[window][group] = row
        if window is _NO_WINDOW:
            self._results[group].append(row.size.estimate)
        elif is_new:
            for old in self._up_to_current()[:-_TREND_LENGTH]:
                del self._windows[old]

    def remove(self, window: _Window, group: _GroupKey) -> None:
        self._windows[window].pop(group, None)
        if not self._windows[window]:
            del self._windows[window]

    @property
    def is_empty(self) -> bool:
        return not self._windows

    def _up_to_current(self) -> list[_Window]:
        """Of the hopping windows that hold the latest event, the first has seen the most."""
        windows = sorted(self._windows)
        ended = sum(window.end <= windows[-1].start for window in windows)
        # Cumulative windows share their start, and the first that is still open is the current one.
        while ended + 1 < len(windows) and windows[ended + 1].start == windows[ended].start:
            if not any(row.record.final for row in self._windows[windows[ended]].values()):
                break
            ended += 1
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
            ratio = (
                [f"{(record.revised or record).jaccard.estimate:.4f}"]
                if isinstance(record, _Overlap)
                else []
            )
            table.add_row(
                *map(plain, record.group.values()),
                *estimate_cells(msgspec.structs.asdict(size), is_revised=bool(record.revised)),
                *map(plain, ratio),
                plain(sparkline(trend), "cyan"),
            )
        heading = Text.assemble(plain(name, "bold"), "  ", plain(", ".join(notes), "dim"))
        return Group(heading, table, "")


class Dashboard:
    """With `apps`, it leaves out what is no longer current."""

    def __init__(self, top: int, apps: Apps | None = None) -> None:
        self._top, self._apps = top, apps
        # By type, name and series id, since a name can be used again.
        self._series: dict[tuple[str, str, tuple[str, ...]], _Series] = {}
        self._statuses: dict[str, tuple[_Status, Origin]] = {}
        self._foreign = 0

    def add(self, message: Message) -> None:
        try:
            if not (value := message.value()):
                self._remove(msgspec.json.decode(message.key() or b"", type=_Key))
                return
            record, origin = _DECODER.decode(value), origin_of(message)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            origin = None
        if origin is None:
            self._foreign += bool(value)
            return
        if self._apps:
            self._apps.note(origin)
        match record:
            case _Status():
                self._statuses[record.app_id] = record, origin
            case _Overlap():
                self._add_row(
                    ("overlap", record.overlap),
                    origin,
                    _Row(record, (record.revised or record).intersection),
                )
            case _Distinct():
                size = _Measure(record.estimate, record.lower, record.upper, record.exact)
                self._add_row(
                    ("distinct", record.counter), origin, _Row(record, record.revised or size)
                )

    def _add_row(self, name: tuple[str, str], origin: Origin, row: _Row) -> None:
        series = self._series.setdefault((*name, origin.series_ids or ()), _Series(origin))
        series.origin = origin
        series.add(row)

    def _remove(self, key: _Key) -> None:
        self._statuses.pop(key.app_id, None)
        for (kind, name, _), series in self._series.items():
            if (kind, name) == (key.type, key.counter or key.overlap):
                series.remove(key.window or _NO_WINDOW, tuple(key.group.items()))

    def _is_current(self, origin: Origin) -> bool:
        return self._apps is None or self._apps.is_current(origin)

    def view(self) -> RenderableType:
        held = {key: each for key, each in self._series.items() if not each.is_empty}
        current = [key for key in sorted(held) if self._is_current(held[key].origin)]
        outdated = len(held) - len(current)
        # After an upgrade, a series goes on under the same name, with an id.
        with_ids = {key[:2] for key in current if key[2]}
        parts: list[RenderableType] = [
            held[key].view(key[1], self._top)
            for key in current
            if key[2] or key[:2] not in with_ids
        ]
        statuses = (each for each, origin in self._statuses.values() if self._is_current(origin))
        parts += (plain(_status_line(status)) for status in statuses)
        if outdated:
            note = (
                f"Not shown: {outdated} outdated series, which `bottomk clear` deletes; see --all."
            )
            parts.append(plain(note, "dim"))
        if self._foreign:
            problem = f"{self._foreign:,} records are not bottomk's; is this an output topic?"
            parts.append(plain(problem, "yellow"))
        return Group(*parts) if parts else plain("No results yet.")


def _status_line(status: _Status) -> str:
    totals = ("lag", "read", "skipped", "rejected", "late", "dropped")
    parts = [f"{name} {getattr(status, name):,}" for name in totals]
    parts += [f"watermark {status.watermark}"] * bool(status.watermark)
    parts += ["INCOMPLETE"] * status.incomplete
    return f"{status.app_id} at {status.emitted_at}: {', '.join(parts)}"
