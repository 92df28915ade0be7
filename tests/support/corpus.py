"""A seeded corpus of untidy events in every format, as files and as the values of a topic.

`fixtures/corpus-v2.json` holds a digest of release 2's sketches for each case and question. It is
what `python -m tests.support.corpus` printed with that release's source on PYTHONPATH.
"""

import base64
import bz2
import csv
import gzip
import io
import json
import random
import struct
import tempfile
import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache, partial
from hashlib import blake2b
from pathlib import Path

import fastavro
import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
from google.protobuf import descriptor_pb2, timestamp_pb2

from bottomk import Sketch
from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.formats.decoders import Formats
from bottomk.records.payloads import Message
from tests.support.columns import cells, decode, field_path
from tests.support.file_commands import avro_container, zipped
from tests.support.registry import Registry
from tests.support.serialisers import (
    Serialisers,
    avro_record,
    connect_envelope,
    proto_classes,
    proto_message,
)

_EVENTS, _START, _NOW_MS = 120, datetime(2026, 1, 5, tzinfo=UTC), 1_768_000_000_000
_TEXTS = [
    *("007", "7", "-7", "+7", "7.0", "1e3", "-0", "true", "null", "NaN", "Ann", "ann", " ann "),
    *("9223372036854775808", "18446744073709551616", "-9223372036854775809", "é", "e\u0301", "😀"),
    *('say "hi"', '"', "a,b", "a;b", "a|b", "a\tb", "two\nlines", "back\\slash", "x" * 300, ""),
]
_NUMBERS = [0, 1, -1, 7, 2**31, 2**53 + 1, 2**63 - 1, -(2**63)]
_FLOATS = [0.0, -0.0, 7.0, 0.1, 2.5, -1e-7, 1e15, 1e22, 1 / 3]
_ADDRESSES = ["192.0.2.1", "::ffff:192.0.2.1", "198.51.100.7", "2001:DB8:0::1", "2001:db8::1"]

_HOURS = {"window": "1h", "time_field": "at"}
FLAT = {
    "text": {"key": "user"},
    "tidied": {"key": "user", "normalize": "trim,lower", "null_value": "null"},
    "integer": {"key": "n", "group_by": "country"},
    "float": {"key": "ratio"},
    "decimal": {"key": "price"},
    "uuid": {"key": "session", "k": 32},
    "time as key": {"key": "at"},
    "day as key": {"key": "day"},
    "pair": {"key": ("user", "n"), "group_by": "paid"},
    "hours": {"key": "user", **_HOURS},
    "local days": {"key": "n", **_HOURS, "window": "1d", "timezone": "Asia/Kolkata"},
    "condition": {"key": "session", "where": "n > 5 and country in (DK, SE) or user like 'a%'"},
    "instant": {"key": "session", "where": "at >= '2026-01-05T02:00:00Z'"},
    "address": {"key": "k", "field": "k=net(ip(address), 24)"},
    "JSON in text": {"key": "extra.id", "group_by": "extra.list[0]"},
}
NESTED = FLAT | {
    "path": {"key": "device.os", "group_by": "device.version"},
    "array": {"key": "tags"},
    "index": {"key": ("tags[0]", "items[-1].sku")},
    "through an array": {"key": "items.sku"},
    "each": {"each": "items", "key": "items.sku", "group_by": "country", "where": "items.qty > 1"},
    "whole": {"key": "k", "field": "k=whole(device)"},
}
LOGGED = {
    **{name: {"key": name} for name in ("ip", "user", "path", "referer", "agent", "bytes")},
    "hours": {"key": "ip", "group_by": ("method", "status"), **_HOURS, "time_field": "time"},
}
PLAIN = {"value": {}, "tidied": {"normalize": "trim,lower"}, "sampled": {"k": 32}}


