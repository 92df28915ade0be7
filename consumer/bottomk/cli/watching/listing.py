"""Lays out the series as lines of a given width. A line is made only when it is asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import asdict
from rich.cells import cell_len
from rich.text import Text

from bottomk.cli.display.figures import estimate_texts, interval_heading
from bottomk.cli.display.terminal import plain
from bottomk.cli.watching.chart import sparkline
from bottomk.cli.watching.series import Group, Point, Section
from bottomk.counting.results.rows import group_place
from bottomk.printable import printable

_GAP = 2
_LEAST_LABEL, _LEAST_TREND, _LONGEST_TREND = 12, 5, 24
# The name, the headings and the rule above a table's rows.
HEAD_LINES = 3


class Choice(NamedTuple):
    """Which rows are listed, and in which order."""

    top: int | None = None
    by_name: bool = False
    is_reversed: bool = False
    # Only rows with this text in a group value or in the name of their series.
    wanted: str = ""


class _Column(NamedTuple):
    heading: str
    text: Callable[[Point], str]


def _interval(point: Point) -> str:
    return estimate_texts(asdict(point.size), marks=point.marks)[1]


def _short_interval(point: Point) -> str:
    size = point.size
    margin = max(size.upper - size.estimate, size.estimate - size.lower)
    if size.exact:
        text = "exact"
    else:
        text = f"±{margin / size.estimate:.1%}" if margin < size.estimate else "wide"
    return f"{text} (r)" if point.is_revised else text


def _column_choices(section: Section) -> list[list[_Column]]:
    """Returns the sets of number columns, from the widest to the narrowest."""
    is_overlap = bool(section.rows[0][1].ratios)
    size = _Column("in both" if is_overlap else "distinct", lambda each: f"{each.size.estimate:,}")
    interval = _Column(interval_heading(section.confidence), _interval)
    short = _Column("interval", _short_interval)
    if not is_overlap:
        return [[size, interval], [size, short], [size]]
    shares = [
        _Column("of a", lambda each: f"{each.ratios[0].estimate:.1%}"),
        _Column("of b", lambda each: f"{each.ratios[1].estimate:.1%}"),
    ]
    named = [each._replace(heading=f"share {each.heading}") for each in shares]
    jaccard = _Column("jaccard", lambda each: f"{each.ratios[2].estimate:.4f}")
    return [
        [size, interval, *named, jaccard],
        [size, interval, *shares, jaccard],
        [size, short, *shares, jaccard],
        [size, short, *shares],
        [size, *shares],
        [size],
    ]


def _label(value: str | None) -> str:
    return "null" if value is None else printable(value)


def _chosen_rows(section: Section, choice: Choice) -> list[tuple[Group, Point]]:
    rows, wanted = section.rows, choice.wanted.casefold()
    if wanted not in section.name.casefold():
        rows = [row for row in rows if any(wanted in _label(each).casefold() for each in row[0])]
    rows = sorted(rows, key=lambda row: -row[1].size.estimate)[: choice.top]
    if choice.by_name:
        rows.sort(key=lambda row: group_place(row[0]))
    return rows[::-1] if choice.is_reversed else rows


class Table:
    """The lines of one series. Where they do not fit, detail is left out before labels are cut."""

    def __init__(self, section: Section, rows: list[tuple[Group, Point]], width: int) -> None:
        self.section, self.rows = section, rows
        self.line_count = HEAD_LINES + len(rows) + 1
        values = zip(section.fields, *(group for group, _ in rows), strict=True)
        labels = [max(cell_len(_label(value)) for value in set(each)) for each in values]
        least = sum(min(each, _LEAST_LABEL) + _GAP for each in labels)
        for self._columns in _column_choices(section):
            self._widths = _widths(self._columns, [point for _, point in rows])
            room = width - sum(each + _GAP for each in self._widths)
            if room >= least:
                break
        self._label_widths = _narrowed(labels, room - _GAP * len(labels))
        room -= sum(each + _GAP for each in self._label_widths) + _GAP
        longest = max(len(section.history(rows[0][0])), _LEAST_TREND)
        self._trend_width = min(room, longest, _LONGEST_TREND) if room >= _LEAST_TREND else 0

    def line(self, number: int) -> Text:
        if number == 0:
            return self._title()
        if number < HEAD_LINES:
            headings = self._joined(
                self.section.fields, [each.heading for each in self._columns], Text("trend")
            )
            headings.stylize("bold")
            return headings if number == 1 else Text("─" * (headings.cell_len + 1), "dim")
        if number == self.line_count - 1:
            return Text()
        group, point = self.rows[number - HEAD_LINES]
        history = self.section.history(group)[-self._trend_width :]
        trend = sparkline([each and each.size.estimate for each in history])
        return self._joined(
            group, [each.text(point) for each in self._columns], plain(trend, "cyan")
        )

    def _title(self) -> Text:
        window, points = self.section.window, [point for _, point in self.section.rows]
        notes = ["INCOMPLETE"] * any(point.is_incomplete for point in points)
        notes += [f"since {points[0].since}"] * bool(points[0].since)
        notes += [f"{window.start} to {window.end}"] if window else []
        notes += ["final"] * all(point.is_final for point in points)
        if later := self.section.filling:
            notes.append(f"{later:,} later window{'s' * (later > 1)} still filling")
        notes += [f"{len(self.rows):,} of {len(points):,} groups"] * (len(self.rows) < len(points))
        return Text.assemble(plain(self.section.name, "bold"), "  ", plain(", ".join(notes), "dim"))

    def _joined(self, labels: Sequence[str | None], numbers: list[str], trend: Text) -> Text:
        cells = list(map(plain, labels))
        for cell, width in zip(cells, self._label_widths, strict=True):
            cell.truncate(width, overflow="ellipsis", pad=True)
        cells += (Text(text.rjust(size)) for text, size in zip(numbers, self._widths, strict=True))
        if self._trend_width:
            trend.align("right", self._trend_width)
            cells.append(trend)
        return Text(" ") + Text(" " * _GAP).join(cells)


def _widths(columns: list[_Column], points: list[Point]) -> list[int]:
    # Among points with the same marks, the largest has the longest text.
    largest: dict[tuple[bool, bool], Point] = {}
    for point in points:
        marks = point.size.exact, point.is_revised
        if point.size.upper >= largest.get(marks, point).size.upper:
            largest[marks] = point
    return [
        max(len("100.0%"), len(heading), *map(len, map(text, largest.values())))
        for heading, text in columns
    ]


def _narrowed(widths: list[int], room: int) -> list[int]:
    """Cuts the widest columns until all fit."""
    limit = max(widths, default=1)
    while limit > 1 and sum(min(each, limit) for each in widths) > room:
        limit -= 1
    return [min(each, limit) for each in widths]


def tables_of(sections: Sequence[Section], choice: Choice, width: int) -> list[Table]:
    chosen = ((section, _chosen_rows(section, choice)) for section in sections)
    return [Table(section, rows, width) for section, rows in chosen if rows]


def all_lines(tables: Sequence[Table]) -> Iterator[Text]:
    return (table.line(number) for table in tables for number in range(table.line_count))
