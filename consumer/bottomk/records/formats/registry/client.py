"""Fetching schemas, and telling an unknown schema from an outage and from a wrong set-up."""

import ssl
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import OAuthTokenError, SchemaRegistryError

from bottomk.errors import BottomkError, BrokerError, ConfigError, RegistryUnavailable
from bottomk.records.formats.registry.settings import CREDENTIALS, client_settings

# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
_FORMATS = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json-schema"}
_CUT_OFF = (ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError, ssl.SSLWantReadError)


class UnusableSchema(Exception):
    """No record that names this schema can be read. The text says why."""


class Sources(NamedTuple):
    """A schema's text, and by name the texts that it refers to, each after those that it needs."""

    text: str
    references: dict[str, str]


class Registry:
    def __init__(self, settings: Mapping[str, str], format_name: str) -> None:
        config = client_settings(settings)
        self._name = f"Schema Registry at {config['url']}"
        self._format = format_name
        # A compiled descriptor, in place of .proto text that only protoc could read.
        self._form = "serialized" if format_name == "protobuf" else None
        try:
            self._client = SchemaRegistryClient(config)
        except OSError as error:
            raise ConfigError(
                f"a file or the password in schema.registry.ssl.* is not usable: {error.strerror}"
            ) from None
        except (TypeError, ValueError) as error:
            problem = "proxy is not a usable URL" if "proxy" in str(error).lower() else error
            raise ConfigError(f"in the schema.registry settings: {problem}") from None

    def sources(self, schema_id: int | UUID) -> Sources:
        if isinstance(schema_id, UUID):
            request = partial(self._client.get_schema_by_guid, str(schema_id), fmt=self._form)
        elif schema_id < 0:
            raise UnusableSchema("is not a valid id")
        else:
            request = partial(self._client.get_schema, schema_id, fmt=self._form)
        schema = self._fetch(request, "is not in the registry")
        if (actual := _FORMATS.get(schema.schema_type or "AVRO")) != self._format:
            raise UnusableSchema(f"is for --format {actual}" if actual else "is of an unknown type")
        references: dict[str, str] = {}
        self._add_references(schema, references, set())
        return Sources(str(schema.schema_str), references)

    def _add_references(self, schema: Schema, texts: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            if (name := str(reference.name)) not in seen:
                seen.add(name)
                request = partial(self._version, str(reference.subject), reference.version or 0)
                inner = self._fetch(request, f"refers to {name!r}, which is not in the registry")
                self._add_references(inner, texts, seen)
                texts[name] = str(inner.schema_str)

    def _version(self, subject: str, version: int) -> Schema:
        return self._client.get_version(subject, version, deleted=True, fmt=self._form).schema

    def _fetch(self, request: Callable[[], Schema], if_unknown: str) -> Schema:
        # No error is chained or quoted: an answer may echo the request's credentials.
        try:
            schema = request()
        except SchemaRegistryError as error:
            if error.http_status_code == 404 and error.error_code in _NOT_FOUND:
                raise UnusableSchema(if_unknown) from None
            raise self._refusal(error.http_status_code) from None
        except Exception as error:
            raise self._failure(error) from None
        if not isinstance(schema.schema_str, str):
            raise self._not_a_registry("no schema in its answer")
        return schema

    def _refusal(self, status: int) -> BottomkError:
        if status >= 500 or status in (408, 429):
            return RegistryUnavailable(f"{self._name} is unavailable (HTTP {status})")
        if status in (401, 403):
            return BrokerError(
                f"{self._name} refuses these credentials (HTTP {status}); give ones that may read "
                f"schemas with -X schema.registry.{CREDENTIALS}=USER:PASSWORD"
            )
        return self._not_a_registry(f"HTTP {status}")

    def _failure(self, error: Exception) -> BottomkError:
        causes = list(_causes(error))
        for cause in causes:
            if isinstance(cause, ssl.SSLError) and not isinstance(cause, _CUT_OFF):
                return BrokerError(
                    f"no TLS connection to {self._name} ({cause.reason}); check the URL, "
                    "-X schema.registry.ssl.ca.location and any client certificate"
                )
        # By name, because the client uses httpx or httpx2, depending on its version.
        kinds = {kind.__name__ for cause in causes for kind in type(cause).__mro__}
        if kinds & {"TransportError", "HTTPStatusError"}:
            what = "it timed out" if "TimeoutException" in kinds else "the connection failed"
            return RegistryUnavailable(f"{self._name} is unavailable ({what})")
        if isinstance(error, OAuthTokenError):
            return BrokerError(
                f"no token was granted for {self._name}; check -X schema.registry.bearer.auth.*"
            )
        return self._not_a_registry("an unreadable answer")

    def _not_a_registry(self, what: str) -> ConfigError:
        return ConfigError(f"{self._name} does not answer as one ({what}); check --registry")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
