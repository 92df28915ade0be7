"""The columns of a table: which one a field means, and how their cells become records."""

import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from bottomk.errors import ConfigError, DataError, did_you_mean
from bottomk.records.batch import NOT_TEXT, Column, Junk, Records
from bottomk.records.fields.documents import inside, records_of
from bottomk.records.fields.json_text import MAX_DOCUMENTS
from bottomk.records.paths import WHOLE_VALUE, FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.sketching import spans

_SHOWN_NAMES, _SHOWN_LENGTH = 30, 60

# For each field, the number of the column that it starts in, and the rest of its path.
Places = dict[FieldPath, tuple[int, FieldPath]]


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def listed(names: Sequence[str]) -> str:
    first = ", ".join(repr(name[:_SHOWN_LENGTH]) for name in names[:_SHOWN_NAMES])
    return first + (", ..." if len(names) > _SHOWN_NAMES else "")


def find_places(
    fields: Sequence[FieldPath],
    names: Sequence[str],
    optional: Collection[str] = (),
    table: str = "the table",
    remedy: str = "",
) -> Places:
    """Raises for a field that has no column, unless it is `optional`."""
    places = {}
    for field in fields:
        for name, rest in field.heads:
            if name == WHOLE_VALUE and len(names) > 1:
                raise ConfigError(f"{table} has the columns {listed(names)}; choose one with --key")
            if (at := _find_column(name, names)) is not None:
                places[field] = at, rest
                break
        if field not in places and field.spelling not in optional:
            hint = did_you_mean(str(field), names, "check the name.") + remedy
            raise ConfigError(f"{table} has no column {str(field)!r}, only {listed(names)}; {hint}")
    return places


def _find_column(wanted: str, names: Sequence[str]) -> int | None:
    """A column of that very name comes before one that differs in case or outer spaces."""
    found = [at for at, name in enumerate(names) if wanted in (name, WHOLE_VALUE)]
    found = found or [at for at, name in enumerate(names) if folded(name) == folded(wanted)]
    if len(found) > 1:
        first, second = found[0] + 1, found[1] + 1
        raise DataError(f"columns {first} and {second} are both called {wanted!r}; rename one")
    return found[0] if found else None


def is_utf8(text: bytes | memoryview) -> bool:
    try:
        return np.frombuffer(text, np.uint8).max(initial=0) < 128 or bool(str(text, "utf-8"))
    except UnicodeDecodeError:
        return False


def cell_value(cell: bytes) -> str | Junk | None:
    try:
        return cell.decode() or None
    except UnicodeDecodeError:
        return Junk(cell.decode(errors="surrogateescape"))


def table_records(
    size: int, cells: Mapping[int, Texts], places: Places, names: Sequence[str]
) -> Records:
    """A row is rejected if a field holds a bad byte. An ASCII byte must end each cell's text."""
    records = Records(size, {}, field_names=list(names).copy)
    for field, (at, rest) in places.items():
        if is_utf8(cells[at].data.data):
            records.columns[field] = inside(Column(cells[at]), rest)
        else:
            add_field(records, field, list(map(cell_value, cells[at].tolist())), rest)
    return records


def add_field(records: Records, field: FieldPath, values: list[Any], path: FieldPath) -> None:
    """Give the records a field, which lies at a path inside the values of a column."""
    found = records_of(values, [path])
    records.columns[field] = found.columns[path]
    records.rejected |= dict.fromkeys(found.rejected, f"field {str(field)!r} holds {NOT_TEXT}")


def decode_values(values: Payloads, decode: Callable[[Texts, int], Records]) -> Records:
    """The rows in a topic's values. `decode` is given them and their number of lines."""
    sizes = np.empty(len(values), np.int64)
    spans.find_lines(*values.texts, sizes, sizes[:0], sizes[:0])
    long = np.flatnonzero(sizes > MAX_DOCUMENTS + 1)
    sizes[long] = 0
    records = decode(values.emptied(long).texts, int(np.maximum(sizes, 1).sum()))
    assert records.record_rows is not None
    for row in records.record_rows.searchsorted(long).tolist():
        records.rejected[row] = f"more than {MAX_DOCUMENTS:,} lines in one value"
    return records
