"""Figures as people read them, with the marks that say how far each can be trusted."""

from collections.abc import Sequence

from bottomk.counting.results.rows import Record, is_partly_covered


def interval_heading(confidence: float) -> str:
    return f"{100 * confidence:.12g}% interval"


def estimate_texts(measure: Record, is_ratio: bool = False, marks: Sequence[str] = ()) -> list[str]:
    """Returns an estimate and its interval as text."""
    spec = ".4f" if is_ratio else ","
    interval = (
        "exact" if measure["exact"] else f"{measure['lower']:{spec}} to {measure['upper']:{spec}}"
    )
    return [f"{measure['estimate']:{spec}}", marked(interval, marks)]


def marked(text: str, marks: Sequence[str]) -> str:
    return f"{text} ({', '.join(marks)})" if marks else text


class Marks:
    """Gives the marks of the records of one table, and keeps the notes that explain them."""

    def __init__(self) -> None:
        self.notes: dict[str, None] = {}

    def of(self, record: Record, marks_open: bool = False) -> list[str]:
        is_open = record["window"] and not (record["final"] or "filling" in record)
        marks = ["open"] if marks_open and is_open else []
        marks += ["revised"] * ("revised" in record) + ["still filling"] * ("filling" in record)
        if is_partly_covered(record):
            marks.append("partial")
            self.notes[f"partial: counted only since {record['since']}."] = None
        if "incomplete" in record:
            marks.append("incomplete")
            self.notes["incomplete: data was lost while this was counted."] = None
        return marks
