"""Each security mode through a real broker, with just the ACLs that the docs list."""

import json
import os
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pytest

from bottomk.errors import BrokerError, ConfigError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.settings import ClientSettings
from scripts.rig import App, Kafka, Worker, bottomk, wait_for
from tests.support.certificates import Authority
from tests.support.operating import doc_table, get, served_url
from tests.support.secure_broker import MODES, USER, SecureBroker, principal
from tests.support.serving import await_ready, fetch, url_of

RECORDS = [{"user": 1}, {"user": 2}, {"user": 2}, b"{not JSON"]
RUN, DEAD_LETTER, CREATE = "run", "run, with --dead-letter", "run, to create its topics"
SEND = "send, to a topic that exists"
CHECKS, KEEP = "run, for its checks", "run, with --keep-results"


class Acl(NamedTuple):
    purpose: str
    operation: str
    resource: str
    name: str


ACLS = [Acl(*row) for row in doc_table("security.md", "ACLs")]


def acls_for(*purposes: str) -> list[Acl]:
    return [acl for acl in ACLS if acl.purpose in purposes]


@pytest.fixture(scope="module")
def as_admin(secure: SecureBroker) -> Kafka:
    return Kafka(secure.bootstrap, without(secure.admin_config, "bootstrap.servers"))


def without(config: Mapping[str, str], *names: str) -> dict[str, str]:
    return {name: value for name, value in config.items() if name not in names}


def as_variables(config: Mapping[str, str]) -> dict[str, str]:
    return {f"BOTTOMK_KAFKA_{name.upper().replace('.', '_')}": v for name, v in config.items()}


