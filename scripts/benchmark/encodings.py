"""The benchmark's events in other formats and shapes, and its keys in other kinds of batch."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from io import BytesIO
from typing import Any

import fastavro
import msgspec
import orjson

from tests.support.serialisers import avro_record, proto_class

from .keys import scatter
from .traffic import Batches, Events

Event = dict[str, Any]

_TEXT_FIELDS = ("type", "page", "user", "region", "country", "shop", "cart", "agent")
# In the order in which an event has them.
COLUMNS = ("ts", *_TEXT_FIELDS, "ms")
AVRO_SCHEMA = avro_record("Event", ts="long", **dict.fromkeys(_TEXT_FIELDS, "string"), ms="long")
PROTO_CLASS = proto_class(ts="int64", **dict.fromkeys(_TEXT_FIELDS, "string"), ms="int64")
# The ids that the two schemas get in a new registry.
AVRO_ID, PROTO_ID = 1, 2
_CONNECT_SCHEMA = {
    "type": "struct",
    "fields": [
        {"type": "string" if name in _TEXT_FIELDS else "int64", "optional": False, "field": name}
        for name in COLUMNS
    ],
    "optional": False,
    "name": "Event",
}


def _frame(schema_id: int) -> bytes:
    return b"\0" + schema_id.to_bytes(4)


@cache
def _parsed_avro_schema() -> Any:
    return fastavro.parse_schema(AVRO_SCHEMA)


def _avro(event: Event) -> bytes:
    fastavro.schemaless_writer(file := BytesIO(), _parsed_avro_schema(), event)
    return _frame(AVRO_ID) + file.getvalue()


def _iso(time_ms: int) -> str:
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat(timespec="milliseconds")


def _log_line(event: Event) -> bytes:
    time = datetime.fromtimestamp(event["ts"] // 1000, UTC)
    return (
        f"192.0.2.{int(event['region'])} - {event['user']} [{time:%d/%b/%Y:%H:%M:%S %z}] "
        f'"GET {event["page"]} HTTP/1.1" 200 {event["ms"]} "https://shop.example/{event["shop"]}" '
        f'"Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 {event["agent"]}"'
    ).encode()


# Each gives bottomk's name of the format, and a record's value.
ENCODINGS: dict[str, tuple[str, Callable[[Event], bytes]]] = {
    "Avro": ("avro", _avro),
    "Protobuf": (
        "protobuf",
        lambda event: _frame(PROTO_ID) + b"\0" + PROTO_CLASS(**event).SerializeToString(),
    ),
    "JSON Schema": ("json-schema", lambda event: _frame(3) + orjson.dumps(event)),
    "Connect": (
        "connect",
        lambda event: orjson.dumps({"schema": _CONNECT_SCHEMA, "payload": event}),
    ),
    "MessagePack": ("msgpack", msgspec.msgpack.encode),
    "CSV": ("csv", lambda event: ",".join(str(event[name]) for name in COLUMNS).encode()),
    "access log": ("access-log", _log_line),
    "an escape in the key": (
        "json",
        lambda event: json.dumps(
            event | {"user": "é" + event["user"]}, separators=(",", ":")
        ).encode(),
    ),
    "an array of two as the key": (
        "json",
        lambda event: orjson.dumps(event | {"user": [event["user"], "guest"]}),
    ),
    "ISO times": ("json", lambda event: orjson.dumps(event | {"ts": _iso(event["ts"])})),
}


@dataclass(frozen=True)
class EncodedEvents(Events):
    encoding: str = ""

    @property
    def format(self) -> str:
        return ENCODINGS[self.encoding][0]

    def records(self) -> Iterator[tuple[bytes, int]]:
        encode = ENCODINGS[self.encoding][1]
        return ((encode(orjson.loads(value)), time_ms) for value, time_ms in super().records())


# Each gives the format, the key's field, and the value of a record with these ids.
BATCHES: dict[str, tuple[str, str, Callable[[list[int]], bytes]]] = {
    "JSON array of numbers": ("json", "user", lambda ids: orjson.dumps({"user": ids})),
    "JSON array of strings": (
        "json",
        "user",
        lambda ids: orjson.dumps({"user": [f"user-{each}" for each in ids]}),
    ),
    "JSON array of objects": (
        "json",
        "user.id",
        lambda ids: orjson.dumps({"user": [{"id": each, "n": 1} for each in ids]}),
    ),
    "lines of text": ("text", "", lambda ids: "".join(f"user-{each}\n" for each in ids).encode()),
}


@dataclass(frozen=True)
class EncodedBatches(Batches):
    encoding: str = ""
    keys_per_record = 1000

    @property
    def format(self) -> str:
        return BATCHES[self.encoding][0]

    def value_of(self, ids: Any) -> bytes:
        # Ids of up to 15 digits, among which a repeat is too rare to matter.
        return BATCHES[self.encoding][2]((scatter(ids) >> 15).tolist())
