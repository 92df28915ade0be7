"""The client for Confluent's Schema Registry and its imitators, and for Apicurio's own API.

It tells an unknown schema from an outage and from a wrong set-up, and it never sleeps: the worker
decodes the batch again. A registry may have several contexts, each with its own ids and subjects. A
subject outside the default context is written `:.CONTEXT:NAME`.
"""

import json
import logging
import re
import ssl
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from math import inf
from time import monotonic
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import OAuthTokenError, SchemaRegistryError
from confluent_kafka.schema_registry.wildcard_matcher import wildcard_match

from bottomk.errors import BottomkError, BrokerError, ConfigError, RegistryUnavailable, SchemaLoss
from bottomk.records.formats.registry import framing
from bottomk.records.formats.registry.framing import CONTENT_ID, GLOBAL_ID, GUID, ID, Frame

log = logging.getLogger(__name__)

_CREDENTIALS, _WAIT, _USE_ID = "basic.auth.user.info", "unknown.id.wait.sec", "use-id"
_DEFAULTS = {"timeout": 3.0, "max.retries": 0, _WAIT: 30.0}
_NUMBERS = re.compile(r"timeout|max\.retries|cache\.capacity|.*\.(sec|ms)")
# An attempt starts no request after this, and a wait that has run out is not repeated before this.
_ATTEMPT_S, _BETWEEN_WAITS_S = 2, 600
# The registry's own codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
_FORMATS = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json-schema"}
_CONTEXT, _APICURIO = re.compile(r":\.[^:]*:"), re.compile(r"/apis/((registry|ccompat)/v\d)[^,]*")
# What an id in front of a record is, by default, to the serialisers that are given such a URL.
_IDS_BY_API = {"registry/v2": GLOBAL_ID, "registry/v3": CONTENT_ID}
_MAX_REFERENCES, _MAX_GIVEN_UP = 500, 10_000
_CUT_OFF = (ssl.SSLEOFError, ssl.SSLSyscallError, ssl.SSLZeroReturnError, ssl.SSLWantReadError)

Prepared = TypeVar("Prepared")


class UnusableSchema(Exception):
    """No record that names this schema can ever be read. The text says why."""


class UnknownSchema(Exception):
    """The registry lacks a schema, perhaps only because it is behind its leader."""


class _Refused(Exception):
    """An HTTP error that is not an outage, with its status."""


class _ServerError(RegistryUnavailable):
    """An outage, unless the registry fails only at this one request."""


class Sources(NamedTuple):
    """A schema's text, and by name the texts that it refers to, each after those that it needs."""

    text: str
    references: Mapping[str, str] = {}
    # Where it is from: "confluent" for any registry with that API, "apicurio" or "file".
    origin: str = "confluent"
    # Takes a field's full name and the tags that the schema's text gives it.
    is_encrypted: Callable[[str, Collection[str]], bool] = lambda _name, _tags: False
    # Fetches the texts of the topic's latest schema.
    latest: Callable[[], list[str]] = list
    # Under --schema: the type of Protobuf records, and whether the user has named it.
    message: str = ""
    is_named: bool = False


# Each reference of a schema is a name, and a call that fetches what it names.
_References = Sequence[tuple[str, Callable[[], "_Fetched"]]]
_Fetched = tuple[Schema, _References]


class _UnknownIds:
    """Decides what comes of the ids that the registry lacks: a wait, a loss or rejections."""

    def __init__(self, registry: str, wait_s: float) -> None:
        self._registry, self._wait_s, self._wait_began = registry, wait_s, -inf
        self._awaited, self._given_up = set[Any](), set[Any]()
        self.has_found_one = self._accepts_loss = False

    def found(self, schema_id: object) -> None:
        if schema_id in self._awaited:
            self._awaited, self._wait_began = set(), -inf

    def settle(self, unknown: set[Any]) -> None:
        """Returns only if the records with these ids may be rejected."""
        new, now = unknown - self._given_up, monotonic()
        lacks = f"{self._registry} lacks schema {min(map(str, new or unknown))}"
        if new and now - self._wait_began > self._wait_s + _BETWEEN_WAITS_S:
            self._wait_began = now
        self._awaited = new if now - self._wait_began < self._wait_s else set()
        if self._awaited:
            raise RegistryUnavailable(f"{lacks}, and is given {self._wait_s:g} s to catch up")
        if not (self.has_found_one or self._accepts_loss):
            raise SchemaLoss(f"{lacks}, and no schema has been found there", self._accepted)
        if new:
            others = f" and {len(new) - 1:,} more" * (len(new) > 1)
            log.warning(f"{lacks}{others}; records that name an unknown schema are rejected")
            self._given_up = new | self._given_up if len(self._given_up) < _MAX_GIVEN_UP else new

    @contextmanager
    def _accepted(self) -> Iterator[None]:
        self._accepts_loss = True
        try:
            yield
        finally:
            self._accepts_loss = False