@cache
def events():
    rng = random.Random("corpus")

    def text():
        return rng.choice(_TEXTS) if rng.random() < 0.6 else f"u{rng.randrange(60)}"

    def event():
        at = _START + timedelta(milliseconds=rng.randrange(4 * 3600) * 1000 + rng.choice([0, 250]))
        return {
            "user": None if rng.random() < 0.05 else text(),
            "n": rng.choice(_NUMBERS) if rng.random() < 0.3 else rng.randrange(-20, 50),
            "ratio": rng.choice(_FLOATS),
            "price": Decimal(rng.randrange(-500, 5000) * rng.choice([1, 10, 100])).scaleb(-2),
            "country": rng.choice(["DK", "SE", "dk", "Côte d'Ivoire"]),
            "paid": rng.random() < 0.5,
            "session": uuid.UUID(int=rng.getrandbits(128)),
            "at": at,
            "day": at.date() + timedelta(rng.randrange(-400, 400)),
            "address": rng.choice(_ADDRESSES),
            "extra": json.dumps({"id": rng.choice([text(), 7, 7.0]), "list": [rng.randrange(3)]}),
            "device": {"os": text(), "version": rng.randrange(3)},
            "tags": [text() for _ in range(rng.randrange(4))],
            "items": [{"sku": text(), "qty": rng.randrange(4)} for _ in range(rng.randrange(3))],
        }

    return [event() for _ in range(_EVENTS)]


_COLUMNS = tuple(events()[0])[:-3]


def documents():
    """The events with only JSON's types, and their times in several spellings."""
    rng = random.Random("spellings")
    for event in events():
        at = event["at"]
        spellings = [at.isoformat(), f"{at:%Y-%m-%d %H:%M:%S}", f"{at:%d/%b/%Y:%H:%M:%S} +0100"]
        spellings += [int(at.timestamp()), int(at.timestamp() * 1000), f"{at:%Y%m%d%H%M%S}"]
        texts = {name: str(event[name]) for name in ("session", "day")}
        yield event | texts | {"at": rng.choice(spellings), "price": float(event["price"])}


def json_lines():
    rng = random.Random("json")
    styles = [{}, {"ensure_ascii": False}, {"separators": (",", ":")}, {"sort_keys": True}]
    lines = [json.dumps(each, **rng.choice(styles)).encode() for each in documents()]
    odd = [b"1e2", b"1.50", b"18446744073709551617", b"NaN", b"[1,[2]]", b'"\\ud83d"', b'"\xff"']
    return [*lines, *(b'{"user":%s,"at":1767571200}' % each for each in odd), b'{"user":']


def table_rows(delimiter=",", ending="\n", quoting=csv.QUOTE_MINIMAL):
    rows = []
    for row in [_COLUMNS, *([each[name] for name in _COLUMNS] for each in documents())]:
        file = io.StringIO()
        csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerow(row)
        rows.append(file.getvalue().encode())
    return rows


def untidy_rows():
    header, *rows = table_rows()
    damaged = [b"\n", b",,\n", header, b"short,1\n", b'"open' + rows[1], b"\xff" + rows[2]]
    damaged += [rows[3][:-1] + b",,\n", rows[4][:-1] + b",more\n", b'5" disk' + rows[5]]
    return [header, *rows[:60], *damaged, *rows[60:]]


def log_lines():
    def escaped(text):
        return "".join(
            f"\\x{byte:02x}" if byte < 32 or byte > 126 else "\\" * (byte in b'"\\') + chr(byte)
            for byte in text.encode()
        )

    lines = []
    for at, each in enumerate(events()):
        user, tag = escaped(each["device"]["os"]), escaped("".join(each["tags"]))
        request = f"{'GET' if each['paid'] else 'POST'} /{tag} HTTP/1.1" if at % 17 else "-"
        line = f"{each['address']} - {['-', 'ann', 'Ann Lee'][at % 3]} "
        line += f'[{each["at"]:%d/%b/%Y:%H:%M:%S} -0700] "{request}" {200 + at % 2} {at % 9 or "-"}'
        lines.append(line + ["", f' "-" "{user}"', f' "{tag}" "{user}" 0.003'][at % 5 % 3])
    return [*map(str.encode, lines), b"not a line"]


