"""Decoding messages without a broker, and columns as plain Python values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bottomk.records.batch import Column, Records
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.paths import EACH, WHOLE, FieldPath
from bottomk.records.payloads import ListedMessages, Message
from bottomk.sketch.texts import Texts


def field_path(field: str | FieldPath) -> FieldPath:
    """A step that is written `[]` is EACH, and `{}` is WHOLE, as in `items.[].sku`."""
    if isinstance(field, FieldPath):
        return field
    marks: dict[Any, Any] = {"[]": EACH, "{}": WHOLE}
    return FieldPath(tuple(marks.get(step, step) for step in FieldPath.parse(field).steps)).in_value


def field_paths(*fields: str | FieldPath) -> list[FieldPath]:
    return list(map(field_path, fields))


def decode(
    formats: Formats, messages: Sequence[Message | bytes | None], *fields: str | FieldPath
) -> Records:
    return MessageDecoder(formats, field_paths(*fields), timestamps=False).decode(
        ListedMessages(messages)
    )


def cells(column: Column) -> list[Any]:
    """For each row a text, a list of texts or packed keys, or a set that says what else it is.

    Under --each, a row is a tuple with one of these for each element.
    """
    rows: list[Any] = _strings(column.texts)
    if column.arrays:
        at, sizes, items = column.arrays
        flat = _strings(items) if isinstance(items, Texts) else items.tolist()
        for row, size, end in zip(at, sizes, np.cumsum(sizes), strict=True):
            rows[row] = flat[end - size : end]
    if column.elements:
        sizes, flat = column.elements.sizes, cells(column.elements.column)
        ends = np.cumsum(sizes)
        rows = [tuple(flat[end - size : end]) for size, end in zip(sizes, ends, strict=True)]
    for row, what in column.unusable.items():
        rows[row] = {what}
    return rows


def table(records: Records) -> dict[str, list[Any]]:
    return {field.spelling: cells(column) for field, column in records.columns.items()}


def read(formats: Formats, messages: Sequence[Message | bytes | None], field: str) -> list[Any]:
    """One field of records that must all be readable."""
    records = decode(formats, messages, field)
    assert records.rejected == {}
    return cells(records.columns[field_path(field)])


def _strings(texts: Texts) -> list[str]:
    return [text.decode(errors="surrogateescape") for text in texts.tolist()]
