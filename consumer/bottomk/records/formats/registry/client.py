"""Fetches schemas, and tells an unknown schema from an outage and from a wrong set-up.

A registry may have several contexts, each with its own ids and subjects. A subject outside the
default context is written `:.CONTEXT:NAME`.
"""

import re
import ssl
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote
from uuid import UUID

import msgspec
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.error import OAuthTokenError, SchemaRegistryError

from bottomk.errors import BottomkError, BrokerError, ConfigError, RegistryUnavailable
from bottomk.records.formats.registry.settings import CREDENTIALS, client_settings

# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
_FORMATS = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json-schema"}
_CONTEXT = re.compile(r":\.[^:]*:")
_MAX_REFERENCES = 500
_CUT_OFF = (ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError, ssl.SSLWantReadError)


class UnusableSchema(Exception):
    """No record that names this schema can be read. The text says why."""


class Sources(NamedTuple):
    """A schema's text, and by name the texts that it refers to, each after those that it needs."""

    text: str
    references: dict[str, str]


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int | None = None


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    subject: str | None = None
    references: list[_Reference] | None = None


class _Registration(msgspec.Struct):
    """Where a schema is registered. A look-up by id gives a subject, and one by GUID a context."""

    subject: str = ""
    context: str = ""


class _Refused(Exception):
    """The registry answered with an HTTP error that is not an outage."""

    def __init__(self, status: int) -> None:
        self.status = status


Answer = TypeVar("Answer")


class Registry:
    def __init__(self, settings: Mapping[str, str], format_name: str) -> None:
        config = client_settings(settings)
        self._name = f"Schema Registry at {config['url']}"
        self._format = format_name
        # A compiled descriptor, in place of .proto text that only protoc could read.
        self._form = {"format": "serialized"} if format_name == "protobuf" else {}
        try:
            # The client's own methods drop the subject from an answer, and so the context.
            self._http = SchemaRegistryClient(config)._rest_client
        except OSError as error:
            raise ConfigError(
                f"a file or the password in schema.registry.ssl.* is not usable: {error.strerror}"
            ) from None
        except (TypeError, ValueError) as error:
            problem = "proxy is not a usable URL" if "proxy" in str(error).lower() else error
            raise ConfigError(f"in the schema.registry settings: {problem}") from None

    def sources(self, schema_id: int | UUID, subject: str) -> Sources:
        """The subject of the record's topic tells the registry which context an id belongs to."""
        if isinstance(schema_id, int) and schema_id < 0:
            raise UnusableSchema("is not a valid id")
        references: dict[str, str] = {}
        try:
            schema, context = self._schema(schema_id, subject)
            self._add_references(schema, context, references, set())
        except _Refused as refusal:
            raise self._refusal(refusal.status) from None
        except RegistryUnavailable as outage:
            raise RegistryUnavailable(f"{outage}, so schema {schema_id} cannot be read") from None
        return Sources(schema.schema, references)

    def _schema(self, schema_id: int | UUID, subject: str) -> tuple[_Schema, str]:
        """Returns the schema, and the context in which its references are looked up."""
        by_guid = isinstance(schema_id, UUID)
        path = f"schemas/{'guids' if by_guid else 'ids'}/{schema_id}"
        query = {} if by_guid else {"subject": subject}
        try:
            schema = self._get(path, query | self._form, _Schema)
        except _Refused as refusal:
            # Schemas that are named after their records need no right to the topic's subject.
            if refusal.status != 403 or by_guid:
                raise
            schema, query = self._get(path, self._form, _Schema), {}
        if (actual := _FORMATS.get(schema.schema_type or "AVRO")) != self._format:
            raise UnusableSchema(f"is for --format {actual}" if actual else "is of an unknown type")
        if schema.subject or not schema.references:
            return schema, _context_of(schema.subject or "")
        return schema, self._find_context(f"{path}/{'ids' if by_guid else 'versions'}", query)

    def _find_context(self, path: str, query: dict[str, str]) -> str:
        try:
            places = self._get(path, query | {"deleted": "true"}, list[_Registration])
        except (_Refused, UnusableSchema, ConfigError):
            return ""  # A registry that lacks this call has no contexts.
        if places and places[0].context.strip("."):
            return f":{places[0].context}:"
        return _context_of(places[0].subject) if places else ""

    def _add_references(
        self, schema: _Schema, context: str, texts: dict[str, str], seen: set[str]
    ) -> None:
        """A subject that names no context is in the context of the schema that refers to it."""
        for name, subject, version in map(msgspec.structs.astuple, schema.references or ()):
            if name in seen:
                continue
            seen.add(name)
            if len(seen) > _MAX_REFERENCES:
                raise UnusableSchema(f"refers to more than {_MAX_REFERENCES:,} schemas")
            subject = subject if _CONTEXT.match(subject) else context + subject
            path = f"subjects/{quote(subject, safe='')}/versions/{version or 0}"
            try:
                inner = self._get(path, {"deleted": "true", **self._form}, _Schema)
            except UnusableSchema:
                raise UnusableSchema(f"refers to {name!r}, which is not in the registry") from None
            self._add_references(inner, _context_of(subject), texts, seen)
            texts[name] = inner.schema

    def _get(self, path: str, query: dict[str, Any], kind: type[Answer]) -> Answer:
        # No error is chained or quoted: an answer may echo the request's credentials.
        try:
            return msgspec.convert(self._http.get(path, query), kind)
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status == 404 and error.error_code in _NOT_FOUND:
                raise UnusableSchema("is not in the registry") from None
            if status >= 500 or status in (408, 429):
                raise RegistryUnavailable(f"{self._name} is unavailable (HTTP {status})") from None
            raise _Refused(status) from None
        except Exception as error:
            raise self._failure(error) from None

    def _refusal(self, status: int) -> BottomkError:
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


def _context_of(subject: str) -> str:
    match = _CONTEXT.match(subject)
    return match[0] if match and match[0] != ":.:" else ""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