def text_lines():
    keys = [each["user"] or str(each["n"]) for each in events()]
    return [key.encode() for key in keys]


def packed_keys():
    return [struct.pack("<3q", each["n"], at, at * 2**40) for at, each in enumerate(events())]


def _logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


_AVRO = avro_record(
    "Event",
    user=["null", "string"],
    n="long",
    ratio="double",
    price=_logical("bytes", "decimal", precision=12, scale=2),
    country="string",
    paid="boolean",
    session=_logical("string", "uuid"),
    at=_logical("long", "timestamp-millis"),
    day=_logical("int", "date"),
    address="string",
    extra="string",
    device=avro_record("Device", os="string", version="int"),
    tags={"type": "array", "items": "string"},
    items={"type": "array", "items": avro_record("Item", sku="string", qty="int")},
)


def bare_avro(folder):
    (path := folder / "event.avsc").write_text(json.dumps(_AVRO))
    schema, values = fastavro.parse_schema(_AVRO), []
    for event in events():
        fastavro.schemaless_writer(file := io.BytesIO(), schema, event)
        values.append(file.getvalue())
    return Formats("avro", schema=str(path)), values


@cache
def _event_class():
    texts = dict.fromkeys(["price", "country", "session", "day", "address", "extra"], "string")
    event = proto_message(
        "Event",
        **{"user": "string", "n": "sint64", "ratio": "double", "paid": "bool", **texts},
        at=".google.protobuf.Timestamp",
        device=".Device",
        tags="repeated string",
        items="repeated .Item",
    )
    device = proto_message("Device", os="string", version="uint32")
    item = proto_message("Item", sku="bytes", qty="fixed32")
    return proto_classes(
        'name: "event.proto" syntax: "proto3" dependency: "google/protobuf/timestamp.proto" '
        f"message_type {event} message_type {device} message_type {item}"
    )("Event")


def protobuf_fields():
    for event in events():
        (at := timestamp_pb2.Timestamp()).FromDatetime(event["at"])
        texts = {name: str(event[name]) for name in ("price", "session", "day")}
        items = [item | {"sku": item["sku"].encode()} for item in event["items"]]
        yield event | texts | {"at": {"seconds": at.seconds, "nanos": at.nanos}, "items": items}


def bare_protobuf(folder):
    files = descriptor_pb2.FileDescriptorSet()
    for file in timestamp_pb2.DESCRIPTOR, _event_class().DESCRIPTOR.file:
        files.file.add().ParseFromString(file.serialized_pb)
    (path := folder / "event.desc").write_bytes(files.SerializeToString())
    values = [_event_class()(**fields).SerializeToString() for fields in protobuf_fields()]
    return Formats("protobuf", schema=f"{path}:Event"), values


def connect_values(debezium):
    def unscaled(number):
        return base64.b64encode(int(number.scaleb(2)).to_bytes(4, signed=True)).decode()

    names = ["Timestamp", "Date", "Decimal"]
    names = [f"org.apache.kafka.connect.data.{name}" for name in names]
    if debezium:
        names = ["time.MicroTimestamp", "time.Date", "data.VariableScaleDecimal"]
        names = [f"io.debezium.{name}" for name in names]
    price = {"type": "struct"} if debezium else {"type": "bytes", "parameters": {"scale": "2"}}
    fields = [{"field": "at", "type": "int64"}, {"field": "day", "type": "int32"}]
    fields = zip([*fields, {"field": "price", **price}], names, strict=True)
    schema = {"type": "struct", "fields": [field | {"name": name} for field, name in fields]}
    for event, document in zip(events(), documents(), strict=True):
        price = unscaled(event["price"])
        typed = {
            "at": round(event["at"].timestamp() * 1000) * (1000 if debezium else 1),
            "day": event["day"].toordinal() - 719_163,
            "price": {"scale": 2, "value": price} if debezium else price,
        }
        yield connect_envelope(document | typed, schema)


