"""The times and decimals that Avro, Protobuf, Connect and Debezium store as numbers and bytes.

Stored sketches hold most times of Kafka Connect and Debezium as their numbers, and the parts of
Debezium's decimal as fields. So these keep that form as a key, and carry their meaning beside it.
"""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from bottomk.records.batch import TypedNumber, TypedTime
from bottomk_kernels.parsing.spelling import DAY, INSTANT, LOCAL_INSTANT, TIME_OF_DAY

_EPOCH_DAY, _LOCAL_EPOCH = date(1970, 1, 1), datetime(1970, 1, 1)
_EPOCH = _LOCAL_EPOCH.replace(tzinfo=UTC)
_SECONDS_A_DAY = 86_400
# Turning bytes into digits takes quadratic time.
MAX_DECIMAL_BYTES = 1024


class TimeType(NamedTuple):
    """A time that is stored as a count of days or of ticks. `kind` is the kernel's spelling."""

    kind: int
    per_second: int = 0

    def text(self, ticks: int, exact: bool = False) -> str | int:
        """Unless `exact`, it is cut to microseconds.

        A time outside the years 1 to 9999, such as the largest integer for "never", stays a number.
        """
        kind, per_second = self
        try:
            if kind == DAY:
                return (_EPOCH_DAY + timedelta(ticks)).isoformat()
            micros, nanos = divmod(ticks * 10**9 // per_second, 1000)
            moment = (_EPOCH if kind == INSTANT else _LOCAL_EPOCH) + timedelta(0, 0, micros)
        except OverflowError:
            return ticks
        if kind == TIME_OF_DAY:
            return moment.time().isoformat() if 0 <= ticks < _SECONDS_A_DAY * per_second else ticks
        if not (exact and nanos):
            return moment.isoformat()
        text = moment.isoformat(timespec="microseconds")
        return f"{text[:26]}{nanos:03}{text[26:]}"

    def typed(self, value: Any) -> Any:
        """The number as a key, with its text as a time."""
        if type(value) is not int:
            return value
        time = TypedTime(value)
        time.iso = str(self.text(value))
        return time


DATE, NANOSECONDS = TimeType(DAY), TimeType(INSTANT, 10**9)
# By the stored type and the logical type.
AVRO_TIMES = {
    "int-date": DATE,
    "int-time-millis": TimeType(TIME_OF_DAY, 10**3),
    "long-time-micros": TimeType(TIME_OF_DAY, 10**6),
    **{
        f"long-{name}-{unit}": TimeType(kind, per_second)
        for name, kind in [("timestamp", INSTANT), ("local-timestamp", LOCAL_INSTANT)]
        for unit, per_second in [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)]
    },
}
DEBEZIUM_DATE = "io.debezium.time.Date"
DEBEZIUM_DECIMAL = "io.debezium.data.VariableScaleDecimal"
# These are read with `typed`. Debezium writes a timestamp that has no zone as if it were in UTC.
CONNECT_TIMES = {
    DEBEZIUM_DATE: DATE,
    "io.debezium.time.Timestamp": TimeType(INSTANT, 10**3),
    "io.debezium.time.MicroTimestamp": TimeType(INSTANT, 10**6),
    "io.debezium.time.NanoTimestamp": NANOSECONDS,
    "org.apache.kafka.connect.data.Timestamp": TimeType(INSTANT, 10**3),
}


def decimal(unscaled: bytes, scale: int) -> Decimal:
    if len(unscaled) > MAX_DECIMAL_BYTES:
        raise ValueError(f"a decimal of over {MAX_DECIMAL_BYTES:,} bytes")
    # Arithmetic would round to the context's precision; a literal is exact.
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")


def typed_number(struct: dict[str, Any], unscaled: Any) -> dict[str, Any]:
    """Returns the struct unchanged, and so not usable as a number, if it is no such decimal."""
    scale = struct.get("scale")
    if type(scale) is not int or not isinstance(unscaled, bytes):
        return struct
    number = TypedNumber(struct)
    try:
        number.number = decimal(unscaled, scale)
    except (ArithmeticError, ValueError):
        return struct
    return number
