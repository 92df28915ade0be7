"""Columns from parsed records: nested dicts, lists and scalars."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from bottomk.records.batch import WHOLE_VALUE, Column, Records

_SAMPLE_ROWS, _SAMPLE_DEPTH, _SAMPLE_NAMES = 50, 6, 500


def records_of(
    documents: Sequence[Any], fields: Sequence[str], rejected: dict[int, str] | None = None
) -> Records:
    """A rejected row's document must be None."""
    columns = {field: Column.of_values(values_at(documents, field)) for field in fields}
    return Records(len(documents), columns, rejected or {}, lambda: field_names(documents))


def values_at(documents: Sequence[Any], field: str) -> Sequence[Any]:
    if field == WHOLE_VALUE:
        return documents
    if "." not in field and set(map(type, documents)) == {dict}:
        return [document.get(field) for document in documents]
    steps = field.split(".")
    return [_follow(document, steps) for document in documents]


def _follow(value: Any, steps: list[str]) -> Any:
    """A dotted path leads through objects, through each object in an array, and to dotted names."""
    if isinstance(value, list):
        found = [_follow(item, steps) for item in value if isinstance(item, dict)]
        return [leaf for item in found for leaf in (item if isinstance(item, list) else [item])]
    if not isinstance(value, dict):
        return None
    for taken in range(1, len(steps) + 1):
        inner = value.get(".".join(steps[:taken]))
        if taken < len(steps):
            inner = _follow(inner, steps[taken:])
        if inner is not None:
            return inner
    return None


def field_names(documents: Sequence[Any]) -> list[str]:
    sample = islice(filter(None, documents), _SAMPLE_ROWS)
    names = (islice(_paths(document, _SAMPLE_DEPTH), _SAMPLE_NAMES) for document in sample)
    return list(dict.fromkeys(name for paths in names for name in paths))


def _paths(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, list) and value and depth:
        yield from _paths(value[0], depth - 1)
    elif isinstance(value, dict) and depth:
        for name, inner in value.items():
            below = [f"{name}.{path}" for path in islice(_paths(inner, depth - 1), _SAMPLE_NAMES)]
            yield from below or [str(name)]
