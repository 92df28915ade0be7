"""Prints output records as CSV in which no cell can be taken for a formula."""

import codecs
import csv
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from bottomk.cli.display.logs import printable
from bottomk.cli.display.rows import MEASURES, Record, group_column, name_of, shown

_WINDOWS = ("window_start", "window_end")
# Columns that only some types of record have.
_EXTRAS = {
    "overlap": ("b_window_start", "b_window_end", "measure"),
    "retention": ("first_since", "measure", "after"),
}
_FIGURES = ("estimate", "lower", "upper", "confidence", "exact", "final")
_MARKS = ("revised", "since", "incomplete")
_FIXED = {"name", *_WINDOWS, *chain(*_EXTRAS.values()), *_FIGURES, *_MARKS}
# In many countries a spreadsheet splits a line at semicolons, so a cell can begin after one too.
_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def print_csv(records: Iterator[Record], examples: Collection[Record]) -> None:
    """`examples` must hold a record of each counter and overlap once the first record has come."""
    first = list(islice(records, 1))
    groups = dict.fromkeys(
        group_column(field, _FIXED) for each in examples for field in each["group"]
    )
    extras = dict.fromkeys(name for each in examples for name in _EXTRAS.get(each["type"], ()))
    columns = ["name", *_WINDOWS, *groups, *extras, *_FIGURES, *_MARKS]
    writer = csv.writer(codecs.getwriter("utf-8")(sys.stdout.buffer), lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for record in chain(first, records):
        writer.writerows([_cell(row.get(name)) for name in columns] for row in _rows(record))


def _rows(record: Record) -> Iterable[dict[str, Any]]:
    common = {
        **record,
        "name": name_of(record)[1],
        **{
            f"{window}_{end}": time
            for window in ("window", "b_window")
            for end, time in (record.get(window) or {}).items()
        },
        **{group_column(field, _FIXED): value for field, value in record["group"].items()},
        "revised": "revised" in record,
        "incomplete": "incomplete" in record,
    }
    figures = shown(record)
    if record["type"] == "overlap":
        return [common | figures[name] | {"measure": name} for name in MEASURES]
    if record["type"] == "retention":
        cohort = {**common, **figures, "measure": "cohort", "after": 0}
        return [cohort, *(common | each | {"measure": "share"} for each in figures["returned"])]
    return [{**common, **figures}]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if not isinstance(value, str) or _NEGATIVE_NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub("'", printable(value))
