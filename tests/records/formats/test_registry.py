"""What comes of each way in which the registry, or the way to it, can be wrong."""

import json
import logging
import ssl
import subprocess
import sys
import traceback
from base64 import b64encode

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient

from bottomk.errors import BrokerError, ConfigError, RegistryUnavailable, SchemaLoss
from bottomk.records.formats.decoders import Formats
from bottomk.records.formats.registry import client
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import ListedMessages, Message
from tests.support.certificates import Authority
from tests.support.columns import decode, field_paths, read, table
from tests.support.registry import HANG, HANG_UP, Registry
from tests.support.serialisers import avro_record

SECRET = "hunter2"
LONG = {"schema": '"long"'}
FORTY_TWO = b"\0\0\0\0\x01\x54"


@pytest.fixture
def registry():
    with Registry(credentials=f"ann:{SECRET}") as running:
        running.register("numbers", LONG)
        yield running


def avro(url, **more):
    settings = {"url": url, "basic.auth.user.info": f"ann:{SECRET}", "unknown.id.wait.sec": "0"}
    return Formats("avro", "avro", settings | {n.replace("_", "."): v for n, v in more.items()})


def failure(formats, kind):
    with pytest.raises(kind) as caught:
        decode(formats, [FORTY_TWO], "@value")
    assert caught.type is kind
    shown = "".join(traceback.format_exception(caught.value, limit=0))
    assert SECRET not in shown
    assert b64encode(f"ann:{SECRET}".encode()).decode()[:12] not in shown
    return str(caught.value)


def test_a_schema_is_fetched_once(registry):
    decoder = MessageDecoder(avro(registry.url), field_paths("@value"), timestamps=False)
    for _ in range(2):
        assert table(decoder.decode(ListedMessages([FORTY_TWO] * 3))) == {"@value": ["42"] * 3}
    assert registry.requests == 1


def test_an_unknown_id_is_asked_for_once_a_batch(registry):
    decoder = MessageDecoder(avro(registry.url), field_paths("@value"), timestamps=False)
    batch = ListedMessages([FORTY_TWO, *[b"\0\0\0\0\x02\x02"] * 2])
    assert decoder.decode(batch).rejected == dict.fromkeys(
        [1, 2], "schema 2 is not in the registry"
    )
    assert registry.requests == 2
    registry.register("later", {"schema": '"int"'})
    assert table(decoder.decode(batch)) == {"@value": ["42", "1", "1"]}


class Clock:
    def __init__(self):
        self.now, self.step = 0, 0

    def __call__(self):
        self.now += self.step
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(client, "monotonic", clock := Clock())
    return clock


def patient(registry, *fields):
    formats = avro(registry.url, unknown_id_wait_sec="30")
    decoder = MessageDecoder(formats, field_paths(*fields or ["@value"]), timestamps=False)
    return lambda *messages: decoder.decode(ListedMessages(messages))


def with_id(number):
    return b"\0" + number.to_bytes(4) + b"\x02"


def test_a_registry_that_is_behind_is_waited_for_each_time(registry, clock):
    decoding = patient(registry)
    for number, schema in (2, '"int"'), (3, '{"type": "int"}'):
        for _ in range(2):
            with pytest.raises(
                RegistryUnavailable, match=f"lacks schema {number}, and is given 30"
            ):
                decoding(with_id(number))
            clock.now += 29
        registry.register("later", {"schema": schema})
        assert table(decoding(with_id(number))) == {"@value": ["1"]}


def test_unknown_ids_share_one_wait_and_are_then_rejected(registry, clock, caplog):
    decoding, batch = patient(registry), [with_id(7), with_id(8), FORTY_TWO]
    with pytest.raises(RegistryUnavailable):
        decoding(*batch)
    clock.now = 30
    assert list(decoding(*batch).rejected) == [0, 1]
    assert list(decoding(with_id(9)).rejected) == [0]
    clock.now = 1000
    assert list(decoding(*batch).rejected) == [0, 1]
    assert [line.partition("lacks ")[2].partition(";")[0] for line in caplog.messages] == [
        "schema 7 and 1 more",
        "schema 9",
    ]
    with pytest.raises(RegistryUnavailable):
        decoding(with_id(10))


