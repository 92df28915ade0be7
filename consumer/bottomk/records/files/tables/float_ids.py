"""Finds ids that a data frame or a spreadsheet has saved as floating-point numbers."""

import re

import numpy as np

from bottomk.sketch.texts import Texts

_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)[.,]0{1,2}")
_ROUNDED = re.compile(r"-?[1-9]([.,][0-9]+)?[eE]\+[0-9]{2}")
_SAMPLE_ROWS = 100


def is_float_id(text: str) -> bool:
    return bool(_WHOLE.fullmatch(text) or _ROUNDED.fullmatch(text))


def first_float_id(texts: Texts) -> int | None:
    """Returns the first row that holds one."""
    rows = np.flatnonzero(texts.lengths >= 3)
    third, second, last = (texts.data[texts.ends[rows] - back] for back in (3, 2, 1))
    point = np.where(second == ord("0"), third, second)
    is_whole = (last == ord("0")) & ((point == ord(".")) | (point == ord(",")))
    rows = rows[is_whole | (third == ord("+"))][:_SAMPLE_ROWS]
    found = zip(rows.tolist(), texts.take(rows).tolist(), strict=True)
    return next((row for row, text in found if is_float_id(text.decode(errors="replace"))), None)


def float_id_advice(field: str, text: str) -> str:
    if not (match := _WHOLE.fullmatch(text)):
        return (
            "which looks like a long id that was rounded when it was saved, so different ids may "
            "count as one; save the column as text"
        )
    return (
        f"which as text is not the same as {text[: match.end(1)]}; if it is an id, save it "
        "as integers, "
        rf"""or count `id` with --field "id=extract({field}, '^(-?\d+)')" instead"""
    )