class Tenant:
    """An app with four input records, and a user who may do nothing until granted it."""

    def __init__(self, secure: SecureBroker, as_admin: Kafka, mode: str = "plain") -> None:
        self.secure, self.who, self.config = secure, principal(mode), secure.client_config(mode)
        self.app = app = App(as_admin, partitions=1)
        app.send(RECORDS)
        self.dead_letter = f"dead-{app.topic}"
        self.names = {
            "INPUT": app.topic,
            "OUTPUT": app.output,
            "DEAD-LETTER": self.dead_letter,
            "ID": app.id,
            "ID-merge": f"{app.id}-merge",
            "ID-state": app.state_topic,
        }

    def create_topics(self) -> None:
        for name in (self.app.output, self.app.state_topic):
            self.app.kafka.cluster.ensure(name, 2, {"cleanup.policy": "compact"})
        self.app.kafka.cluster.ensure(self.dead_letter, 1, {})

    def grant(self, acls: list[Acl], but: Acl | None = None) -> None:
        """`but` is cut down to Describe, which lets a command get as far as it can without it."""
        for acl in acls:
            operation = "describe" if acl == but else acl.operation.replace("Configs", "_configs")
            self.secure.grant(self.who, acl.resource, self.names[acl.name], [operation])

    def run_arguments(self) -> list[object]:
        names = ["--topic", self.app.topic, "--output", self.app.output, "--app-id", self.app.id]
        return ["run", *names, "--key", "user", "--state-partitions", 2, "--interval", "200ms"]

    def attempt(
        self, *arguments: object, config: Mapping[str, str] | None = None, stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        config = self.config if config is None else config
        return bottomk(*arguments, env=as_variables(config), stdin=stdin)

    def run(
        self, *options: object, config: Mapping[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        return self.attempt(*self.run_arguments(), "--until-end", *options, config=config)

    def assert_refused(self, done: subprocess.CompletedProcess[str], acl: Acl) -> None:
        error = done.stderr.splitlines()[-1]
        assert done.returncode == 4, done.stderr
        assert f"an ACL is missing. Allow {acl.operation} on the {acl.resource}" in error
        assert f"the {acl.resource} {self.names[acl.name]!r}" in error


@pytest.fixture
def tenant(secure: SecureBroker, as_admin: Kafka) -> Tenant:
    return Tenant(secure, as_admin)


@pytest.mark.parametrize("mode", MODES)
def test_a_worker_counts_in_each_mode(
    secure: SecureBroker, as_admin: Kafka, mode: str, tmp_path: Path
) -> None:
    tenant = Tenant(secure, as_admin, mode)
    tenant.create_topics()
    tenant.grant(acls_for(RUN))
    properties = tmp_path / "kcat.conf"
    properties.write_text("".join(f"{name}={value}\n" for name, value in tenant.config.items()))
    done = tenant.run("-F", properties, config={})
    assert done.returncode == 0, done.stderr
    assert tenant.app.estimate() == 2


def test_a_worker_creates_its_topics(tenant: Tenant) -> None:
    tenant.grant(acls_for(RUN, DEAD_LETTER, CREATE))
    done = tenant.run("--dead-letter", tenant.dead_letter)
    assert done.returncode == 0, done.stderr
    assert tenant.app.estimate() == 2
    assert [each.value() for each in tenant.app.kafka.read(tenant.dead_letter)] == RECORDS[-1:]


@pytest.mark.parametrize(
    "acl", acls_for(RUN, DEAD_LETTER, CREATE), ids=lambda acl: "-".join(acl[1:])
)
def test_a_worker_needs_each_acl(tenant: Tenant, acl: Acl) -> None:
    tenant.grant(acls_for(RUN, DEAD_LETTER, CREATE), but=acl)
    tenant.assert_refused(tenant.run("--dead-letter", tenant.dead_letter), acl)


def test_without_the_acls_for_its_checks_a_worker_says_that_it_skipped_them(tenant: Tenant) -> None:
    tenant.create_topics()
    tenant.grant(acls_for(RUN))
    done = tenant.run()
    assert (done.returncode, tenant.app.estimate()) == (0, 2)
    assert ("could not be checked" in done.stderr, "was skipped" in done.stderr) == (True, True)
    tenant.grant(acls_for(CHECKS))
    assert "could not be checked" not in tenant.run().stderr


def test_keeping_results_needs_to_read_them(tenant: Tenant) -> None:
    (acl,) = acls_for(KEEP)
    tenant.grant(acls_for(RUN, CREATE))
    options = ["--window", "1h", "--keep-results", "1d"]
    tenant.assert_refused(tenant.run(*options), acl)
    tenant.grant([acl])
    assert tenant.run(*options).returncode == 0


def test_a_topic_that_may_not_be_seen_is_not_called_missing(tenant: Tenant) -> None:
    tenant.assert_refused(tenant.run(), Acl(RUN, "Describe", "topic", "INPUT"))


@pytest.fixture
def counted(tenant: Tenant) -> Tenant:
    done = tenant.run(config=tenant.secure.admin_config)
    assert done.returncode == 0, done.stderr
    return tenant


def test_reset_needs_each_of_its_acls(counted: Tenant) -> None:
    app, acls = counted.app, acls_for("reset")
    counted.grant([acl._replace(operation="Describe") for acl in acls])
    # In the order in which it deletes, so that each attempt gets one step further.
    for acl in sorted(acls, key=lambda acl: (acl.resource, acl.name)):
        counted.assert_refused(counted.attempt("reset", "--app-id", app.id, "--yes"), acl)
        counted.grant([acl])
    done = counted.attempt("reset", "--app-id", app.id, "--yes")
    assert done.returncode == 0, done.stderr
    wait_for(lambda: not app.kafka.cluster.describe([app.state_topic]), "the topic to go")


def test_clear_needs_each_of_its_acls(counted: Tenant) -> None:
    app, acls = counted.app, acls_for("clear")
    app.kafka.cluster.delete_topic(app.state_topic)
    counted.grant([acl._replace(operation="Describe") for acl in acls])
    clear = ["clear", "--output", app.output, "--app-id", app.id, "--yes"]
    for acl in (acl for acl in acls if acl.operation != "Describe"):
        counted.assert_refused(counted.attempt(*clear), acl)
        counted.grant([acl])
    assert (counted.attempt(*clear).returncode, app.results()) == (0, [])


def test_the_other_commands_need_just_their_acls(counted: Tenant) -> None:
    app = counted.app
    commands = {
        "watch": ["--topic", app.output, "--once"],
        "query": ["union", "--app-id", app.id],
        "send": ["--topic", app.topic, "--format", "text", "-"],
    }
    for command, options in commands.items():
        (acl,) = (each for each in ACLS if each.purpose.startswith(command))
        counted.grant([acl], but=acl)
        counted.assert_refused(counted.attempt(command, *options, stdin="7\n"), acl)
        counted.grant([acl])
        done = counted.attempt(command, *options, stdin="7\n")
        assert done.returncode == 0, done.stderr


def test_the_server_is_not_ready_without_its_acl(counted: Tenant) -> None:
    (acl,) = acls_for("serve")
    counted.grant([acl], but=acl)
    variables = as_variables(counted.config)
    with Worker("serve", "--app-id", counted.app.id, "--listen", 0, env=variables) as server:
        server.await_log("an ACL is missing. Allow Read on the topic")
        assert fetch(f"{url_of(server)}/readyz").status == 503
        counted.grant([acl])
        assert fetch(f"{await_ready(url_of(server))}/v1/union").json[0]["count"] == 2


def test_the_table_has_no_row_that_is_not_tested() -> None:
    # Those of `describe` are tested beside those of `backup`.
    commands = "watch", "query", "serve", "describe", SEND, "reset", "clear"
    assert acls_for(RUN, DEAD_LETTER, CREATE, CHECKS, KEEP, *commands) == ACLS


def refusal(config: Mapping[str, str]) -> str:
    settings = ClientSettings(config["bootstrap.servers"], without(config, "bootstrap.servers"))
    with pytest.raises(BrokerError, match="cannot connect to") as raised:
        Cluster(settings)
    return str(raised.value)


@pytest.mark.parametrize(
    ("mode", "change", "cause"),
    [
        ("plain", {"sasl.password": "mistyped"}, "refused the user name or password"),
        ("scram-sha-512", {"sasl.password": "mistyped"}, "refused the user name or password"),
        ("oidc", {"sasl.oauthbearer.client.secret": "mistyped"}, "no token came from the token"),
        ("tls", {"security.protocol": "PLAINTEXT"}, "the listener expects TLS"),
        ("plain", {"security.protocol": "SSL"}, "the listener expects SASL"),
    ],
)
def test_a_wrong_setting_is_named(
    secure: SecureBroker, mode: str, change: dict[str, str], cause: str
) -> None:
    assert cause in refusal(secure.client_config(mode) | change)


def test_a_token_that_the_broker_refuses_is_named(
    secure: SecureBroker, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(secure.tokens, "audience", "another service")
    assert "the broker refused the token" in refusal(secure.client_config("oidc"))


def test_a_token_needs_a_source(secure: SecureBroker) -> None:
    with pytest.raises(ConfigError, match=r"sasl\.oauthbearer\.method=oidc.*AWS_MSK_IAM"):
        ClientSettings("kafka:1", {"sasl.mechanism": "OAUTHBEARER"})


@pytest.fixture
def aws(monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> pytest.MonkeyPatch:
    """An environment in which the only AWS credentials are those that a test sets."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return monkeypatch


def test_a_worker_logs_in_with_iam(
    secure: SecureBroker, as_admin: Kafka, aws: pytest.MonkeyPatch
) -> None:
    tenant = Tenant(secure, as_admin, "iam")
    tenant.grant(acls_for(RUN, CREATE))
    assert "add -X aws.region=REGION" in tenant.run().stderr
    aws.setenv("AWS_REGION", "us-east-1")
    assert "check the AWS credentials" in tenant.run().stderr
    aws.setenv("AWS_ACCESS_KEY_ID", USER)
    aws.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    assert "the broker refused the token" in tenant.run().stderr
    done = tenant.run("-X", "aws.region=eu-north-1")
    assert (done.returncode, tenant.app.estimate()) == (0, 2), done.stderr


@pytest.mark.usefixtures("aws")
def test_the_region_of_an_msk_address() -> None:
    address = "boot-x1.c2.kafka-serverless.eu-west-1.amazonaws.com:9098"
    config = ClientSettings(address, {"sasl.mechanism": "AWS_MSK_IAM"}).for_producer()
    assert (config["oauth_cb"].args, config["security.protocol"]) == (("eu-west-1",), "SASL_SSL")


def test_the_wrong_listener_is_named(secure: SecureBroker) -> None:
    tls, sasl = secure.client_config("tls"), secure.client_config("plain")
    assert "does not use TLS" in refusal(tls | {"bootstrap.servers": secure.bootstrap})
    assert "does not use SASL" in refusal(sasl | {"bootstrap.servers": tls["bootstrap.servers"]})
    scram = secure.admin_config | {"sasl.mechanism": "SCRAM-SHA-256"}
    assert "does not offer this SASL mechanism" in refusal(scram)


def test_a_certificate_at_fault_is_named(secure: SecureBroker, tmp_path: Path) -> None:
    other, config = Authority(tmp_path, "other"), secure.client_config("mtls")
    distrustful = config | {"ssl.ca.location": str(other.certificate)}
    assert "the broker's certificate is not trusted" in refusal(distrustful)
    anonymous = without(config, "ssl.certificate.location", "ssl.key.location")
    assert "a client certificate" in refusal(anonymous)
    identity = other.issue("alice")
    files = {"ssl.certificate.location": identity.certificate, "ssl.key.location": identity.key}
    assert "a client certificate" in refusal(config | {k: str(v) for k, v in files.items()})


def test_a_wrong_password_ends_the_command_and_is_not_shown(tenant: Tenant) -> None:
    done = tenant.run("-X", "sasl.password=mistyped-password")
    assert done.returncode == 4
    (line,) = done.stderr.splitlines()
    assert "refused the user name or password" in line
    assert "mistyped-password" not in line


def test_no_secret_leaves_a_worker(tenant: Tenant) -> None:
    tenant.grant(acls_for(RUN, DEAD_LETTER, CREATE))
    app, seed, key_password = tenant.app, 0x5EED_0123_4567_89AB_CDEF_5EED, "key-password"
    identity = tenant.secure.authority.issue("alice", key_password)
    config = tenant.config | {
        "ssl.certificate.location": str(identity.certificate),
        "ssl.key.pem": identity.key.read_text(),
        "ssl.key.password": key_password,
        "debug": "all",
    }
    options = ["--dead-letter", tenant.dead_letter, "--metrics", 0, "--log-format", "json"]
    env = as_variables(config) | {"BOTTOMK_SEED": str(seed)}
    with Worker(*tenant.run_arguments(), *options, env=env) as worker:
        url = served_url(worker)
        wait_for(lambda: "bottomk_distinct_keys{" in get(f"{url}/metrics")[1], "an estimate")
        metrics = get(f"{url}/metrics")[1]
        assert worker.stop() == 0
        log = worker.log
    assert "client" in {json.loads(line).get("event") for line in log.splitlines()}

    everything = (log + metrics).encode()
    for topic in (app.output, app.state_topic, tenant.dead_letter):
        everything += b"".join(
            (each.key() or b"") + (each.value() or b"") + repr(each.headers()).encode()
            for each in app.kafka.read(topic)
        )
    key_line = identity.key.read_text().splitlines()[2]
    for secret in (tenant.secure.password, key_password, key_line, str(seed), f"{seed:x}"):
        assert secret.encode() not in everything
    assert seed.to_bytes(12, "little") not in everything
