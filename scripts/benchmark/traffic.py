"""What the topics hold, and the true counts. The same description always gives the same records."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import orjson
from numpy.typing import NDArray

from .keys import scatter

# A group's value, or "", and a window's start in epoch milliseconds, or 0.
Cell = tuple[str, int]

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
GROUPS = {"region": 100, "country": 1_000, "shop": 10_000}
EVENTS_PER_CART = 5

_USERS = 1_000_000
_START_MS = (int(time.time() * 1000) // HOUR_MS - 4) * HOUR_MS
# 200 bytes, with the wanted fields neither first nor last.
_EVENT = (
    b'{"ts":%d,"type":"page_view","page":"/products/kitchen/kettles","user":"user-%07d",'
    b'"region":"%07d","country":"%07d","shop":"%07d","cart":"%07d",'
    b'"agent":"Firefox/140","ms":125}'
)


@dataclass(frozen=True)
class Events:
    """JSON events in time order, from a million users. A smaller count gives a prefix."""

    count: int
    per_second: int
    partitions: int = 4
    format = "json"
    unit = "records"

    @property
    def record_count(self) -> int:
        return self.count

    def _column(self, field: str) -> NDArray[np.int64]:
        if field == "ts":
            return _START_MS + np.arange(self.count) * 1000 // self.per_second
        if field == "cart":
            return np.arange(self.count) // EVENTS_PER_CART
        values = {"user": _USERS, **GROUPS}[field]
        return np.random.default_rng(values).integers(values, size=self.count)

    def records(self) -> Iterator[tuple[bytes, int]]:
        """Each record's value and timestamp."""
        rows = np.column_stack([self._column(field) for field in ("ts", "user", *GROUPS, "cart")])
        for start in range(0, self.count, 10_000):
            for row in zip(*rows[start : start + 10_000].T.tolist(), strict=True):
                yield _EVENT % row, row[0]

    def truth(self, group_by: str, window_ms: int) -> dict[Cell, int]:
        none = np.zeros(self.count, np.int64)
        groups = self._column(group_by) if group_by else none
        windows = (self._column("ts") - _START_MS) // window_ms if window_ms else none
        width = int(windows.max()) + 1
        pairs = np.sort((groups * width + windows) * _USERS + self._column("user"))
        firsts = pairs[np.diff(pairs, prepend=-1) != 0]
        cells, counts = np.unique(firsts // _USERS, return_counts=True)
        return {
            (
                f"{cell // width:07d}" if group_by else "",
                _START_MS + cell % width * window_ms if window_ms else 0,
            ): count
            for cell, count in zip(cells.tolist(), counts.tolist(), strict=True)
        }


@dataclass(frozen=True)
class Batches:
    """Distinct 64-bit keys, packed into records of 64 KiB. A smaller count gives a prefix."""

    count: int
    partitions: int = 4
    format = "u64"
    unit = "keys"
    keys_per_record = 8192

    @property
    def record_count(self) -> int:
        return -(-self.count // self.keys_per_record)

    def records(self) -> Iterator[tuple[bytes, int]]:
        for start in range(0, self.count, self.keys_per_record):
            ids = np.arange(start, min(start + self.keys_per_record, self.count))
            yield self.value_of(ids), _START_MS

    def value_of(self, ids: NDArray[np.int64]) -> bytes:
        return scatter(ids).tobytes()

    def truth(self, group_by: str, window_ms: int) -> dict[Cell, int]:
        return {("", 0): self.count}


@dataclass(frozen=True)
class Days:
    """Each day, each group has so many different users, a seventh of them new, in JSON arrays."""

    days: int
    daily_keys: int
    groups = 10
    partitions = 4
    format = "json"
    unit = "keys"
    records_per_cell = 8

    @property
    def count(self) -> int:
        return self.days * self.groups * self.daily_keys

    @property
    def record_count(self) -> int:
        return self.days * self.groups * self.records_per_cell

    @property
    def start_ms(self) -> int:
        return (_START_MS // DAY_MS - self.days) * DAY_MS

    def users_in_first(self, days: int) -> int:
        """Of one group. In the first month, no two groups share a user."""
        return self.daily_keys + (days - 1) * self.daily_keys // 7

    def records(self) -> Iterator[tuple[bytes, int]]:
        for day, group in np.ndindex(self.days, self.groups):
            users = np.arange(self.daily_keys) + day * self.daily_keys // 7 + group * 3_000_000
            for some in np.array_split(users, self.records_per_cell):
                event = {"region": f"{group:07d}", "user": some}
                value = orjson.dumps(event, option=orjson.OPT_SERIALIZE_NUMPY)
                yield value, self.start_ms + day * DAY_MS

    def truth(self, group_by: str, window_ms: int) -> dict[Cell, int]:
        places = np.ndindex(self.days, self.groups)
        return {(f"{g:07d}", self.start_ms + day * DAY_MS): self.daily_keys for day, g in places}


Traffic = Events | Batches | Days