def test_a_registry_in_which_nothing_was_ever_found_is_a_loss(registry, clock):
    decoding = patient(registry)
    with pytest.raises(RegistryUnavailable):
        decoding(with_id(7))
    clock.now = 30
    for _ in range(2):
        with pytest.raises(SchemaLoss, match="Check --registry, or add --accept-loss") as caught:
            decoding(with_id(7))
        assert caught.value.exit_code == 5
        with caught.value.accepted():
            assert decoding(with_id(7)).rejected == {0: "schema 7 is not in the registry"}


def test_a_known_key_neither_ends_the_wait_for_a_value_nor_makes_it_a_loss(registry, clock):
    decoding, message = patient(registry, "@key", "@value"), Message(with_id(7), FORTY_TWO)
    for clock.now in 0, 20:
        with pytest.raises(RegistryUnavailable):
            decoding(message)
    clock.now = 30
    assert list(decoding(message).rejected) == [0]


def test_an_attempt_is_short_and_the_next_goes_on_from_it(registry, clock):
    decoder = MessageDecoder(avro(registry.url), field_paths("@value"), timestamps=False)
    batch, clock.step, requests = ListedMessages(map(with_id, range(1, 11))), 1, []
    for _ in range(3):
        with pytest.raises(RegistryUnavailable):
            decoder.decode(batch)
        requests.append(registry.requests)
    assert list(decoder.decode(batch).rejected) == list(range(1, 10))
    assert [*requests, registry.requests] == [3, 6, 9, 10]


def encrypting(tags, **more):
    return {"domainRules": [{"type": "ENCRYPT", "kind": "TRANSFORM", "tags": tags, **more}]}


@pytest.mark.parametrize(
    ("field", "more", "warns"),
    [
        ("mail", {"ruleSet": encrypting(["PII"])}, True),
        ("user", {"ruleSet": encrypting(["PII"])}, False),
        ("user", {"ruleSet": encrypting(["PII"]), "metadata": {"tags": {"**.us*": ["PII"]}}}, True),
        ("mail", {}, False),
        ("mail", {"ruleSet": encrypting(["PII"], disabled=True)}, False),
        (
            "mail",
            {"ruleSet": encrypting(["PII"], params={"encrypt.dek.algorithm": "AES256_SIV"})},
            False,
        ),
    ],
)
def test_an_encrypted_field_gets_one_warning(registry, caplog, field, more, warns):
    schema = avro_record("shop.Event", mail="string", user="string")
    schema["fields"][0]["confluent:tags"] = ["PII"]
    registry.register("events", registered(schema, **more))
    decoder = MessageDecoder(avro(registry.url), field_paths(field), timestamps=False)
    for _ in range(2):
        assert decoder.decode(ListedMessages([with_id(2) + b"a\x02b"])).rejected == {}
    assert [f"encrypts the field 'shop.Event.{field}'" in line for line in caplog.messages] == [
        True
    ] * warns