class Registry:
    def __init__(self, settings: Mapping[str, str]) -> None:
        config = _client_settings(settings)
        self._name = f"Schema Registry at {config['url']}"
        self._unknown_ids = _UnknownIds(self._name, config.pop(_WAIT))
        api = _APICURIO.search(config["url"])
        self.is_apicurio = bool(api)
        self._use_id = config.pop(_USE_ID, api and _IDS_BY_API.get(api[1]))
        if _USE_ID in settings and not (api and self._use_id in _IDS_BY_API.values()):
            raise ConfigError(f"schema.registry.{_USE_ID} is globalId or contentId, for Apicurio")
        # One for each form of a schema, since the client's cache does not tell the forms apart.
        own_api = config | {"url": _APICURIO.sub("/apis/registry/v2", config["url"])}
        self._client = cache(lambda form: _client(own_api if form == "apicurio" else config))
        self._client(None)
        # What the attempts at an unfinished batch have learnt, and what the present one has met.
        self._answers: dict[tuple[Any, ...], Any] = {}
        self._asked, self._unknown, self._deadline = set[Any](), set[Any](), inf

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Encloses the decoding of a batch. It ends well only if unknown ids may be rejected."""
        self._asked, self._unknown, self._deadline = set(), set(), inf
        yield
        answers = {
            request: self._answers.pop(request) for request in self._asked & self._answers.keys()
        }
        try:
            if self._unknown:
                self._unknown_ids.settle(self._unknown)
        except SchemaLoss:
            # The attempt that accepts the loss must not run out of time.
            self._answers |= answers
            raise

    def look_up(
        self, format_name: str, frame: Frame, part: str, prepare: Callable[[Sources], Prepared]
    ) -> Prepared:
        """Fetches a frame's schema and prepares it. Call it inside `attempt`."""
        if frame.kind in (framing.GLUE, framing.ZLIB_GLUE):
            raise UnusableSchema("is in AWS Glue, which bottomk does not ask; use --schema FILE")
        if isinstance(frame.id, int) and frame.id < 0:
            raise UnusableSchema("is not a valid id")
        fetch = partial(self._sources, format_name, frame, f"{frame.topic}-{part}")
        try:
            if format_name != "protobuf":
                return prepare(fetch(None))
            # A descriptor needs no compiler, but Karapace's lack maps, and it fails on references.
            try:
                return prepare(fetch("serialized"))
            except UnusableSchema:
                return prepare(fetch(None))
            except _ServerError:
                with suppress(UnusableSchema):
                    return prepare(fetch(None))
                raise
        except UnknownSchema:
            self._unknown.add(frame.id)
            raise
        except _Refused as refusal:
            raise self._refusal(*refusal.args) from None
        except RegistryUnavailable as outage:
            raise RegistryUnavailable(f"{outage}, so schema {frame.id} cannot be read") from None

    def _sources(self, format_name: str, frame: Frame, subject: str, form: str | None) -> Sources:
        in_front = {ID: self._use_id or ID, framing.WIDE_ID: self._use_id or GLOBAL_ID}
        kind = in_front.get(frame.kind, frame.kind)
        if kind in (GLOBAL_ID, CONTENT_ID):
            schema, references = self._artifact(f"ids/{kind}s/{frame.id}")
            latest = partial(self._artifact, _artifact_path(None, subject))
        else:
            schema, references = self._by_id(frame, subject, form)
            latest = partial(self._version, subject, "latest", form)
        self._unknown_ids.has_found_one = True
        if schema.schema_type and (actual := _FORMATS.get(schema.schema_type)) != format_name:
            raise UnusableSchema(f"is for --format {actual}" if actual else "is of an unknown type")
        if _encrypting(schema.rule_set and schema.rule_set.encoding_rules, "ENCRYPT_PAYLOAD"):
            raise UnusableSchema("has a rule that encrypts whole records")

        def latest_texts() -> list[str]:
            try:
                newest, its_references = latest()
                return [newest.schema_str or "", *_referenced(its_references, set()).values()]
            except (UnknownSchema, UnusableSchema, _Refused, ConfigError):
                return []

        texts = _referenced(references, set())
        self._unknown_ids.found(frame.id)
        origin = "confluent" if schema.schema_type else "apicurio"
        is_encrypted = partial(_is_encrypted, schema)
        return Sources(schema.schema_str or "", texts, origin, is_encrypted, latest_texts)

    def _by_id(self, frame: Frame, subject: str | None, form: str | None) -> _Fetched:
        """The subject of the record's topic tells the registry which context an id belongs to."""
        client = self._client(form)
        if frame.kind == GUID:
            schema = self._ask(client.get_schema_by_guid, str(frame.id), form)
        else:
            try:
                schema = self._ask(client.get_schema, frame.id, subject, form)
            except _Refused as refusal:
                # Schemas that are named after their records need no right to the topic's subject.
                if refusal.args != (403,):
                    raise
                schema, subject = self._ask(client.get_schema, frame.id, None, form), None
        place = self._place(frame, subject, form) if schema.references else ""
        return self._with_references(schema, place, form)

    def _place(self, frame: Frame, subject: str | None, form: str | None) -> str:
        """A subject of a schema, or its context. A registry that tells neither has no contexts."""
        untold = suppress(UnknownSchema, _Refused, LookupError, TypeError, ValueError)
        with untold:
            if frame.kind == GUID:
                places = self._ask(self._get, form, f"schemas/guids/{frame.id}/ids", deleted="true")
                return f":{json.loads(places)[0]['context']}:"
            # The client's own method drops the subject from this answer.
            query = {"subject": subject} if subject else {}
            answer = self._ask(self._get, form, f"schemas/ids/{frame.id}", **query)
            return str(json.loads(answer)["subject"])
        with untold:
            if frame.kind == ID:
                versions = self._client(form).get_schema_versions
                return str(self._ask(versions, frame.id, subject, deleted=True)[0].subject)
        return ""

    def _version(self, subject: str, version: int | str, form: str | None) -> _Fetched:
        also_deleted = version != "latest"
        found = self._ask(self._client(form).get_version, subject, version, also_deleted, form)
        return self._with_references(found.schema, subject, form)

    def _with_references(self, schema: Schema, subject: str, form: str | None) -> _Fetched:
        """A subject that names no context is in the context of the schema that refers to it."""
        if not isinstance(schema.schema_str, str):
            raise self._not_a_registry()
        context = match[0] if (match := _CONTEXT.match(subject)) and match[0] != ":.:" else ""

        def fetch(subject: str, version: int) -> _Fetched:
            qualified = subject if _CONTEXT.match(subject) else context + subject
            return self._version(qualified, version, form)

        listed: list[Any] = schema.references or []
        return schema, [(each.name, partial(fetch, each.subject, each.version)) for each in listed]

    def _artifact(self, path: str) -> _Fetched:
        """Apicurio answers with the schema itself, and does not say of which type it is."""
        text, fetches = self._ask(self._get, "apicurio", path), []
        with suppress(UnknownSchema):
            for each in json.loads(self._ask(self._get, "apicurio", f"{path}/references")):
                artifact = _artifact_path(each.get("groupId"), each["artifactId"])
                version = f"{artifact}/versions/{quote(each['version'], safe='')}"
                fetches.append((each["name"], partial(self._artifact, version)))
        return Schema(text, None), fetches

    def _get(self, form: str | None, path: str, **query: str) -> str:
        """A request for which the client has no method. It needs a private part of the client."""
        get = getattr(getattr(self._client(form), "_rest_client", None), "get", None)
        if get is None:
            raise ConfigError(
                "this version of confluent-kafka cannot call Apicurio's own API; use version "
                "2.16.2, or --schema FILE"
            )
        try:
            return json.dumps(get(path, query))
        except json.JSONDecodeError as not_json:
            return not_json.doc

    def _ask(self, call: Callable[..., Any], *arguments: Any, **more: Any) -> Any:
        self._asked.add(request := (call, *arguments, *more.items()))
        if request not in self._answers:
            if (began := monotonic()) > self._deadline:
                raise RegistryUnavailable(f"{self._name} has more to answer")
            # No error is chained or quoted: an answer may echo the request's credentials.
            try:
                self._answers[request] = call(*arguments, **more)
            except SchemaRegistryError as error:
                status = error.http_status_code
                if status >= 500 or status in (408, 429):
                    raise _ServerError(f"{self._name} is unavailable (HTTP {status})") from None
                if status != 404 or not (error.error_code in _NOT_FOUND or call == self._get):
                    raise _Refused(status) from None
                self._answers[request] = None
            except Exception as error:
                raise self._failure(error) from None
            self._deadline = min(self._deadline, began + _ATTEMPT_S)
        if self._answers[request] is None:
            raise UnknownSchema("is not in the registry")
        return self._answers[request]

    def _refusal(self, status: int) -> BottomkError:
        if status in (401, 403):
            return BrokerError(
                f"{self._name} refuses these credentials (HTTP {status}); give ones that may read "
                f"schemas with -X schema.registry.{_CREDENTIALS}=USER:PASSWORD"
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
        return error if isinstance(error, ConfigError) else self._not_a_registry()

    def _not_a_registry(self, what: str = "an unreadable answer") -> ConfigError:
        return ConfigError(f"{self._name} does not answer as one ({what}); check --registry")


def _referenced(references: _References, seen: set[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for name, fetch in references:
        if name not in seen:
            seen.add(name)
            if len(seen) > _MAX_REFERENCES:
                raise UnusableSchema(f"refers to more than {_MAX_REFERENCES:,} schemas")
            try:
                schema, inner = fetch()
            except UnknownSchema:
                raise UnknownSchema(f"refers to {name!r}, which is not in the registry") from None
            texts |= _referenced(inner, seen) | {name: schema.schema_str or ""}
    return texts


def _artifact_path(group: str | None, artifact: str) -> str:
    return f"groups/{quote(group or 'default', safe='')}/artifacts/{quote(artifact, safe='')}"


def _encrypting(rules: Any, kind: str) -> list[Any]:
    return [rule for rule in rules or () if rule.type == kind and not rule.disabled]


def _is_encrypted(schema: Any, name: str, own_tags: Collection[str]) -> bool:
    """Whether a rule encrypts a field with an algorithm that is not deterministic."""
    patterns = schema.metadata.tags.tags if schema.metadata and schema.metadata.tags else {}
    tags = set(own_tags).union(*(patterns[each] for each in patterns if wildcard_match(name, each)))
    return any(
        (not rule.tags or tags.intersection(rule.tags))
        and (rule.params and rule.params.params.get("encrypt.dek.algorithm")) != "AES256_SIV"
        for rule in _encrypting(schema.rule_set and schema.rule_set.domain_rules, "ENCRYPT")
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _client(config: dict[str, Any]) -> SchemaRegistryClient:
    try:
        return SchemaRegistryClient(config)
    except OSError as error:
        raise ConfigError(
            f"a file or the password in schema.registry.ssl.* is not usable: {error.strerror}"
        ) from None
    except (TypeError, ValueError) as error:
        problem = "proxy is not a usable URL" if "proxy" in str(error).lower() else error
        raise ConfigError(f"in the schema.registry settings: {problem}") from None


def _client_settings(given: Mapping[str, str]) -> dict[str, Any]:
    settings: dict[str, Any] = {**_DEFAULTS, **given}
    # Java's clients need this line, so properties files have it; here it is implied.
    if settings.get("basic.auth.credentials.source") in ("USER_INFO", "URL"):
        del settings["basic.auth.credentials.source"]
    for name in filter(_NUMBERS.fullmatch, given):
        if not given[name].replace(".", "", 1).isdecimal():
            raise ConfigError(f"schema.registry.{name} must be a number")
        settings[name] = float(given[name])
    addresses = [_split(url.strip()) for url in given["url"].split(",")]
    settings["url"] = ",".join(url for url, _ in addresses)
    if credentials := addresses[0][1]:
        settings.setdefault(_CREDENTIALS, credentials)
    return settings


def _split(url: str) -> tuple[str, str]:
    """Separates the URL from its user and password, which the HTTP client would log."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.path or parts.query or parts.fragment:
        raise ConfigError(
            "--registry takes a URL such as http://localhost:8081; give a user and a password "
            f"with -X schema.registry.{_CREDENTIALS}=USER:PASSWORD"
        )
    credentials, _, host = parts.netloc.rpartition("@")
    return parts._replace(netloc=host).geturl(), unquote(credentials)
