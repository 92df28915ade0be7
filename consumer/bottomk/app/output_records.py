"""Whose a record of an output topic is, and whether it is still current.

Each record has two headers. `bottomk.app_id` names its app. `bottomk.series` is a JSON array: for a
result it holds the id of the result's series, and for a status record the ids of all that the app
now publishes. A series is a counter or an overlap, and gets a new id when its state is discarded.
Records of release 0.1 have no headers.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import Message

from bottomk.app.names import App
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.counting.results.records import Output
from bottomk.counting.state.manifest import Manifest
from bottomk.errors import ConfigError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import Denied
from bottomk.kafka.scanning import headers_of

APP_HEADER, _SERIES_HEADER = "bottomk.app_id", "bottomk.series"
_LOOK_UP_EVERY_S = 10


def published_series(plan: Plan) -> dict[tuple[str, str], list[Counter]]:
    """By its type and name, the counters that each series is made from."""
    sources = {("distinct", each.name): [each] for each in plan.counters if each.published}
    return sources | {("overlap", each.name): [each.a, each.b] for each in plan.comparisons}


class OutputHeaders:
    """Makes the headers of one app's records."""

    def __init__(self, app: App, manifest: Manifest, plan: Plan) -> None:
        ids = {
            series: "{}:{}:{}-{}".format(
                *series,
                manifest.instance,
                "-".join(str(manifest.stored(counter.name).id) for counter in counters),
            )
            for series, counters in published_series(plan).items()
        }
        listed = {series: [id] for series, id in ids.items()} | {("status", ""): [*ids.values()]}
        self._headers = {
            series: [(APP_HEADER, app.id.encode()), (_SERIES_HEADER, msgspec.json.encode(each))]
            for series, each in listed.items()
        }

    def of(self, record: Output) -> list[tuple[str, bytes]]:
        return self._headers[record["type"], record.get("counter") or record.get("overlap", "")]


class _Window(msgspec.Struct):
    end: str


class _Value(msgspec.Struct):
    v: int
    type: str
    emitted_at: str
    counter: str = ""
    overlap: str = ""
    app_id: str | None = None
    window: _Window | None = None
    final: bool = False


_DECODE_VALUE = msgspec.json.Decoder(_Value).decode
_DECODE_SERIES = msgspec.json.Decoder(tuple[str, ...]).decode


class Origin(NamedTuple):
    """What a record says about where it comes from. Times are ISO 8601, in UTC."""

    is_status: bool
    # None for a result without headers.
    app_id: str | None
    # As in "distinct:visitors". Ids begin with it.
    series_name: str
    # None for a record without headers.
    series_ids: tuple[str, ...] | None
    window_end: str | None
    is_final: bool
    emitted_at: str


def origin_of(message: Message) -> Origin | None:
    """None for a tombstone, and for a record that bottomk did not write."""
    headers: dict[str, Any] = dict(headers_of(message) or ())
    try:
        value = _DECODE_VALUE(message.value() or b"")
        ids = _DECODE_SERIES(headers[_SERIES_HEADER]) if headers.get(_SERIES_HEADER) else None
        app_id = (headers.get(APP_HEADER) or b"").decode() or value.app_id
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    name = f"{value.type}:{value.counter or value.overlap}"
    end = value.window.end if value.window else None
    return Origin(value.type == "status", app_id, name, ids, end, value.final, value.emitted_at)


class Apps:
    """The apps that write to an output topic, as their status records describe them."""

    def __init__(self, exists: Callable[[str], bool]) -> None:
        self._exists = exists
        self._looked_up_at = time.monotonic()
        self._statuses: dict[str, Origin] = {}
        self._existing: dict[str, bool] = {}
        self._ids: set[str] = set()

    def note(self, origin: Origin) -> None:
        if origin.app_id:
            self._ids.add(origin.app_id)
            if origin.is_status:
                self._statuses[origin.app_id] = origin

    def owner(self, origin: Origin) -> str | None:
        """A result without headers belongs to the topic's only app. With several, it is unknown."""
        return origin.app_id or (next(iter(self._ids)) if len(self._ids) == 1 else None)

    def publishes(self, app_id: str, series_name: str) -> bool:
        """Whether the app has a series of this name, as far as is known."""
        status = self._statuses.get(app_id)
        if status is None or status.series_ids is None:
            return True
        return any(id.rpartition(":")[0] == series_name for id in status.series_ids)

    def is_current(self, origin: Origin) -> bool:
        """False only for a record whose app was reset, or whose series the app has discarded."""
        if (app_id := self.owner(origin)) is None:
            return True
        if time.monotonic() - self._looked_up_at > _LOOK_UP_EVERY_S:
            self._existing, self._looked_up_at = {}, time.monotonic()
        if app_id not in self._existing:
            self._existing[app_id] = self._exists(app_id)
        if not self._existing[app_id]:
            return False
        status = self._statuses.get(app_id)
        if origin.is_status or status is None or status.series_ids is None:
            return True
        # A new series can publish before the first status record that lists it.
        if origin.emitted_at > status.emitted_at:
            return True
        if origin.series_ids is None:
            return self.publishes(app_id, origin.series_name)
        return set(origin.series_ids) <= set(status.series_ids)


def has_state(cluster: Cluster, app_id: str) -> bool:
    """True also when that cannot be found out."""
    try:
        return bool(cluster.find([App(app_id).state_topic]))
    except (Denied, ConfigError):
        return True