def test_an_encrypted_protobuf_field(registry, caplog):
    text = """syntax = "proto3"; import "confluent/meta.proto";
    message Event { string mail = 1 [(confluent.field_meta).tags = "PII"]; }"""
    registry.register(
        "e", {"schemaType": "PROTOBUF", "schema": text, "ruleSet": encrypting(["PII"])}
    )
    formats = Formats("protobuf", registry=avro(registry.url).registry)
    assert read(formats, [b"\0\0\0\0\x02\0\x0a\x01a"], "mail") == ["a"]
    assert "encrypts the field 'Event.mail'" in caplog.text


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b'{"user": 1}', "not framed by a Schema Registry serialiser; for plain JSON use --format"),
        (b"\0\0\0", "not framed"),
        (b"\3\0" + bytes(17), "is in AWS Glue, which bottomk does not ask; use --schema"),
        (b"\0\xff\xff\xff\xff\x02", "not a valid id"),
        (Message(b"\x02", headers=[("__value_schema_id", b"\x01abc")]), "header names no schema"),
        (Message(b"\x02", headers=[("__value_schema_id", b"\x01" * 17)]), "not in the registry"),
    ],
)
def test_a_bad_frame_rejects_one_record(registry, message, cause):
    records = decode(avro(registry.url), [message, FORTY_TWO], "@value")
    assert table(records) == {"@value": ["", "42"]}
    assert cause in records.rejected[0]


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"schema": "{}", "schemaType": "JSON"}, "schema 2 is for --key-format json-schema"),
        (LONG | {"ruleSet": {"encodingRules": [{"type": "ENCRYPT_PAYLOAD"}]}}, "encrypts whole"),
        ({"schema": '"Nowhere"'}, "not an Avro schema"),
        (
            {"schema": '"a"', "references": [{"name": "a", "subject": "gone", "version": 1}]},
            "refers to 'a', which is not in the registry",
        ),
    ],
)
def test_an_unusable_schema_rejects_its_records(registry, schema, cause):
    registry.register("other", schema)
    messages = [Message(key=b"\0\0\0\0\x02\x02"), Message(key=FORTY_TWO)]
    records = decode(avro(registry.url), messages, "@key")
    assert table(records) == {"@key": ["", "42"]}
    assert cause in records.rejected[0]


@pytest.mark.parametrize(
    "fault",
    [(500, {"error_code": 50001}), (503, b"<html>"), (429, b""), (408, b""), HANG, HANG_UP],
    ids=str,
)
def test_an_outage_raises_and_the_same_batch_is_read_afterwards(registry, fault):
    formats = avro(registry.url, timeout="0.5")
    decoder = MessageDecoder(formats, field_paths("@value"), timestamps=False)
    registry.fault = fault
    with pytest.raises(RegistryUnavailable, match=f"{registry.url} .* schema 1 cannot be read"):
        decoder.decode(ListedMessages([FORTY_TWO]))
    assert registry.requests == 1
    registry.fault = None
    assert table(decoder.decode(ListedMessages([FORTY_TWO]))) == {"@value": ["42"]}


def registered(schema, *references, **more):
    listed = [{"name": each.split(":")[-1], "subject": each, "version": 1} for each in references]
    return {"schema": json.dumps(schema), "references": listed, **more}


GUID = "01010101-0101-0101-0101-010101010101"
EVENT = avro_record("Event", user="User")
IN_A_CONTEXT = {
    "the reference names it": {"/schemas/ids/1": registered(EVENT, ":.shop:User")},
    "the answer names it": {"/schemas/ids/1": registered(EVENT, "User", subject=":.shop:e")},
    "the topic's subject finds it": {
        "/schemas/ids/1?events-value": registered(EVENT, "User"),
        "/schemas/ids/1/versions?events-value": [{"subject": ":.shop:events-value", "version": 1}],
    },
    "the GUID finds it": {
        f"/schemas/guids/{GUID}": registered(EVENT, "User"),
        f"/schemas/guids/{GUID}/ids": [{"context": ".shop", "id": 1}],
    },
}


@pytest.mark.parametrize("case", IN_A_CONTEXT)
def test_a_reference_is_in_the_context_of_the_schema_that_has_it(registry, case):
    registry.register("User", registered(avro_record("User", other="int")))
    registry.register("Id", registered(avro_record("Id", other="int")))
    registry.register(":.shop:User", registered(avro_record("User", id="Id"), "Id"))
    registry.register(":.shop:Id", registered(avro_record("Id", number="int")))
    registry.answers = {path: (200, answer) for path, answer in IN_A_CONTEXT[case].items()}
    by_guid = Message(b"\x54", headers=[("__value_schema_id", b"\x01" * 17)])
    message = by_guid if "GUID" in case else FORTY_TWO
    assert read(avro(registry.url), [message], "user.id.number") == ["42"]


