"""Where client settings come from, and which are refused."""

from pathlib import Path
from typing import Any

import click
import pytest
from confluent_kafka import Consumer, Producer

from bottomk.cli.display import logs
from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.counter import counter_options
from bottomk.errors import ConfigError
from bottomk.kafka.settings import ClientSettings, make_client


@pytest.fixture(autouse=True)
def _own_secrets(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(logs, "_secrets", set())


def settings(*arguments: object) -> ClientSettings:
    @click.command()
    @client_options
    @counter_options
    def command(**given: Any) -> ClientSettings:
        return settings_from(given)

    return command.main(list(map(str, arguments)), standalone_mode=False)


def test_a_later_source_wins(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    file, toml = tmp_path / "kcat.conf", tmp_path / "app.toml"
    file.write_text("a.a=file\nb.b=file\nc.c=file\nd.d=file\n")
    toml.write_text('[kafka]\nb.b = "toml"\n"c.c" = "toml"\nd.d = "toml"\ne.e = true\n')
    monkeypatch.setenv("BOTTOMK_KAFKA_C_C", "variable")
    monkeypatch.setenv("BOTTOMK_KAFKA_D_D", "variable")
    found = settings("-b", "kafka:1", "-F", file, "--config", toml, "-X", "d.d=flag")
    wanted = {"a.a": "file", "b.b": "toml", "c.c": "variable", "d.d": "flag", "e.e": "true"}
    assert found.properties == wanted


@pytest.mark.parametrize("service", ["BOTTOMK_KAFKA", "BOTTOMK_KAFKA_BOOTSTRAP"])
def test_the_variables_of_a_kubernetes_service_are_no_settings(service, monkeypatch):
    ports = [f"PORT_9092_TCP{end}" for end in ("", "_PROTO", "_PORT", "_ADDR")]
    for name in "SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_TCP_CLIENTS", "PORT", *ports:
        monkeypatch.setenv(f"{service}_{name}", "9092")
    monkeypatch.setenv("BOTTOMK_KAFKA_SASL_KERBEROS_SERVICE_NAME", "kafka")
    assert settings("-b", "kafka:1").properties == {"sasl.kerberos.service.name": "kafka"}


@pytest.mark.parametrize(
    ("name", "value", "ours", "expected"),
    [
        ("message.max.bytes", 20_000_000, "fetch.max.bytes", 20_000_000),
        ("message.max.bytes", 200 << 20, "queue.buffering.max.kbytes", (200 << 10) + 1),
        ("message.max.bytes", 2_000_000, "fetch.max.bytes", 16 << 20),
        ("max.partition.fetch.bytes", 50_000_000, "fetch.max.bytes", 50_000_000),
        ("receive.message.max.bytes", 5_000_512, "fetch.max.bytes", 5_000_000),
        ("queued.max.messages.kbytes", 2048, "fetch.max.bytes", 2 << 20),
        ("queued.max.messages.kbytes", 1, "fetch.max.bytes", 1_000_000),
        ("reconnect.backoff.ms", 5000, "reconnect.backoff.max.ms", 5000),
        ("max.poll.interval.ms", 10_000, "session.timeout.ms", 10_000),
        ("heartbeat.interval.ms", 20_000, "session.timeout.ms", 60_000),
    ],
)
def test_our_defaults_give_way_to_a_setting(name, value, ours, expected):
    found = settings("-b", "kafka:1", "-X", f"{name}={value}")
    # Without an address, a client checks its settings and connects to nothing.
    nowhere = {"bootstrap.servers": ""}
    make_client(Consumer, found.for_consumer("group") | nowhere).close()
    make_client(Producer, found.for_producer() | nowhere)
    assert int((found.for_consumer("group") | found.for_producer())[ours]) == expected


def test_a_file_is_read_as_kcat_reads_it(tmp_path: Path) -> None:
    file = tmp_path / "kcat.conf"
    lines = ["# Ours", "", "bootstrap.servers=kafka:1", " sasl.password=a=b#c", "kcat.quiet=true"]
    file.write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert settings("-F", file) == ClientSettings("kafka:1", {"sasl.password": "a=b#c"})
    assert settings("-F", file, "-b", "other:2").bootstrap == "other:2"


def test_the_address_is_needed() -> None:
    with pytest.raises(ConfigError, match="-b HOST:PORT"):
        settings()


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("enable.auto.commit=true", "only after their state is stored"),
        ("acks=1", "safely stored"),
        ("topic.request.required.acks=0", "safely stored"),
        ("enable.idempotence=false", "an old result after a newer one"),
        ("isolation.level=read_uncommitted", "aborted records"),
        ("partitioner=random", "one partition"),
        ("group.id=mine", "--app-id"),
        ("message.timeout.ms=1000", "given up"),
    ],
)
def test_a_setting_that_breaks_the_guarantee_is_refused(setting: str, reason: str) -> None:
    with pytest.raises(ConfigError, match=reason):
        settings("-b", "kafka:1", "-X", setting)


def test_a_setting_that_agrees_is_accepted() -> None:
    assert settings("-b", "kafka:1", "-X", "acks=all").for_producer()["acks"] == "all"


@pytest.mark.parametrize("name", ["auto.offset.reset", "topic.auto.offset.reset"])
def test_starting_at_the_end_never_lets_the_client_skip_lost_offsets(name: str) -> None:
    found = settings("-b", "kafka:1", "-X", f"{name}=latest")
    assert found.starts_at_latest
    assert "latest" not in found.for_consumer("group").values()


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        ({"ssl.truststore.password": "x"}, "ssl.truststore.password.*librdkafka's"),
        ({"linger.ms": "soon"}, "queue.buffering.max.ms"),
        ({"security.protocol": "SSL", "ssl.key.location": "absent"}, "ssl.key.password"),
        ({"stats_cb": "print"}, "stats_cb"),
    ],
)
def test_a_setting_that_the_client_refuses_is_named(properties: dict[str, str], cause: str) -> None:
    with pytest.raises(ConfigError, match=cause):
        make_client(Producer, {"log_level": "0"} | properties)


@pytest.mark.parametrize(
    "arguments",
    [
        ["-X", "hunter2"],
        ["-X", "sasl.password:hunter2=="],
        ["-X", "sasl.password hunter2=="],
        ["-b", "alice:hunter2@kafka:1"],
    ],
)
def test_a_misplaced_secret_is_not_repeated(arguments: list[str]) -> None:
    with pytest.raises(ConfigError) as raised:
        settings("-b", "kafka:1", *arguments)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "name",
    [
        "sasl.password",
        "ssl.key.pem",
        "ssl.keystore.password",
        "sasl.oauthbearer.client.secret",
        "sasl.oauthbearer.assertion.private.key.passphrase",
        "schema.registry.basic.auth.user.info",
        "schema.registry.bearer.auth.token",
    ],
)
def test_a_secret_is_kept_from_the_log(name: str) -> None:
    found = settings("-b", "kafka:1", "-X", f"{name}=hunter2", "-X", "sasl.username=alice")
    assert logs._redacted("alice hunter2") == "alice [secret]"
    assert "hunter2" not in repr(found)
