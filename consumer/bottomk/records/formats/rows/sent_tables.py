"""The rows of a table that `send` wrote as JSON, whose columns are found as they are in a file.

Such a record has no key, and a header whose value is the same for all rows with the same columns.
"""

from collections import defaultdict
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from bottomk.errors import BottomkError
from bottomk.records.batch import Records
from bottomk.records.fields.json_text import read_documents
from bottomk.records.formats.json_format import scan_json
from bottomk.records.formats.rows.columns import find_places
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Messages
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints

_HEADER, _DIGEST_BYTES = "bottomk.table", 6


def table_headers(names: Sequence[str]) -> list[tuple[str, bytes]]:
    digest = blake2b(ascii(names).encode(), digest_size=_DIGEST_BYTES)
    return [(_HEADER, digest.hexdigest().encode())]


def match_columns(records: Records, values: Texts, messages: Messages) -> None:
    """Fill in the fields that such rows spell in another way."""
    for rows in _tables(records, messages):
        paths = _paths_in(values.take(rows[:1]).tolist()[0], list(records.columns))
        if not paths:
            continue
        found = scan_json(values.take(rows), list(dict.fromkeys(paths.values())))
        for field, path in paths.items():
            records.columns[field] = records.columns[field].patched(rows, found.columns[path])
        records.rejected |= {int(rows[row]): cause for row, cause in found.rejected.items()}


def _tables(records: Records, messages: Messages) -> list[Ints]:
    """Table by table, the rows that lack a field. Headers are slow to read, so they come last."""
    is_whole = np.ones(records.size, np.bool_)
    for column in records.columns.values():
        is_whole &= column.elements.sizes > 0 if column.elements else column.present
    is_whole[list(records.rejected)] = True
    if not (rows := np.flatnonzero(~is_whole)).size:
        return []
    rows = rows[messages.take(rows).keys().nulls]
    marks = messages.take(rows).header(_HEADER).texts
    marked, tables = marks.lengths == 2 * _DIGEST_BYTES, defaultdict(list)
    for row, mark in zip(rows[marked].tolist(), marks.take(marked).tolist(), strict=True):
        tables[mark].append(row)
    return list(map(np.array, tables.values()))


def _paths_in(row: bytes, fields: list[FieldPath]) -> dict[FieldPath, FieldPath]:
    """The row's own path for each field that it spells in another way."""
    try:
        names = [name for each, _ in read_documents(row) if isinstance(each, dict) for name in each]
    except ValueError:
        return {}
    paths = {}
    for field in fields:
        try:
            at, rest = find_places([field], names, ())[field]
        except BottomkError:
            continue
        if field and (path := FieldPath.of(names[at]) + rest) != field:
            paths[field] = path
    return paths