def parquet(**settings):
    rows = [event | {"session": str(event["session"])} for event in events()]
    pq.write_table(pa.Table.from_pylist(rows), file := io.BytesIO(), **settings)
    return file.getvalue()


def _lines(lines, ending=b"\n"):
    return b"".join(line + ending for line in lines)


def _in_fives(values, between):
    return [between.join(values[at : at + 5]) for at in range(0, len(values), 5)]


def _recoded(rows, encoding):
    return b"".join(rows).decode().encode(encoding, "replace")


# By the file's name: the questions, what makes its bytes, and any options.
FILES = {
    "lines.jsonl": (NESTED, lambda: _lines(json_lines())),
    "lines.jsonl.gz": (NESTED, lambda: gzip.compress(_lines(json_lines(), b"\r\n"))),
    "array.json": (NESTED, lambda: json.dumps(list(documents()), indent=1).encode()),
    "objects": (NESTED, lambda: _lines(json.dumps(e, indent=2).encode() for e in documents())),
    "commas.csv": (FLAT, lambda: b"".join(table_rows())),
    "untidy.csv": (FLAT, lambda: b"Events by user\n\n" + b"".join(untidy_rows())),
    "quoted.csv.bz2": (FLAT, lambda: bz2.compress(b"".join(table_rows(";", "\r\n", 1)))),
    "tabs.tsv": (FLAT, lambda: _recoded(table_rows("\t", "\r\n"), "utf-16")),
    "bars": (FLAT, lambda: _recoded(table_rows("|"), "cp1252")),
    "spaced.csv": (FLAT, lambda: b"".join(table_rows("§", quoting=1)).replace(b"\xc2\xa7", b", ")),
    "bare.csv": (FLAT, lambda: b"".join(table_rows()[1:]), {"columns": _COLUMNS}),
    "section.csv": (FLAT, lambda: b"".join(table_rows("§")), {"delimiter": "§"}),
    "folders.zip": (
        {"folder": {"key": "user", "group_by": "part"}},
        lambda: zipped({"part=a/t.csv": b"".join(table_rows()), "part=b/t": json_lines()[0]}),
    ),
    "access.log": (LOGGED, lambda: _lines(log_lines())),
    "keys.txt": (PLAIN, lambda: _lines(text_lines(), b"\r\n"), {"format": "text"}),
    "keys.u64": (PLAIN, lambda: b"".join(packed_keys())),
    "events.avro": (NESTED, lambda: avro_container(_AVRO, events(), "deflate")),
    "events.parquet": (NESTED, partial(parquet, row_group_size=50)),
    "plain.parquet": (NESTED, partial(parquet, use_dictionary=False, coerce_timestamps="ms")),
}

