"""The scrolling list of results, with a cursor on one row."""

from bisect import bisect_right
from itertools import accumulate
from typing import ClassVar

from rich.style import Style
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Region, Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip

from bottomk.cli.watching.listing import HEAD_LINES, Choice, Table, tables_of
from bottomk.cli.watching.series import Group, Point, Section


class ResultsList(ScrollView, can_focus=True):
    """Draws only the lines in sight, since a counter may have a million groups."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("down,j", "move(1)", "Move", key_display="↑↓"),
        Binding("up,k", "move(-1)", show=False),
        Binding("pagedown,space", "page(1)", show=False),
        Binding("pageup", "page(-1)", show=False),
        Binding("home,g", "jump(0)", show=False),
        Binding("end,G", "jump(-1)", show=False),
        Binding("tab,right", "next_table(1)", "Next counter", key_display="tab"),
        Binding("shift+tab,left", "next_table(-1)", show=False),
    ]

    class Changed(Message):
        """The cursor has moved, or the results have changed."""

    def __init__(self, choice: Choice) -> None:
        super().__init__()
        self.choice = choice
        self._sections: list[Section] = []
        self._tables: list[Table] = []
        # Where each table begins, in lines and in rows. Both end with the total.
        self._first_lines, self._first_rows = [0], [0]
        self._cursor = 0

    def _table_and_row(self) -> tuple[int, int]:
        at = bisect_right(self._first_rows, self._cursor) - 1
        return at, self._cursor - self._first_rows[at]

    @property
    def selected(self) -> tuple[Section, Group, Point] | None:
        if not self._tables:
            return None
        at, row = self._table_and_row()
        return self._tables[at].section, *self._tables[at].rows[row]

    def show(self, sections: list[Section]) -> None:
        """The cursor follows its group when the order changes, unless it is on the first row."""
        before, self._sections = self.selected if self._cursor else None, sections
        self._tables = tables_of(sections, self.choice, self.scrollable_content_region.width)
        self._first_lines = [0, *accumulate(each.line_count for each in self._tables)]
        self._first_rows = [0, *accumulate(len(each.rows) for each in self._tables)]
        self._cursor = max(0, min(self._cursor, self._first_rows[-1] - 1))
        for table, first in zip(self._tables, self._first_rows, strict=False):
            if before and table.section.name == before[0].name:
                places = (at for at, row in enumerate(table.rows, first) if row[0] == before[1])
                self._cursor = next(places, self._cursor)
        self.virtual_size = Size(0, max(0, self._first_lines[-1] - 1))
        self.refresh()
        self.post_message(self.Changed())

    def choose(self, choice: Choice) -> None:
        self.choice, self._cursor = choice, 0
        self.show(self._sections)
        self._select(0)

    def on_resize(self) -> None:
        self.show(self._sections)

    def _select(self, row: int) -> None:
        if not self._tables:
            return
        self._cursor = max(0, min(row, self._first_rows[-1] - 1))
        at, row = self._table_and_row()
        line = self._first_lines[at] + HEAD_LINES + row
        # The first row of a table brings its headings into sight.
        above = 0 if row else max(0, min(HEAD_LINES, self.size.height - 1))
        region = Region(0, line - above, 1, above + 1)
        self.scroll_to_region(region, animate=False, immediate=True)
        self.refresh()
        self.post_message(self.Changed())

    def action_move(self, rows: int) -> None:
        self._select(self._cursor + rows)

    def action_page(self, pages: int) -> None:
        self._select(self._cursor + pages * self.size.height)

    def action_jump(self, row: int) -> None:
        self._select(row % max(self._first_rows[-1], 1))

    def action_next_table(self, step: int) -> None:
        if self._tables:
            at = (self._table_and_row()[0] + step) % len(self._tables)
            self.scroll_to(y=self._first_lines[at], animate=False, immediate=True)
            self._select(self._first_rows[at])

    def _at_line(self, y: int) -> tuple[int, int] | None:
        """Returns the table at a height on the screen, and the number of the line in it."""
        line = y + self.scroll_offset.y
        at = bisect_right(self._first_lines, line) - 1
        return (at, line - self._first_lines[at]) if at < len(self._tables) else None

    def on_click(self, event: events.Click) -> None:
        if place := self._at_line(event.y):
            self._select(self._first_rows[place[0]] + max(place[1] - HEAD_LINES, 0))

    def render_line(self, y: int) -> Strip:
        width = self.scrollable_content_region.width
        if (place := self._at_line(y)) is None:
            return Strip.blank(width, self.rich_style)
        at, number = place
        text = self._tables[at].line(number)
        text.truncate(width, overflow="ellipsis", pad=True)
        is_selected = (at, number - HEAD_LINES) == self._table_and_row()
        style = self.rich_style + Style(reverse=is_selected)
        return Strip(text.render(self.app.console)).apply_style(style)