@pytest.fixture
def without_private_parts(monkeypatch):
    class Public:
        def __init__(self, config):
            self._inner = SchemaRegistryClient(config)

        def __getattr__(self, name):
            return getattr(self._inner if name[0] != "_" else None, name)

    monkeypatch.setattr(client, "SchemaRegistryClient", Public)


@pytest.mark.usefixtures("without_private_parts")
def test_a_context_is_found_with_the_public_methods_of_the_client_alone(registry):
    test_a_reference_is_in_the_context_of_the_schema_that_has_it(
        registry, "the topic's subject finds it"
    )
    assert "use version 2.16" in failure(avro(f"{registry.url}/apis/registry/v2"), ConfigError)


def in_headers(value, **headers):
    names = {"type": "apicurio.protobuf.type"}
    return Message(
        value, headers=[(names.get(n, f"apicurio.value.{n}"), v) for n, v in headers.items()]
    )


@pytest.mark.parametrize(
    ("api", "use_id", "message"),
    [
        ("registry/v2", None, b"\0" + (9).to_bytes(8) + b"\x54"),
        ("registry/v2", None, b"\0" + (9).to_bytes(4) + b"\x54"),
        ("registry/v2", "contentId", b"\0" + (4).to_bytes(8) + b"\x54"),
        ("registry/v3", None, b"\0" + (4).to_bytes(4) + b"\x54"),
        ("ccompat/v7", None, b"\0" + (9).to_bytes(8) + b"\x54"),
        ("registry/v3", None, in_headers(b"\x54", globalId=(9).to_bytes(8))),
        ("registry/v2", None, in_headers(b"\x54", contentId=(4).to_bytes(8))),
    ],
)
def test_apicurio_has_two_kinds_of_id(registry, api, use_id, message):
    references = [{"groupId": "a/b", "artifactId": "User", "version": "1.0", "name": "User"}]
    answers = {"groups/a/b/artifacts/User/versions/1.0": avro_record("User", id="int")}
    for path in "ids/globalIds/9", "ids/contentIds/4":
        answers |= {path: EVENT, f"{path}/references": references}
    registry.answers = {f"/apis/registry/v2/{path}": (200, each) for path, each in answers.items()}
    formats = avro(f"{registry.url}/apis/{api}", **({"use-id": use_id} if use_id else {}))
    records = decode(formats, [message, b"\0" + (77).to_bytes(8)], "user.id")
    assert table(records) == {"user.id": ["42", ""]}
    assert records.rejected == {1: "schema 77 is not in the registry"}


def test_apicurio_names_the_protobuf_message(registry):
    text = (
        b'syntax = "proto3"; message Login { string user = 1; } message Click { string user = 2; }'
    )
    registry.answers = {"/apis/registry/v2/ids/globalIds/9": (200, text)}
    formats = Formats("protobuf", registry=avro(f"{registry.url}/apis/registry/v2").registry)
    body = b"\x0a\x01a\x12\x01b"
    messages = [
        b"\0" + (9).to_bytes(8) + b"\x07\x0a\x05Click" + body,
        b"\0" + (9).to_bytes(4) + b"\x07\x0a\x05Login" + body,
        in_headers(body, globalId=(9).to_bytes(8), type=b"Click"),
        in_headers(body, globalId=(9).to_bytes(8), type=b"Login"),
    ]
    assert read(formats, messages, "user") == ["b", "a", "b", "a"]


def test_an_id_is_read_without_a_right_to_the_subject_of_the_topic(registry):
    registry.answers = {"/schemas/ids/1?events-value": (403, {"error_code": 40301})}
    assert read(avro(registry.url), [FORTY_TWO], "@value") == ["42"]


