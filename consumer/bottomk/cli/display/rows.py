"""What tables and CSV take from an output record: its name, its labels and its figures."""

from collections.abc import Container, Iterable, Mapping
from typing import Any

Record = Mapping[str, Any]
RATIOS = ("jaccard", "share_of_a", "share_of_b")
MEASURES = ("intersection", "union", "only_a", "only_b", *RATIOS)
_NAME_FIELDS = {"overlap": "overlap", "sets": "expression"}


def name_of(record: Record) -> tuple[str, str]:
    return record["type"], record[_NAME_FIELDS.get(record["type"], "counter")]


def shown(record: Record) -> Record:
    """Returns the figures that people see, which are the revised ones if there are any."""
    figures: Record = record.get("revised", record)
    return figures


def size_of(record: Record) -> int:
    figures = shown(record)
    return int(figures.get("intersection", figures)["estimate"])


def group_place(values: Iterable[str | None]) -> list[str]:
    """Returns a key that sorts groups by name, with whole numbers by size and null last."""
    return [
        "3" if value is None else f"1{value:0>20}" if value.isdecimal() else f"2{value}"
        for value in values
    ]


def label_headings(record: Record) -> list[str]:
    return [*(["window start", "window end"] if record["window"] else []), *record["group"]]


def labels(record: Record) -> list[str | None]:
    return [*(record["window"] or {}).values(), *record["group"].values()]


def interval_heading(confidence: float) -> str:
    return f"{100 * confidence:.12g}% interval"


def estimate_texts(measure: Record, is_ratio: bool = False, is_revised: bool = False) -> list[str]:
    """Returns an estimate and its interval as text."""
    spec = ".4f" if is_ratio else ","
    interval = (
        "exact" if measure["exact"] else f"{measure['lower']:{spec}} to {measure['upper']:{spec}}"
    )
    return [f"{measure['estimate']:{spec}}", f"{interval} (revised)" if is_revised else interval]


def group_column(field: str, taken: Container[str]) -> str:
    """Returns the name of a group field's column among others. Some readers ignore case."""
    return f"group.{field}" if field.lower() in taken or field.startswith("group.") else field
