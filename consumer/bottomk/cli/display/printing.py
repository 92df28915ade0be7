"""Prints output records in the form and the order that the options ask for."""

import codecs
import sys
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import orjson

from bottomk.cli.display.bars import print_bars
from bottomk.cli.display.logs import escape_unencodable
from bottomk.cli.display.tables import print_counts
from bottomk.cli.display.triangle import print_triangle
from bottomk.counting.results.ordering import Order, ordered_lines
from bottomk.counting.results.rows import Layout, Record, name_of
from bottomk.counting.results.spreadsheet import write_csv
from bottomk.printable import printable_json

Form = Literal["table", "json", "csv"]


class Printing(NamedTuple):
    form: Form = "table"
    order: Order = Order()


def print_records(records: Iterable[Record], printing: Printing, layouts: Sequence[Layout]) -> None:
    lines = ordered_lines(records, printing.order)
    if printing.form == "json":
        print_json(lines)
    elif printing.form == "csv":
        escape_unencodable()
        # To a terminal of another encoding, some bytes of UTF-8 are control characters.
        file = sys.stdout if sys.stdout.isatty() else codecs.getwriter("utf-8")(sys.stdout.buffer)
        write_csv(file, map(orjson.loads, lines), layouts)
    else:
        marks_open = any("filling" in each.last_columns for each in layouts)
        _print_tables(map(orjson.loads, lines), marks_open)
    sys.stdout.flush()


def print_json(lines: Iterable[bytes]) -> None:
    sys.stdout.buffer.writelines(map(printable_json, lines) if sys.stdout.isatty() else lines)
    sys.stdout.flush()


def _print_tables(records: Iterable[Record], marks_open: bool) -> None:
    for at, ((kind, name), section) in enumerate(groupby(records, name_of)):
        if at:
            print()
        if kind == "retention":
            print_triangle(name, section)
        elif kind in ("funnel", "frequency"):
            print_bars(name, section, marks_open)
        else:
            print_counts(kind, name, section, marks_open)
