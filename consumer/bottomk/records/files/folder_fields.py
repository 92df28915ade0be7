"""Gives a file's rows the fields of its NAME=VALUE folders. A row's own value comes first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import orjson

from bottomk.records.batch import Column, Records
from bottomk.records.files.chunk import PAYLOAD
from bottomk.records.formats.json_format import pack_json, scan_json
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts


def with_folder_fields(
    records: Records, values: Mapping[str, str], fields: Sequence[FieldPath]
) -> Records:
    columns = dict(records.columns)
    for field in fields:
        if (name := field.spelling) not in values:
            continue
        own = columns.get(field) or Column(Texts.empty(records.size))
        rows = np.flatnonzero(~own.present)
        given = Texts.of_values([values[name]]).take(np.zeros(rows.size, np.int64))
        columns[field] = own.patched(rows, Column(given))
    return replace(records, columns=columns, field_names=lambda: [*records.field_names(), *values])


def with_folder_fields_in_payloads(records: Records, values: Mapping[str, str]) -> Records | None:
    """Returns None if a payload is not a JSON object, and so has no place for them."""
    payloads = [payload.strip() for payload in records.columns[PAYLOAD].texts.tolist()]
    if not all(payload.startswith(b"{") for payload in payloads if payload):
        return None
    paths = {name: FieldPath.of(name) for name in values}
    columns = scan_json(pack_json(payloads), list(paths.values())).columns
    for name, path in paths.items():
        # Of two members with one name the last counts, so this one overrides a null.
        member = orjson.dumps({name: values[name]})[1:]
        for row in np.flatnonzero(~columns[path].present).tolist():
            if before := payloads[row][:-1].rstrip():
                payloads[row] = before + b"," * (before != b"{") + member
    return replace(records, columns={PAYLOAD: Column(Texts.pack(payloads))})
