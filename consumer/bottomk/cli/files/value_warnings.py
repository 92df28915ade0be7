"""Values that are counted by the rules, but probably not as the file's owner means them."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal

import numpy as np

from bottomk.counting.plan.counters import Plan
from bottomk.errors import ConfigError
from bottomk.records.fields.conditions import Condition
from bottomk.records.files.reader import Chunk
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Flags
from bottomk_kernels.parsing import glancing

_SHOWN_BYTES, _SAMPLE_ROWS = 60, 200
# An id as a data frame or a spreadsheet saves it: a whole number with a point, or a rounded one.
_FLOAT_ID = re.compile(r"(?P<whole>-?(0|[1-9]\d*))[.,]0{1,2}|-?[1-9]([.,]\d+)?[eE]\+\d\d", re.ASCII)
# Days from 1900 for the years 1954 to 2119, and a long number as a narrow cell shows it.
_SPREADSHEET_TIME = re.compile(rb"\s*([2-7][0-9]{4}([.,][0-9]+)?|1[.,][0-9]{1,5}E\+[01][0-9])\s*")
_ANY_NUMBER = frozenset([Decimal("Infinity")])

# By kind and field.
Doubts = dict[tuple[str, FieldPath], str]


class ValueWarnings:
    """Gives each kind of warning at most once for a field."""

    def __init__(self, plan: Plan) -> None:
        self._hasher, self._said = plan.hasher, set[tuple[str, FieldPath]]()
        unitless = {clock.field for clock in plan.clocks if clock.format in (None, "dmy", "mdy")}
        self._times = [field for field in plan.fields if field.spelling in unitless]
        self._compared = {
            FieldPath.of(condition.field): counter.definition.null_value
            for counter in plan.counters
            for condition in counter.conditions
            if condition.test.startswith(("<", ">"))
            and all(isinstance(value, Decimal) for value in condition.values)
        }
        self._keys = dict.fromkeys(
            field for counter in plan.counters for field in counter.plain_keys
        )
        self._untrimmed = dict.fromkeys(
            field
            for counter in plan.counters
            for field in counter.plain_keys
            if "trim" not in counter.definition.normalize
        )

    def about(self, chunk: Chunk) -> Doubts:
        """Any thread may ask. `unsaid` then leaves out what an earlier chunk has shown."""
        columns, doubts = chunk.records.columns, Doubts()
        for field in self._times if chunk.format == "csv" else ():
            _refuse_spreadsheet_times(chunk, field)
        for field in self._open("number", self._compared):
            present, numeric = (
                test.select(columns[field], self._compared[field], self._hasher)
                for test in (Condition("", "exists"), Condition("", "<", False, _ANY_NUMBER))
            )
            if first := _first(chunk, field, present & ~numeric & columns[field].texts.present):
                doubts["number", field] = (
                    f"{first}, which is no plain number like 1234.5, so --where leaves out such "
                    "rows; --null-value names a text that means no value"
                )
        for field in self._open("float", self._keys):
            for row, match in _float_ids(columns[field].texts)[:1]:
                doubts["float", field] = (
                    f"{chunk.place(row)}: {_float_id_warning(str(field), match)}"
                )
        for field in self._open("space", self._untrimmed):
            if first := _first(chunk, field, _has_outer_space(columns[field].texts)):
                doubts["space", field] = (
                    f"{first}, and outer spaces make another key; --normalize trim drops them"
                )
        return doubts

    def _open(self, kind: str, fields: Iterable[FieldPath]) -> list[FieldPath]:
        return [field for field in fields if (kind, field) not in self._said]

    def unsaid(self, doubts: Doubts) -> list[str]:
        new = [doubt for subject, doubt in doubts.items() if subject not in self._said]
        self._said.update(doubts)
        return new


def float_id_columns(objects: list[bytes]) -> Iterator[tuple[str, str]]:
    """`send` does not know the key, so it warns of any column of whole numbers that has floats."""
    rows = list(map(json.loads, objects[:: 1 + len(objects) // _SAMPLE_ROWS]))
    for name in rows[0]:
        cells = [cell for row in rows if isinstance(cell := row[name], str) and cell]
        matches = [_FLOAT_ID.fullmatch(cell) for cell in cells if not cell.lstrip("-").isdigit()]
        if all(matches) and (match := next(iter(matches), None)):
            yield name, _float_id_warning(name, match)


def _bytes_at(texts: Texts, *places: int) -> Bytes:
    found = np.empty((len(places), texts.size), np.uint8)
    for place, out in zip(places, found, strict=True):
        glancing.bytes_at(*texts, place, out)
    return found


def _float_ids(texts: Texts) -> list[tuple[int, re.Match[str]]]:
    third, second, last = _bytes_at(texts, -3, -2, -1)
    point = np.where(second == ord("0"), third, second)
    is_whole = (last == ord("0")) & ((point == ord(".")) | (point == ord(",")))
    rows = np.flatnonzero(is_whole | (third == ord("+")))[:_SAMPLE_ROWS]
    cells = (text.decode(errors="replace") for text in texts.take(rows).tolist())
    found = zip(rows.tolist(), map(_FLOAT_ID.fullmatch, cells), strict=True)
    return [(row, match) for row, match in found if match]


def _float_id_warning(field: str, match: re.Match[str]) -> str:
    if not match["whole"]:
        return (
            f"{field} holds {match[0]!r}, which looks like a long id that was rounded when it was "
            "saved, so different ids may count as one; save the column as text"
        )
    return (
        f"{field} holds {match[0]!r}, which as text is not the same as {match['whole']}; if it is "
        "an id, save it as integers, "
        rf"""or count `id` with --field "id=extract({field}, '^(-?\d+)')" instead"""
    )


def _refuse_spreadsheet_times(chunk: Chunk, field: FieldPath) -> None:
    """Read as seconds, day numbers would all fall on the first day of 1970."""
    texts = chunk.records.columns[field].texts
    found = _bytes_at(texts, 0, 1, 5, 4)
    is_long = (found[:3] - np.uint8(ord("0")) <= 9).all(axis=0)
    # Neither ISO 8601, with its dash, nor seconds from 1970 need a closer look.
    rows = np.flatnonzero((found[3] != ord("-")) & (found[3] != 0) & ~is_long)
    cells = texts.take(rows).tolist()
    if match := next(filter(None, map(_SPREADSHEET_TIME.fullmatch, cells)), None):
        place = f"{chunk.file}: {chunk.place(rows[cells.index(match[0])])}"
        raise ConfigError(
            f"{place}: time field {str(field)!r} holds "
            f"{match[1].decode()!r}, which looks like a spreadsheet's day number or rounded "
            "figure; add --time-format excel, --time-format days for days from 1970, or "
            "--time-format s for seconds, or save the column as dates"
        )


def _has_outer_space(texts: Texts) -> Flags:
    found: Flags = (_bytes_at(texts, 0, -1) == ord(" ")).any(axis=0)
    return found


def _first(chunk: Chunk, field: FieldPath, flags: Flags) -> str | None:
    if not (rows := np.flatnonzero(flags)[:1]).size:
        return None
    (text,) = chunk.records.columns[field].texts.take(rows).tolist()
    return f"{chunk.place(rows[0])}: {field} holds {text[:_SHOWN_BYTES].decode(errors='replace')!r}"
