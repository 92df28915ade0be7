"""Converts Avro's logical types. fastavro's own readers respell UUIDs and fail on far-off times."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
from fastavro.read import LOGICAL_READERS

from bottomk.records.formats import debezium, logical_types

# Takes the stored value, the writer's schema and the reader's.
_Conversion = Callable[[Any, Any, Any], Any]
# fastavro's table is global, so ours go under names of their own.
_OURS = ".bottomk"


def _decimal(raw: bytes, schema: Any, _: Any) -> Decimal:
    return logical_types.decimal(raw, schema.get("scale", 0))


def _debezium_time(type_name: str) -> _Conversion:
    return lambda number, *_: debezium.typed_time(type_name, number)


def _timestamp(per_second: int, local: bool) -> _Conversion:
    return lambda ticks, *_: logical_types.timestamp(ticks, per_second, local)


# A UUID in a string is not here: it stays as it was written, as it does in JSON.
_CONVERSIONS: dict[str, _Conversion] = {
    "int-date": lambda days, *_: logical_types.day(days),
    "int-time-millis": lambda ticks, *_: logical_types.time_of_day(ticks, 10**3),
    "long-time-micros": lambda ticks, *_: logical_types.time_of_day(ticks, 10**6),
    "long-timestamp-millis": _timestamp(10**3, local=False),
    "long-timestamp-micros": _timestamp(10**6, local=False),
    "long-timestamp-nanos": _timestamp(10**9, local=False),
    "long-local-timestamp-millis": _timestamp(10**3, local=True),
    "long-local-timestamp-micros": _timestamp(10**6, local=True),
    "long-local-timestamp-nanos": _timestamp(10**9, local=True),
    "bytes-decimal": _decimal,
    "fixed-decimal": _decimal,
    "fixed-uuid": lambda raw, *_: UUID(bytes=raw),
    # Widened to a double, 0.1 would be spelled 0.10000000149011612.
    "float-plain": lambda number, *_: np.float32(number),
    f"record-{debezium.VARIABLE_SCALE_DECIMAL}": lambda struct, *_: debezium.typed_number(
        struct, struct.get("value")
    ),
    **{
        f"{kind}-{name}": _debezium_time(name)
        for kind in ("int", "long")
        for name in debezium.TIMES
    },
}
LOGICAL_READERS.update({name + _OURS: convert for name, convert in _CONVERSIONS.items()})


def choose_conversion(schema: dict[str, Any], wanted: bool) -> None:
    """Marks a parsed type to be read with our conversion, or as what is stored."""
    logical = str(schema.pop("logicalType", "plain")).removesuffix(_OURS)
    # Kafka Connect's converter keeps the name of a type that Avro has no logical type for.
    for name in logical, schema.get("connect.name"), schema.get("name"):
        if wanted and f"{schema['type']}-{name}" in _CONVERSIONS:
            schema["logicalType"] = f"{name}{_OURS}"
            return


def conversion_name(schema: dict[str, Any]) -> str:
    """Returns the name by which `choose_conversion` marked a type, or the empty text."""
    return str(schema.get("logicalType", "")).removesuffix(_OURS)


def has_invalid_logical_type(schema: dict[str, Any]) -> bool:
    """The specification says to ignore such a logical type, but fastavro refuses the schema."""
    logical, is_fixed = schema.get("logicalType"), schema.get("type") == "fixed"
    if logical == "uuid":
        return is_fixed and schema.get("size") != 16
    if logical != "decimal":
        return False
    precision, scale, size = schema.get("precision"), schema.get("scale", 0), schema.get("size")
    if not isinstance(scale, int) or scale < 0:
        return True
    # The value does not depend on the precision, and stored sketches hold such decimals as numbers.
    if not precision:
        return False
    if not isinstance(precision, int) or precision < max(scale, 1):
        return True
    return is_fixed and isinstance(size, int) and precision > math.log10(2) * (8 * size - 1)
