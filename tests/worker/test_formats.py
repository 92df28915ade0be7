"""Each format through a real broker, written by confluent-kafka's serialisers where it has one.

Schema Registry is the stand-in of tests/support/registry.py.
"""

import json
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from uuid import UUID

import numpy as np
import pytest
from confluent_kafka.serialization import IntegerSerializer, StringSerializer

from bottomk import Sketch
from scripts.rig import Record, bottomk, wait_for
from tests.support.registry import HANG_UP, Registry
from tests.support.serialisers import (
    Serialisers,
    avro_record,
    connect_envelope,
    proto_class,
    proto_classes,
    proto_message,
)

K = 256
# More than k, so that the sketches are samples, and small enough for Java's Integer.
KEYS = [0, 2**31 - 1, -(2**31), *range(-500_000, 500_000, 1001)]
SECRET = "hunter2"
AVRO_USER = avro_record("Event", user="long")


@pytest.fixture
def registry():
    with Registry() as running:
        yield running


def sketch_bytes(keys):
    sketch = Sketch(k=K)
    sketch.update(keys)
    return sketch.to_bytes()


def record(message, key=None):
    """A serialised value with a key, which is bytes or another serialised message."""
    if key is None or isinstance(key, bytes):
        return Record(message.value, key, headers=message.headers)
    return Record(message.value, key.key, headers=[*(message.headers or ()), *(key.headers or ())])


def json_records(_url):
    for key in KEYS:
        user = [key, str(key), float(key), [key]][key % 4]
        yield Record({"actor": {"id": user}}, key.to_bytes(8, signed=True))


def text_records(_url):
    return [Record(StringSerializer()(str(key)), IntegerSerializer()(key)) for key in KEYS]


def u64_records(_url):
    """One record key cannot stand for a batch, so batches overlap to give each key a record."""
    for at, key in enumerate(KEYS):
        yield Record(np.array(KEYS[at : at + 100], "<i8").tobytes(), str(key).encode())


def avro_records(url):
    """The schema evolves, and its id moves from the front of the record to a header."""
    old = avro_record("Event", actor=avro_record("Actor", id="int"))
    actor = avro_record("Actor", name=["null", "string"], id="string")
    new = avro_record("Event", land="string", actor=["null", actor])
    write_old, write_new = Serialisers(url).avro(old), Serialisers(url, in_header=True).avro(new)
    write_key = Serialisers(url, "key").avro("long")
    for key in KEYS[:500]:
        yield record(write_old({"actor": {"id": key}}), write_key(key))
    for key in KEYS[500:]:
        event = {"land": "DK", "actor": {"name": None, "id": str(key)}}
        yield record(write_new(event), write_key(key))


def protobuf_records(url):
    def event_class(actor):
        event = proto_message("Event", actor=".Actor")
        file = f'name: "event.proto" syntax: "proto3" message_type [{actor}, {event}]'
        return proto_classes(file)("Event")

    old = event_class(proto_message("Actor", id="int32"))
    new = event_class(proto_message("Actor", id="int64", name="string"))
    write_old = Serialisers(url).protobuf(old)
    write_new = Serialisers(url, in_header=True).protobuf(new)
    write_key = Serialisers(url, "key").protobuf(proto_class(id="sint64"))
    for key in KEYS[:500]:
        yield record(write_old({"actor": {"id": key}}), write_key({"id": key}))
    for key in KEYS[500:]:
        yield record(write_new({"actor": {"id": key, "name": "ann"}}), write_key({"id": key}))


def json_schema_records(url):
    write, write_key = Serialisers(url).json_schema(), Serialisers(url, "key").json_schema()
    return [record(write({"actor": {"id": key}}), write_key({"id": key})) for key in KEYS]


def connect_records(_url):
    for key in KEYS:
        yield Record(connect_envelope({"actor": {"id": key}}), connect_envelope({"id": key}))


def config_file(directory, **counters):
    path = directory / "counters.toml"
    tables = (
        f"[counters.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in options.items())
        for name, options in counters.items()
    )
    path.write_text("\n".join(tables))
    return path


@pytest.mark.parametrize(
    ("value_format", "value_field", "key_format", "key_field", "make_records"),
    [
        ("json", "actor.id", "long", "@key", json_records),
        ("text", "@value", "int", "@key", text_records),
        ("u64", "@value", "text", "@key", u64_records),
        ("avro", "actor.id", "avro", "@key", avro_records),
        ("protobuf", "actor.id", "protobuf", "@key.id", protobuf_records),
        ("json-schema", "actor.id", "json-schema", "@key.id", json_schema_records),
        ("connect", "actor.id", "connect", "@key.id", connect_records),
    ],
    ids=["json", "text", "u64", "avro", "protobuf", "json-schema", "connect"],
)
def test_the_same_keys_give_the_same_sketch(
    app, registry, tmp_path, value_format, value_field, key_format, key_field, make_records
):
    tombstone, damaged = Record(None), Record(b"\0\0\0\0\x63{{", b"\0\0\0\0\x63{{")
    extras = [tombstone] if key_format == "text" else [tombstone, damaged]
    app.send([*extras, *make_records(registry.url)])
    config = config_file(tmp_path, values={"key": value_field}, keys={"key": key_field})
    formats = ["--format", value_format, "--key-format", key_format, "--registry", registry.url]
    app.run(*formats, "-X", "schema.registry.unknown.id.wait.sec=0", "--config", config, "--k", K)
    assert app.sketch("values").to_bytes() == app.sketch("keys").to_bytes() == sketch_bytes(KEYS)
    status = app.status()
    assert (status["read"], status["skipped"]) == (len(KEYS) + len(extras), 1)
    assert status["rejected"] == len(extras) - 1


