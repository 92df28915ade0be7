"""Writes the values of binary formats as JSON, for `send`, such that each stays the same key."""

import base64
import math
from typing import Any

from bottomk.records.batch import TypedNumber
from bottomk.records.fields.json_text import EXACT_FLOATS
from bottomk.sketch.texts import canonical_text


def json_text(value: object) -> str:
    """Bytes that are not UTF-8 have no JSON text of their own, so they go as base64."""
    text = canonical_text(value)
    try:
        return text.decode()
    except UnicodeDecodeError:
        return base64.b64encode(text).decode()


def json_value(value: Any) -> Any:
    if isinstance(value, TypedNumber):
        return json_text(value.number)
    if isinstance(value, dict):
        return {name: json_value(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(json_value, value))
    if isinstance(value, float) and (math.isnan(value) or abs(value) < EXACT_FLOATS):
        return value
    return value if isinstance(value, str | int | None) else json_text(value)
