"""Follows field paths through parsed records: nested dicts, lists and scalars.

This says what a path means. The kernels follow the usual paths through bytes, with the same result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, islice
from typing import Any

import numpy as np

from bottomk.records.batch import NOT_TEXT, Column, ElementValues, Records, groups_of
from bottomk.records.fields.json_text import opened, whole_text
from bottomk.records.paths import WHOLE, WHOLE_VALUE, FieldPath, Index, Parents, Pick
from bottomk.sketch.texts import Texts

# Among the field names, this tells that a record is itself an array.
FIRST_ELEMENT = f"{WHOLE_VALUE}[0]"
_SAMPLE_ROWS, _SAMPLE_DEPTH, _SAMPLE_NAMES = 50, 6, 500


def records_of(
    documents: Sequence[Any], fields: Sequence[FieldPath], rejected: dict[int, str] | None = None
) -> Records:
    """A rejected row's document must be None. Junk in a wanted field rejects its row too."""
    columns = {field: Column.of_values(values_at(documents, field)) for field in fields}
    spoiled = {
        row: f"field {str(field)!r} holds {NOT_TEXT}"
        for field, column in columns.items()
        for row in _rows_with_junk(column)
    }
    if spoiled:
        kept = [None if row in spoiled else document for row, document in enumerate(documents)]
        return records_of(kept, fields, spoiled | (rejected or {}))
    return Records(len(documents), columns, rejected or {}, lambda: field_names(documents))


def _rows_with_junk(column: Column) -> list[int]:
    if column.elements:
        sizes, inner = column.elements
        return list(map(int, groups_of(np.array(_rows_with_junk(inner), np.int64), sizes)))
    return [row for row, what in column.unusable.items() if what == NOT_TEXT]


def inside(column: Column, path: FieldPath) -> Column:
    """What a path finds in a column's arrays, and in its texts that hold JSON."""
    if not path:
        return column
    if path.starts_below_parents:
        return Column(Texts.empty(column.texts.size))
    values: list[Any] = [text or None for text in column.texts.tolist()]
    if arrays := column.arrays:
        items = iter(arrays.item_texts.tolist())
        for row, size in zip(arrays.rows.tolist(), arrays.sizes.tolist(), strict=True):
            values[row] = list(islice(items, size))
    found = Column.of_values(values_at(values, path))
    # The texts went in as bytes, which must not make them binary.
    if elements := found.elements:
        inner = replace(elements.column, is_binary=column.is_binary)
        return replace(found, elements=elements._replace(column=inner))
    return replace(found, is_binary=found.is_binary and column.is_binary)


def values_at(documents: Sequence[Any], path: FieldPath) -> Sequence[Any]:
    if not path:
        return documents
    if path.parents:
        return _of_parents(documents, FieldPath(path.steps[:-1]), path.parents)
    before, mark, after = path.around_mark
    if mark is WHOLE:
        return values_at(list(map(whole_text, values_at(documents, before))), after)
    if mark:
        groups = list(map(_elements, values_at(documents, before)))
        elements = list(chain.from_iterable(groups))
        if not isinstance(mark, Pick):
            return _grouped(values_at(elements, after), groups)
        hits = Column.of_values(values_at(elements, mark.name)).texts.equal_to(mark.text).tolist()
        picked = map(compress, groups, _grouped(hits, groups))
        return values_at([next(each, None) for each in picked], after)
    if not path.rest and set(map(type, documents)) <= {dict, type(None)}:
        name = str(path)
        return [None if document is None else document.get(name) for document in documents]
    return [_follow(document, path) for document in documents]


def _of_parents(documents: Sequence[Any], path: FieldPath, mark: Parents) -> list[ElementValues]:
    at = len(path.steps) - mark.below
    arrays = (
        values_at(documents, FieldPath(path.steps[:at])) if at >= 0 else [None] * len(documents)
    )
    groups = [each if isinstance(each, list) else [] for each in arrays]
    parents, rest = list(chain.from_iterable(groups)), FieldPath(path.steps[at:])
    if not mark.counts:
        return _grouped(values_at(parents, rest), groups)
    children = (_elements(_follow_all([parent], rest, False)) for parent in parents)
    return _grouped([ElementValues([None] * len(each)) for each in children], groups)


def _grouped(values: Sequence[Any], groups: list[list[Any]]) -> list[ElementValues]:
    left = iter(values)
    return [ElementValues(islice(left, len(group))) for group in groups]


def _elements(value: Any) -> list[Any]:
    """A value that is not an array is its own only element. Null and empty text have none."""
    value = opened(value, b"[")
    if isinstance(value, list):
        return [item for item in value if item is not None]
    return [] if value is None or (isinstance(value, str | bytes) and not value) else [value]


def _follow(value: Any, path: FieldPath, names_only: bool = False) -> Any:
    """Follow a path through objects, arrays and, unless `names_only`, indexes and JSON in text."""
    if not isinstance(value, dict):
        index = path.first.at if type(path.first) is Index and not names_only else None
        if not names_only:
            value = opened(value, b"{" if index is None else b"[")
        if isinstance(value, list):
            if index is None:
                return _follow_all(value, path, names_only)
            item, rest = value[index] if -len(value) <= index < len(value) else None, path.rest
            return _follow(item, rest) if rest.steps else item
        if not isinstance(value, dict):
            return None
    ways = [(inner, rest) for name, rest in path.cuts if (inner := value.get(name)) is not None]
    # A field that is really called "ips[0]" or "message.user" wins over an element or inner JSON.
    if len(ways) > 1 and not names_only and (named := _follow(value, path, True)) is not None:
        return named
    for inner, rest in ways:
        if names_only and type(rest.first) is Index:
            continue
        if (found := _follow(inner, rest, names_only) if rest.steps else inner) is not None:
            return found
    return None


def _follow_all(array: list[Any], path: FieldPath, names_only: bool) -> list[Any]:
    """What the path finds in each object of an array, as one flat list."""
    leaves = []
    for item in array:
        if not (names_only or isinstance(item, dict)):
            item = opened(item, b"{")
        if isinstance(item, dict):
            found = _follow(item, path, names_only)
            leaves += found if isinstance(found, list) else [found]
    return leaves


def field_names(documents: Sequence[Any]) -> list[str]:
    sample = list(islice(filter(None, documents), _SAMPLE_ROWS))
    names = (islice(_paths(document, _SAMPLE_DEPTH), _SAMPLE_NAMES) for document in sample)
    found = [name.encode(errors="replace").decode() for name in dict.fromkeys(chain(*names))]
    return found + [FIRST_ELEMENT] * (list in map(type, sample))


def _paths(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, list) and value and depth:
        yield from _paths(value[0], depth - 1)
    elif isinstance(value, dict) and depth:
        for name, inner in value.items():
            if not (isinstance(inner, dict | list) or (type(inner) is str and "{" in inner)):
                yield str(name)
                continue
            paths = islice(_paths(opened(inner, b"{["), depth - 1), _SAMPLE_NAMES)
            below = [f"{name}.{path}" for path in paths]
            yield from below if below and isinstance(inner, dict | list) else [str(name), *below]
