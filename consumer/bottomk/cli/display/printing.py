"""Prints output records in the form and the order that the options ask for."""

import sys
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Literal, NamedTuple

import orjson

from bottomk.cli.display.rows import Record, group_place, name_of, size_of
from bottomk.cli.display.sorting import sorted_lines
from bottomk.cli.display.spreadsheet import print_csv
from bottomk.cli.display.tables import print_counts
from bottomk.cli.display.triangle import print_triangle


class Printing(NamedTuple):
    form: Literal["table", "json", "csv"] = "table"
    largest_first: bool = False
    # The most records to print of each counter or overlap.
    top: int | None = None


def print_records(records: Iterable[Record], printing: Printing) -> None:
    examples: dict[tuple[str, str], Record] = {}

    def place(record: Record) -> str:
        examples.setdefault(name := name_of(record), record)
        rank = f"{2**65 - size_of(record)}" if printing.largest_first else ""
        window = (record["window"] or {}).values()
        return "\0".join([*name, rank, *window, *group_place(record["group"].values())])

    lines = sorted_lines(records, place)
    if printing.top:
        lines = _first_of_each(lines, printing.top)
    if printing.form == "json":
        sys.stdout.buffer.writelines(lines)
    elif printing.form == "csv":
        # Sorting has seen every record by the time that it yields the first.
        print_csv(map(orjson.loads, lines), examples.values())
    else:
        _print_tables(map(orjson.loads, lines))
    sys.stdout.flush()


def _first_of_each(lines: Iterator[bytes], count: int) -> Iterator[bytes]:
    for _, section in groupby(lines, lambda line: name_of(orjson.loads(line))):
        yield from islice(section, count)


def _print_tables(records: Iterable[Record]) -> None:
    for at, ((kind, name), section) in enumerate(groupby(records, name_of)):
        if at:
            print()
        if kind == "retention":
            print_triangle(name, section)
        else:
            print_counts(kind, name, section)
