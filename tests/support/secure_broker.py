"""A real broker with a listener for each security mode, where whatever no ACL allows is denied."""

import secrets
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from scripts.broker import HOST, QUICK_JVM, Broker, free_ports
from tests.support.certificates import Authority
from tests.support.token_endpoint import AUDIENCE, ISSUER, TokenEndpoint

MODES = ("tls", "mtls", "plain", "scram-sha-256", "scram-sha-512", "oidc")
USER = "alice"

_LOGIN = "org.apache.kafka.common.security.{} required {};"
_MECHANISMS = "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER"
_JWT_VALIDATOR = "org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallbackHandler"


def principal(mode: str) -> str:
    """Who the broker takes a client of this mode to be."""
    return "User:ANONYMOUS" if mode == "tls" else f"User:{USER}"


class SecureBroker(Broker):
    """Use as a context manager. `bootstrap` is the listener of the super user, `admin`."""

    admin: AdminClient

    def __init__(self, directory: Path) -> None:
        self.authority = Authority(directory / "certificates", "test-authority")
        self.password = secrets.token_hex(12)
        self._identity = self.authority.issue(USER)
        self._ports = dict(zip(("TLS", "MTLS", "SASL", "IAM"), free_ports(4), strict=True))
        admin_password = secrets.token_hex(12)
        server = self.authority.issue("broker")
        keystore = directory / "certificates" / "keystore.pem"
        keystore.write_text(server.key.read_text() + server.certificate.read_text())
        admin_login = _LOGIN.format(
            "plain.PlainLoginModule",
            f'username="admin" password="{admin_password}" user_admin="{admin_password}"',
        )
        user_login = _LOGIN.format("plain.PlainLoginModule", f'user_{USER}="{self.password}"')
        scram_login = _LOGIN.format("scram.ScramLoginModule", "")
        token_login = _LOGIN.format("oauthbearer.OAuthBearerLoginModule", "")
        keys = directory / "certificates" / "keys.json"
        self.tokens = TokenEndpoint(keys, USER, self.password)
        properties = {
            "listener.name.sasl.oauthbearer.sasl.jaas.config": token_login,
            "listener.name.sasl.oauthbearer.sasl.server.callback.handler.class": _JWT_VALIDATOR,
            "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.expected.issuer": ISSUER,
            "listener.name.iam.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.iam.oauthbearer.sasl.jaas.config": token_login,
            "listener.name.iam.oauthbearer.sasl.server.callback.handler.class": "IamValidator",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            # The super user logs in, for were it ANONYMOUS, every TLS client would be it too.
            "super.users": "User:admin",
            "listener.security.protocol.map": (
                "MAIN:SASL_PLAINTEXT,CONTROLLER:SASL_PLAINTEXT,"
                "TLS:SSL,MTLS:SSL,SASL:SASL_SSL,IAM:SASL_SSL"
            ),
            "sasl.enabled.mechanisms": "PLAIN",
            "sasl.mechanism.inter.broker.protocol": "PLAIN",
            "sasl.mechanism.controller.protocol": "PLAIN",
            "listener.name.main.plain.sasl.jaas.config": admin_login,
            "listener.name.controller.plain.sasl.jaas.config": admin_login,
            "listener.name.sasl.sasl.enabled.mechanisms": _MECHANISMS,
            "listener.name.sasl.plain.sasl.jaas.config": user_login,
            "listener.name.sasl.scram-sha-256.sasl.jaas.config": scram_login,
            "listener.name.sasl.scram-sha-512.sasl.jaas.config": scram_login,
            "listener.name.mtls.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": "RULE:^CN=(.*)$/$1/,DEFAULT",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore.as_posix(),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.authority.certificate.as_posix(),
        }
        jvm = [*QUICK_JVM, f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}"]
        super().__init__(directory, properties, listeners=self._ports, jvm_options=jvm)
        self.admin_config = {
            "bootstrap.servers": self.bootstrap,
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "PLAIN",
            "sasl.username": "admin",
            "sasl.password": admin_password,
        }

    def __enter__(self) -> Self:
        self.start()
        try:
            self.admin = AdminClient(self.admin_config)
            self._add_scram_credential(ScramMechanism.SCRAM_SHA_256)
            self._add_scram_credential(ScramMechanism.SCRAM_SHA_512)
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        del self.admin  # It would log its attempts to reconnect.
        self.tokens.shutdown()
        self.kill()

    def client_config(self, mode: str) -> dict[str, str]:
        """Client properties that connect in one of `MODES` or "iam", as `principal(mode)`."""
        listener = mode.upper() if mode in ("tls", "mtls", "iam") else "SASL"
        config = {
            "bootstrap.servers": f"{HOST}:{self._ports[listener]}",
            "security.protocol": "SSL",
            "ssl.ca.location": str(self.authority.certificate),
        }
        if listener == "MTLS":
            config["ssl.certificate.location"] = str(self._identity.certificate)
            config["ssl.key.location"] = str(self._identity.key)
        elif listener == "IAM":
            config["security.protocol"] = "SASL_SSL"
            config["sasl.mechanism"] = "AWS_MSK_IAM"
        elif mode == "oidc":
            config["security.protocol"] = "SASL_SSL"
            config["sasl.mechanism"] = "OAUTHBEARER"
            config["sasl.oauthbearer.method"] = "oidc"
            config["sasl.oauthbearer.token.endpoint.url"] = self.tokens.url
            config["sasl.oauthbearer.client.id"] = USER
            config["sasl.oauthbearer.client.secret"] = self.password
        elif listener == "SASL":
            config["security.protocol"] = "SASL_SSL"
            config["sasl.mechanism"] = mode.upper()
            config["sasl.username"] = USER
            config["sasl.password"] = self.password
        return config

    def create_topic(self, name: str, partitions: int = 4) -> None:
        self.admin.create_topics([NewTopic(name, partitions)])[name].result()
        _wait_until(lambda: name in self.admin.list_topics(timeout=10).topics)

    def grant(
        self,
        who: str,
        resource: str,
        name: str,
        operations: Iterable[str],
        *,
        prefixed: bool = False,
    ) -> None:
        """Return once the ACLs are in force: `grant("User:alice", "topic", "t", ["read"])`."""
        pattern = ResourcePatternType.PREFIXED if prefixed else ResourcePatternType.LITERAL
        scope = (ResourceType[resource.upper()], name, pattern, who, "*")
        allow = AclPermissionType.ALLOW
        acls = {AclBinding(*scope, AclOperation[each.upper()], allow) for each in operations}
        for created in self.admin.create_acls(list(acls)).values():
            created.result()
        in_scope = AclBindingFilter(*scope, AclOperation.ANY, allow)
        _wait_until(lambda: acls <= set(self.admin.describe_acls(in_scope).result()))

    def _add_scram_credential(self, mechanism: ScramMechanism) -> None:
        info = ScramCredentialInfo(mechanism, 4096)
        change = UserScramCredentialUpsertion(USER, info, self.password.encode())
        self.admin.alter_user_scram_credentials([change])[USER].result()

        def known() -> bool:
            users = self.admin.describe_user_scram_credentials().result()
            held = users[USER].scram_credential_infos if USER in users else []
            return any(each.mechanism == mechanism for each in held)

        _wait_until(known)


def _wait_until(applied: Callable[[], bool]) -> None:
    """The controller acknowledges a change before the broker has applied it."""
    deadline = time.monotonic() + 30
    while not applied():
        if time.monotonic() > deadline:
            raise TimeoutError("the broker did not apply an acknowledged change")
        time.sleep(0.02)
