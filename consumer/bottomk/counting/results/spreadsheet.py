"""Output records as CSV in which no cell can be taken for a formula or a control sequence."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING

from bottomk.counting.results.rows import Columns, Layout, Record
from bottomk.printable import printable

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

# In many countries a spreadsheet splits a line at semicolons, so a cell can begin after one too.
_FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def write_csv(
    file: "SupportsWrite[str]", records: Iterable[Record], layouts: Sequence[Layout]
) -> None:
    columns = Columns(layouts)
    rows = chain.from_iterable(map(columns.rows, records))
    # If making the records fails, not even a header is written.
    first = list(islice(rows, 1))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in chain([columns.names], first, rows))


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if not isinstance(value, str) or _NEGATIVE_NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub("'", printable(value))
