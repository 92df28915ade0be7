"""One spelling for the times and decimals that formats store as plain numbers and bytes.

A time outside the years 1 to 9999, such as the largest integer for "never", stays a number.
"""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

_EPOCHS = {False: datetime(1970, 1, 1, tzinfo=UTC), True: datetime(1970, 1, 1)}
_SECONDS_A_DAY = 86_400
# Turning bytes into digits takes quadratic time.
MAX_DECIMAL_BYTES = 1024


def timestamp(ticks: int, per_second: int, local: bool = False, exact: bool = False) -> str | int:
    """Unless `exact`, it is cut to microseconds."""
    micros, nanos = divmod(ticks * 10**9 // per_second, 1000)
    try:
        moment = _EPOCHS[local] + timedelta(0, 0, micros)
    except OverflowError:
        return ticks
    if not (exact and nanos):
        return moment.isoformat()
    text = moment.isoformat(timespec="microseconds")
    return f"{text[:26]}{nanos:03}{text[26:]}"


def time_of_day(ticks: int, per_second: int) -> str | int:
    if not 0 <= ticks < _SECONDS_A_DAY * per_second:
        return ticks
    return str(timestamp(ticks, per_second, local=True)).partition("T")[2]


def day(days: int) -> str | int:
    try:
        return (date(1970, 1, 1) + timedelta(days)).isoformat()
    except OverflowError:
        return days


def decimal(unscaled: bytes, scale: int) -> Decimal:
    if len(unscaled) > MAX_DECIMAL_BYTES:
        raise ValueError(f"a decimal of over {MAX_DECIMAL_BYTES:,} bytes")
    # Arithmetic would round to the context's precision; a literal is exact.
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")