def avro_visits(url):
    user = {"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}
    at = {"type": "long", "logicalType": "timestamp-micros"}
    write = Serialisers(url).avro(avro_record("Visit", user=user, at=at))
    return lambda user, at: write({"user": user.bytes, "at": at})


def protobuf_visits(url):
    visit = proto_message("Visit", user="string", at=".google.protobuf.Timestamp")
    file = 'name: "visit.proto" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"'
    write = Serialisers(url).protobuf(proto_classes(f"{file} message_type {visit}")("Visit"))
    return lambda user, at: write({"user": str(user), "at": {"seconds": int(at.timestamp())}})


@pytest.mark.parametrize(
    ("name", "make_writer"), [("avro", avro_visits), ("protobuf", protobuf_visits)]
)
def test_logical_times_and_uuids(app, registry, name, make_writer):
    write, start = make_writer(registry.url), datetime(2024, 1, 5, 10, tzinfo=UTC)
    users = [UUID(int=number << 100 | 0xABC) for number in range(90)]
    app.send(record(write(user, start + timedelta(minutes=n))) for n, user in enumerate(users))
    # With this grace, no window closes and is retired while the test runs.
    window = ["--window", "1h", "--time-field", "at", "--grace", "30000d"]
    app.run("--format", name, "--registry", registry.url, "--key", "user", *window, "--k", K)
    assert {each["window"]["start"]: each["estimate"] for each in app.results()} == {
        "2024-01-05T10:00:00Z": 60,
        "2024-01-05T11:00:00Z": 30,
    }
    assert app.sketch().to_bytes() == sketch_bytes(map(str, users))


def test_headers_and_the_topic_are_fields(app):
    app.send(Record(b"not read", headers=[("user", b"%d" % key)]) for key in KEYS)
    app.run("--key", "@header.user", "--group-by", "@topic", "--k", K)
    assert [each["group"] for each in app.results()] == [{"@topic": app.topic}]
    assert app.sketch().to_bytes() == sketch_bytes(KEYS)


def assert_no_secret(text):
    assert SECRET not in text
    assert b64encode(f"ann:{SECRET}".encode()).decode()[:12] not in text


@pytest.mark.slow
def test_a_registry_outage_pauses_the_worker_and_rejects_nothing(app):
    with Registry(credentials=f"ann:{SECRET}") as registry:
        url = registry.url.replace("//", f"//ann:{SECRET}@")
        old = Serialisers(url).avro(AVRO_USER)
        new = Serialisers(url).avro(avro_record("Event", user="string"))
        before = [record(old({"user": key})) for key in range(100)]
        after = [record(new({"user": str(key)})) for key in range(100, 200)]
        with app.start("--format", "avro", "--registry", url, "--key", "user") as worker:
            app.send(before)
            wait_for(lambda: app.estimate() == 100, "the records from before the outage")
            registry.fault = 503, {"message": f"no service for ann:{SECRET}"}
            app.send(after)
            worker.await_log(f"paused: Schema Registry at {registry.url} is unavailable")
            registry.fault, asked = HANG_UP, registry.requests
            wait_for(lambda: registry.requests > asked, "another try")
            assert app.estimate() == 100
            registry.fault = None
            wait_for(lambda: app.estimate() == 200, "the records from the outage")
            assert worker.stop() == 0
            assert_no_secret(worker.log)
    assert (app.status()["read"], app.status()["rejected"]) == (200, 0)
    stored = [*app.kafka.read(app.state_topic), *app.kafka.read(app.output)]
    assert_no_secret(repr([message.value() for message in stored]))


def test_refused_credentials_stop_the_worker_and_lose_nothing(app):
    with Registry(credentials=f"ann:{SECRET}") as registry:
        write = Serialisers(registry.url.replace("//", f"//ann:{SECRET}@")).avro(AVRO_USER)
        app.send(record(write({"user": key})) for key in range(100))
        options = ["--format", "avro", "--registry", registry.url, "--key", "user", "-X"]
        refused = app.attempt(*options, f"schema.registry.basic.auth.user.info=ann:{SECRET}x")
        assert refused.returncode == 4
        assert "refuses these credentials (HTTP 401)" in refused.stderr
        log = app.run(*options, f"schema.registry.basic.auth.user.info=ann:{SECRET}")
    assert_no_secret(refused.stdout + refused.stderr + log)
    assert (app.estimate(), app.status()["rejected"]) == (100, 0)


def test_a_framed_topic_read_as_plain_json_names_the_option(app, registry):
    write = Serialisers(registry.url).avro(AVRO_USER)
    app.send(record(write({"user": key})) for key in range(100))
    assert "use --format avro, protobuf or json-schema" in app.attempt("--key", "user").stderr


@pytest.mark.parametrize(
    ("name", "module"), [("avro", "fastavro"), ("protobuf", "google.protobuf")]
)
def test_a_missing_extra_names_the_install_command(app, registry, tmp_path, name, module):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules[{module!r}] = None")
    arguments = app.arguments("--until-end", "--format", name, "--registry", registry.url)
    done = bottomk(*arguments, env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 2
    assert f"pip install '.[{name}]'" in done.stderr
    assert "Traceback" not in done.stderr