def test_a_failure_at_a_reference_names_the_id_in_the_record(registry):
    registry.answers = {
        "/schemas/ids/1": (200, registered(EVENT, "User")),
        "/subjects/User/versions/1": (500, {"error_code": 50001}),
    }
    assert "(HTTP 500), so schema 1 " in failure(avro(registry.url), RegistryUnavailable)


def test_a_stopped_registry_is_an_outage_unless_another_answers(registry):
    with Registry() as stopped:
        pass
    url = stopped.url.replace("//", f"//ann:{SECRET}@")
    assert stopped.url in failure(Formats("avro", registry={"url": url}), RegistryUnavailable)
    assert read(avro(f"{stopped.url},{registry.url}"), [FORTY_TWO], "@value") == ["42"]


def test_credentials_in_the_url_work_and_stay_out_of_the_log(registry, caplog):
    caplog.set_level(logging.DEBUG)
    formats = Formats("avro", registry={"url": registry.url.replace("//", f"//ann:{SECRET}@")})
    assert read(formats, [FORTY_TWO], "@value") == ["42"]
    assert "schemas/ids/1" in caplog.text
    assert SECRET not in caplog.text + repr(formats)


def test_wrong_credentials(registry):
    formats = avro(registry.url, basic_auth_user_info=f"ann:{SECRET}x")
    assert "refuses these credentials (HTTP 401)" in failure(formats, BrokerError)


def test_a_wrong_path(registry):
    assert "(HTTP 404); check --registry" in failure(avro(registry.url + "/api"), ConfigError)


@pytest.mark.parametrize(
    "answer", [(404, b"<html>"), (200, b"<html>"), (200, {}), (200, b""), (302, b"")], ids=str
)
def test_a_server_that_is_no_registry(registry, answer):
    registry.fault = answer
    assert "check --registry" in failure(avro(registry.url), ConfigError)


def test_tls_needs_a_trusted_certificate(tmp_path):
    authority = Authority(tmp_path, "authority")
    identity = authority.issue("registry")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity.certificate, identity.key)
    with Registry(tls=context) as registry:
        registry.register("numbers", LONG)
        assert "CERTIFICATE_VERIFY_FAILED" in failure(avro(registry.url), BrokerError)
        trusting = avro(registry.url, ssl_ca_location=str(authority.certificate))
        assert read(trusting, [FORTY_TWO], "@value") == ["42"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": ""}, "--format avro needs a Schema Registry; add --registry URL"),
        ({"url": f"ann:{SECRET}@127.0.0.1"}, "takes a URL"),
        ({"url": f"http://127.0.0.1:1/{SECRET}@127.0.0.1"}, "takes a URL"),
        ({"use-id": "globalId"}, "use-id is globalId or contentId, for Apicurio"),
        ({"timeout": "soon"}, "schema.registry.timeout must be a number"),
        ({"basic_auth_user_info": SECRET}, "basic.auth.user.info must be in the form"),
        ({"pasword": SECRET}, "pasword"),
        ({"proxy": f"ann:{SECRET}@127.0.0.1"}, "proxy is not a usable URL"),
        ({"ssl_ca_location": "no-such.pem"}, "No such file"),
    ],
)
def test_wrong_settings(registry, settings, message):
    assert message in failure(avro(**{"url": registry.url, **settings}), ConfigError)


def test_plain_formats_load_no_extra_and_a_missing_one_is_named():
    script = """
import sys
from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.paths import ROOT
for name in ("json", "text", "u64", "connect", "json-schema"):
    MessageDecoder(Formats(name), [ROOT], False)
print(*{"confluent_kafka", "fastavro", "google.protobuf"} & set(sys.modules))
sys.modules["fastavro"] = sys.modules["google.protobuf"] = None
for name in ("avro", "protobuf"):
    try:
        MessageDecoder(Formats(name), [ROOT], False)
    except ValueError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    loaded, avro_error, protobuf_error = output.splitlines()
    assert loaded == ""
    assert avro_error.endswith("pip install '.[avro]'")
    assert protobuf_error.endswith("pip install '.[protobuf]'")
