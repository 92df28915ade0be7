"""The full-screen view of `watch`."""

import logging
import threading
from collections.abc import Callable
from typing import ClassVar

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.widget import Widget
from textual.widgets import Footer, Input, Static

from bottomk.cli.display.logs import diverted
from bottomk.cli.display.terminal import plain
from bottomk.cli.watching.chart import chart
from bottomk.cli.watching.dashboard import View
from bottomk.cli.watching.listing import Choice
from bottomk.cli.watching.results_list import ResultsList

# Hands over each new view, and returns soon after the event is set.
Follow = Callable[[Callable[[View], None], threading.Event], None]
_REDRAW_S, _READER_ENDS_S = 0.25, 2


class _Chart(Widget):
    def render(self) -> Text:
        selected = self.screen.query_one(ResultsList).selected
        lines = chart(*selected, *self.size) if selected else []
        for line in lines:
            line.truncate(self.size.width, overflow="ellipsis")
        return Text("\n").join(lines)


class _Watch(App[None]):
    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = "ResultsList"
    VERTICAL_BREAKPOINTS = [(0, "tiny"), (8, "short"), (16, "tall")]  # noqa: RUF012
    CSS = """
    ResultsList { height: 1fr; overflow: hidden scroll; scrollbar-size-vertical: 1; }
    _Chart { height: 40%; max-height: 20; border-top: solid ansi_bright_black; }
    Static { height: auto; max-height: 20%; }
    Input { display: none; }
    .tiny _Chart, .short _Chart, .tiny Static { display: none; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("q", "quit", "Quit"),
        Binding("ctrl+c", "quit", show=False, priority=True),
        Binding("s", "sort", "Sort"),
        Binding("r", "reverse", "Reverse"),
        Binding("slash", "filter", "Filter"),
        Binding("escape", "clear_filter", show=False),
    ]

    def __init__(self, choice: Choice) -> None:
        super().__init__()
        self.theme = "ansi-dark"
        # The thread that reads the topic sets these three, and the timer picks them up.
        self.newest = self._drawn = View([], [plain("Reading the topic.")])
        self.failure: Exception | None = None
        self.warning: tuple[str, View] | None = None
        self._list, self._chart, self._notes = ResultsList(choice), _Chart(), Static()
        self._filter = Input(placeholder="Filter by group or counter; Esc clears", compact=True)

    def compose(self) -> ComposeResult:
        yield from (self._list, self._chart, self._notes, self._filter, Footer(compact=True))

    def on_mount(self) -> None:
        self.set_interval(_REDRAW_S, self._catch_up)

    def _catch_up(self) -> None:
        if self.failure:
            self.exit()
        if self._drawn is not (view := self.newest):
            self._drawn = view
            self._list.show(view.sections)
        notes = view.notes
        # A warning stays until newer results show that the topic can be read.
        if (warning := self.warning) and warning[1].notes == notes:
            notes = [plain(warning[0], "yellow"), *notes]
        if (text := Text("\n").join(notes)) != self._notes.content:
            self._notes.update(text)

    def on_results_list_changed(self) -> None:
        self._chart.refresh()

    def action_sort(self) -> None:
        choice = self._list.choice
        self._list.choose(choice._replace(by_name=not choice.by_name, is_reversed=False))

    def action_reverse(self) -> None:
        choice = self._list.choice
        self._list.choose(choice._replace(is_reversed=not choice.is_reversed))

    def action_filter(self) -> None:
        self._filter.display = True
        self.screen.set_focus(self._filter)

    def action_clear_filter(self) -> None:
        self._filter.value = ""
        self.on_input_submitted()

    def on_input_changed(self) -> None:
        self._list.choose(self._list.choice._replace(wanted=self._filter.value))

    def on_input_submitted(self) -> None:
        self._filter.display = bool(self._filter.value)
        self.screen.set_focus(self._list)


def show_live(follow: Follow, choice: Choice) -> int:
    """Runs until the user quits or `follow` raises, and returns the exit code."""
    app, stop = _Watch(choice), threading.Event()

    def read() -> None:
        try:
            follow(lambda view: setattr(app, "newest", view), stop)
        except Exception as error:
            app.failure = error

    reader = threading.Thread(target=read, daemon=True)
    with diverted(lambda line: setattr(app, "warning", (line, app.newest)), logging.WARNING):
        reader.start()
        try:
            app.run()
            failure = app.failure
        finally:
            stop.set()
            reader.join(_READER_ENDS_S)
    if failure:
        raise failure
    return app.return_code or 0
