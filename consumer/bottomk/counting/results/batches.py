"""Output records in batches, and their keys and values as bytes.

Where there are many cells, most are small and their records differ only in the group. What such
records share is their *form*, which is made and encoded once.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from bottomk.json_bytes import json_bytes

Output = dict[str, Any]
Group = dict[str, str | None]

_KEY_FIELDS = {
    "distinct": ("type", "counter", "group", "window"),
    "overlap": ("type", "overlap", "group", "window"),
    "status": ("type", "app_id"),
}
# JSON never holds this byte.
_GAP = b"\0"
_WRITTEN_GAP = orjson.Fragment(_GAP)


def _key_fields(record: Output) -> Output:
    return {field: record[field] for field in _KEY_FIELDS[record["type"]]}


def record_key(record: Output) -> bytes:
    return json_bytes(_key_fields(record))


def _with_group(form: Output, group: object) -> Output:
    """The group keeps its place among the fields. A status record has none."""
    return form | {"group": group} if "group" in form else form


def _each_encoded(groups: list[Group]) -> list[bytes]:
    """In one call, which costs more than a group does."""
    spaced: list[object] = [_WRITTEN_GAP] * (2 * len(groups) + 1)
    spaced[1::2] = groups
    return orjson.dumps([0, *spaced, 0]).split(b",%s," % _GAP)[1:-1]


class Batch(NamedTuple):
    """Records of one series. Record i is forms[choices[i]], but with the group groups[i]."""

    forms: list[Output]
    choices: list[int]
    groups: list[Group]

    @classmethod
    def of(cls, record: Output) -> "Batch":
        return cls([record], [0], [record.get("group", {})])

    def records(self) -> Iterator[Output]:
        for choice, group in zip(self.choices, self.groups, strict=True):
            yield _with_group(self.forms[choice], group)

    def encoded(self) -> Iterator[tuple[bytes, bytes]]:
        """The key and the value of each record."""
        forms = [_with_group(form, _WRITTEN_GAP) for form in self.forms]
        keys = [orjson.dumps(_key_fields(form)).split(_GAP) for form in forms]
        values = [orjson.dumps(form).split(_GAP) for form in forms]
        groups = _each_encoded(self.groups)
        return zip(
            map(bytes.join, groups, map(keys.__getitem__, self.choices)),
            map(bytes.join, groups, map(values.__getitem__, self.choices)),
            strict=True,
        )

    def without(self, is_unwanted: Callable[[Output], bool]) -> "Batch":
        """`is_unwanted` is asked about each form."""
        flags = list(map(is_unwanted, self.forms))
        rows = [row for row, choice in enumerate(self.choices) if not flags[choice]]
        return Batch(
            self.forms, [self.choices[row] for row in rows], [self.groups[row] for row in rows]
        )


class Results:
    """Records that can be read once: one by one, or as `batches`."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Output]:
        return (record for batch in self.batches for record in batch.records())
