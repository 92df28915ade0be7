"""Prints the records of a funnel or of frequencies, each with a bar for its share."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

from bottomk.cli.display.figures import Marks, estimate_texts, interval_heading
from bottomk.cli.display.tables import Row, print_table
from bottomk.counting.results.rows import Record, shown
from bottomk.printable import printable

_BAR_WIDTH = 10
_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}


def print_bars(name: str, records: Iterator[Record], marks_open: bool) -> None:
    """A single answer has its time in the title, which leaves room for the bars."""
    rows = list(records)
    first, marks, is_funnel = rows[0], Marks(), rows[0]["type"] == "funnel"
    is_series = any(each["window"] != first["window"] for each in rows)
    headings = [*["window start", "window end"] * is_series, *first["group"]]
    headings += ["step" if is_funnel else first["of"], ""]
    numbers = ["keys", interval_heading(first["confidence"])]
    numbers += ["of first", "of previous", "median time"] if is_funnel else ["share"]
    shares = ("from_first", "from_previous") if is_funnel else ("share",)
    block = "█" if sys.stdout.encoding.lower().startswith("utf") else "#"

    def row_of(record: Record) -> Row:
        figures, own = shown(record), marks.of(record, marks_open)
        label = record["step"] if is_funnel else f"{record['at_least']:,} or more"
        texts = [_marked(figures[each], "{:.1%}".format) for each in shares]
        texts += [_marked(figures["median_ms"], _duration)] if is_funnel else []
        if any(text.startswith("~") for text in texts):
            marks.notes["~ is an estimate; --json and --csv have its interval."] = None
        return [
            *(record["window"].values() if is_series else ()),
            *record["group"].values(),
            label,
            block * round(_BAR_WIDTH * figures[shares[0]]["estimate"]),
            *estimate_texts(figures, marks=own),
            *texts,
        ]

    period = [" to ".join(first["window"].values())] if first["window"] and not is_series else []
    print_table(", ".join([name, *period]), headings, numbers, map(row_of, rows))
    for note in marks.notes:
        print(printable(note))


def _marked(measure: Record | None, text_of: Callable[[Any], str]) -> str:
    return "~" * (not measure["exact"]) + text_of(measure["estimate"]) if measure else ""


def _duration(time_ms: int) -> str:
    """In its largest unit and the next."""
    parts: list[str] = []
    for unit, length_ms in _UNITS.items():
        count, time_ms = divmod(time_ms, length_ms)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"
