"""The times and decimals that Kafka Connect and Debezium store as plain numbers and structs.

Stored sketches hold such a time as its number, and the parts of such a decimal as fields. So each
keeps its stored form as a key, and only carries its meaning beside it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from bottomk.records.batch import TypedNumber, TypedTime
from bottomk.records.formats import logical_types

DATE = "io.debezium.time.Date"
VARIABLE_SCALE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
# Debezium writes a timestamp that has no zone as if it were in UTC.
TICKS_A_SECOND = {
    "io.debezium.time.Timestamp": 10**3,
    "io.debezium.time.MicroTimestamp": 10**6,
    "io.debezium.time.NanoTimestamp": 10**9,
    "org.apache.kafka.connect.data.Timestamp": 10**3,
}
TIMES: dict[str, Callable[[int], str | int]] = {
    DATE: logical_types.day,
    **{
        name: partial(logical_types.timestamp, per_second=per_second)
        for name, per_second in TICKS_A_SECOND.items()
    },
}


def typed_time(type_name: str, value: Any) -> Any:
    if type(value) is not int:
        return value
    time = TypedTime(value)
    time.iso = str(TIMES[type_name](value))
    return time


def typed_number(struct: dict[str, Any], unscaled: Any) -> dict[str, Any]:
    """Returns the struct unchanged, and so not usable as a number, if it is no such decimal."""
    scale = struct.get("scale")
    if type(scale) is not int or not isinstance(unscaled, bytes):
        return struct
    number = TypedNumber(struct)
    try:
        number.number = logical_types.decimal(unscaled, scale)
    except (ArithmeticError, ValueError):
        return struct
    return number