_CSV = Formats("csv", columns=_COLUMNS)
# The questions, and what makes the formats and the values. It is given a folder for a schema.
TOPICS = {
    "json": (NESTED, lambda _: (Formats(), [*json_lines(), None, b""])),
    "json in fives": (NESTED, lambda _: (Formats(), _in_fives(json_lines(), b"\n"))),
    "json in gzip": (NESTED, lambda _: (Formats(), list(map(gzip.compress, json_lines())))),
    "csv": (FLAT, lambda _: (_CSV, [row[:-1] for row in untidy_rows()])),
    "csv in fives": (FLAT, lambda _: (_CSV, _in_fives(table_rows(",", "\r\n", 1), b""))),
    "tsv": (FLAT, lambda _: (Formats("csv", columns=_COLUMNS, delimiter="\t"), table_rows("\t"))),
    "access-log": (LOGGED, lambda _: (Formats("access-log"), log_lines())),
    "log in fives": (LOGGED, lambda _: (Formats("access-log"), _in_fives(log_lines(), b"\r\n"))),
    "text": (PLAIN, lambda _: (Formats("text"), [*text_lines(), b"\xff", b"a\r\nb\n"])),
    "u64": (PLAIN, lambda _: (Formats("u64"), [*packed_keys(), b"odd"])),
    "msgpack": (NESTED, lambda _: (Formats("msgpack"), map(msgspec.msgpack.encode, events()))),
    "connect": (NESTED, lambda _: (Formats("connect"), connect_values(debezium=False))),
    "debezium": (NESTED, lambda _: (Formats("connect"), connect_values(debezium=True))),
    "bare avro": (NESTED, bare_avro),
    "bare protobuf": (NESTED, bare_protobuf),
}
# What a serialiser writes, for a format that names its schema in a registry.
REGISTERED = {
    "avro": lambda serialisers: map(serialisers.avro(_AVRO), events()),
    "protobuf": lambda serialisers: map(serialisers.protobuf(_event_class()), protobuf_fields()),
    "json-schema": lambda serialisers: map(serialisers.json_schema(), documents()),
}
# For each format of record keys: the field, and the keys.
KEYS = {
    "text": ("@key", text_lines),
    "json": ("@key.device.os", json_lines),
    "long": ("@key", lambda: [each["n"].to_bytes(8, signed=True) for each in events()]),
    "int": ("@key", lambda: [(each["n"] % 99 - 9).to_bytes(4, signed=True) for each in events()]),
}


def _digest(data):
    return blake2b(data, digest_size=4).hexdigest()


def _answers(questions, batches_of):
    """For each question, the sum of its estimates and a digest of its groups and sketches."""
    plan = make_plan({"k": 256, "emit_sketch": True}, questions, default_grace=None)
    count, results = OfflineCount(plan), {name: [] for name in questions}
    for records in batches_of(plan.fields):
        if records.size:
            count.add(records, _NOW_MS)
    for result in count.results(_NOW_MS):
        results[result["counter"]].append(result)

    def summary(found):
        parts = [
            [each["group"], each["window"], each["sketch"]] for each in found if each["estimate"]
        ]
        spelled = "".join(sorted(json.dumps(part, sort_keys=True) for part in parts))
        return f"{sum(round(each['estimate']) for each in found)}:{_digest(spelled.encode())}"

    return " ".join(summary(found) for found in results.values())


def _of_file(name, folder):
    questions, content, *options = FILES[name]
    (path := folder / name).write_bytes(content())
    read = partial(read_file, str(path), FileOptions(**dict(*options)))
    return _answers(questions, lambda fields: (chunk.records for chunk in read(fields)))


def _of_topic(name, folder):
    questions, make = TOPICS[name]
    formats, values = make(folder)
    return _answers(questions, lambda fields: [decode(formats, list(values), *fields)])


def _of_registered(name, _folder):
    with Registry() as registry:
        messages = list(REGISTERED[name](Serialisers(registry.url)))
        formats = Formats(name, registry={"url": registry.url})
        return _answers(NESTED, lambda fields: [decode(formats, messages, *fields)])


def _of_keys(name, _folder):
    field, keys = KEYS[name]
    records = decode(Formats(key=name), [Message(key=key) for key in keys()], field)
    (sketch := Sketch(k=256)).update(cells(records.columns[field_path(field)]))
    return f"{round(sketch.estimate().value)}:{_digest(sketch.to_bytes())}"


# Each takes a folder to write in, and returns the answers to its questions.
CASES = {
    f"{kind} {name}": partial(answer, name)
    for kind, names, answer in [
        ("file", FILES, _of_file),
        ("topic", TOPICS, _of_topic),
        ("registry", REGISTERED, _of_registered),
        ("key", KEYS, _of_keys),
    ]
    for name in names
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print(json.dumps({name: case(Path(temporary)) for name, case in CASES.items()}, indent=0))
