"""Output records as flat rows, for tables, CSV and data frames."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

Record = Mapping[str, Any]
RATIOS = ("jaccard", "share_of_a", "share_of_b")
MEASURES = ("intersection", "union", "only_a", "only_b", *RATIOS)
_NAME_FIELDS = {"overlap": "overlap", "sets": "expression"}
_WINDOWS = ("window_start", "window_end")
# Columns that only some types of record have.
_EXTRAS = {
    "overlap": ("b_window_start", "b_window_end", "measure"),
    "retention": ("first_since", "measure", "after"),
    "funnel": ("number", "step", "measure"),
    "frequency": ("at_least", "of", "measure"),
}
# The measures that a record has beside its number of keys.
_BESIDE_KEYS = {"funnel": ("from_first", "from_previous", "median_ms"), "frequency": ("share",)}
_FIGURES = ("estimate", "lower", "upper", "confidence", "exact", "final")
_MARKS = ("revised", "since", "incomplete")
# A group field of such a name is renamed in every table, whatever records it has.
_FIXED = {"name", *_WINDOWS, *_EXTRAS["overlap"], *_EXTRAS["retention"], *_FIGURES, *_MARKS}


class Layout(NamedTuple):
    """What decides the columns of some records. It is known even if there are none."""

    type: str
    group_by: Sequence[str] = ()
    # Optional fields that these records may have.
    last_columns: Sequence[str] = ()


class Columns:
    """The columns of one table that holds records of several layouts."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        last = dict.fromkeys(name for each in layouts for name in each.last_columns)
        extras = dict.fromkeys(name for each in layouts for name in _EXTRAS.get(each.type, ()))
        fields = (field for each in layouts for field in each.group_by)
        self._groups = {field: group_column(field, {*_FIXED, *extras, *last}) for field in fields}
        self._others = [*extras, *_FIGURES, *_MARKS, *last]
        self.names = ["name", *_WINDOWS, *self._groups.values(), *self._others]
        self.times = {*_WINDOWS, "b_window_start", "b_window_end", "first_since", "since"}

    def rows(self, record: Record) -> Iterator[list[Any]]:
        window = record["window"] or {}
        labels = [name_of(record)[1], window.get("start"), window.get("end")]
        labels += map(record["group"].get, self._groups)
        common = {
            **record,
            **{f"b_window_{end}": time for end, time in (record.get("b_window") or {}).items()},
            **{side: selection_text(record[side]) for side in "ab" if side in record},
        }
        marks = {mark: mark in record for mark in ("revised", "incomplete", "filling")}
        for figures in _measures(record):
            values = {**common, **figures, **marks}
            yield [*labels, *map(values.get, self._others)]


def _measures(record: Record) -> list[Record]:
    figures = shown(record)
    if record["type"] == "overlap":
        return [figures[name] | {"measure": name} for name in MEASURES]
    if record["type"] == "retention":
        cohort = {**figures, "measure": "cohort", "after": 0}
        return [cohort, *(each | {"measure": "share"} for each in figures["returned"])]
    if names := _BESIDE_KEYS.get(record["type"]):
        others = (figures[name] | {"measure": name} for name in names if figures[name])
        return [{**figures, "measure": "keys"}, *others]
    if record["type"] == "share":
        return [{**figures, **{name: figures[name]["estimate"] for name in ("part", "whole")}}]
    return [figures]


def name_of(record: Record) -> tuple[str, str]:
    if record["type"] == "share":
        return "share", f"{record['expression']} as a share of {record['share_of']}"
    return record["type"], record[_NAME_FIELDS.get(record["type"], "counter")]


def shown(record: Record) -> Record:
    """Returns the figures that people see, which are the revised ones if there are any."""
    figures: Record = record.get("revised", record)
    return figures


def is_partly_covered(record: Record) -> bool:
    """Whether the record draws on a time before its `since`."""
    if "since" not in record:
        return False
    windows = [record[name] for name in ("window", "b_window") if name in record]
    windows += (each["window"] for each in record.get("sets", {}).values())
    if None in windows:
        return True
    starts = [record.get("first_since"), *(each["start"] for each in windows)]
    earliest = min(map(datetime.fromisoformat, filter(None, starts)))
    return earliest < datetime.fromisoformat(record["since"])


def selection_text(selection: Record) -> str:
    """Says in words what a side of an overlap selects."""
    groups = [
        f"{field}={' or '.join('null' if each is None else each for each in values)}"
        for field, values in selection["groups"].items()
    ]
    source = f" in {selection['source']}" if "source" in selection else ""
    period = [" to ".join(selection["window"].values())] if selection["window"] else []
    return ", ".join([selection["counter"] + source, *(groups or ["all groups"]), *period])


def group_place(values: Iterable[str | None]) -> list[str]:
    """Returns a key that sorts groups by name, with whole numbers by size and null last."""
    return [
        "3" if value is None else f"1{value:0>20}" if value.isdecimal() else f"2{value}"
        for value in values
    ]


def group_column(field: str, taken: Container[str]) -> str:
    """Returns the name of a group field's column among others. Some readers ignore case."""
    return f"group.{field}" if field.lower() in taken or field.startswith("group.") else field
