"""Requests through librdkafka's admin client. They run in the child of `admin_process`.

Each returns a complete answer or raises: an error, a sentinel or a missing part is `Unavailable`.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec

from bottomk.errors import BrokerError
from bottomk.kafka.commits import REQUEST_TIMEOUT_S, Committed, Place, read_commits
from bottomk.kafka.errors import Unavailable, failure
from bottomk.kafka.settings import ClientSettings, make_client

# For requests that change the cluster.
CHANGE_TIMEOUT_S = 15
EARLIEST, LATEST = -2, -1
_ABSENT = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.GROUP_ID_NOT_FOUND)
_REFUSALS = (
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REQUEST,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.TOPIC_DELETION_DISABLED,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
)


class Refused(BrokerError):
    """The cluster's rules or its version do not allow a request."""


class TimedOut(Unavailable):
    """No answer came in time. The client may be stuck, so it is replaced."""


class Topic(NamedTuple):
    # Differs once the topic has been deleted and created again. Old brokers report all zeros.
    id: str
    partitions: int


class AdminRequests:
    def __init__(self, settings: ClientSettings, callbacks: Mapping[str, Any]) -> None:
        self._settings, self._callbacks = settings, callbacks
        self._config = {**settings.for_admin(), **callbacks, "log_level": "6"}
        if fetch_token := self._config.get("oauth_cb"):
            # The client would report a failure only as a timeout.
            fetch_token(None)
        self._admin = make_client(AdminClient, self._config)
        self._consumers: dict[str, Consumer] = {}
        self._topic_maker: AdminClient | None = None

    def serve_callbacks(self) -> None:
        self._admin.poll(0)
        for consumer in self._consumers.values():
            consumer.poll(0)

    def cluster_id(self, timeout_s: float) -> str | None:
        """None if no broker has answered yet."""
        try:
            return self._admin.list_topics(timeout=timeout_s).cluster_id or ""
        except KafkaException:
            self._admin.poll(0.05)
            return None

    def topic_names(self) -> list[str]:
        try:
            return list(self._admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics)
        except KafkaException as exception:
            raise failure(exception.args[0], "list the topics", "Describe") from None

    def describe(self, names: Sequence[str]) -> dict[str, Topic]:
        futures = self._admin.describe_topics(
            TopicCollection(list(names)), request_timeout=REQUEST_TIMEOUT_S
        )
        found = {}
        for name in names:
            if topic := _answer(futures[name], f"describe the topic {name!r}", *_ABSENT):
                if not topic.partitions:
                    raise Unavailable(f"the topic {name!r} has no partitions yet")
                found[name] = Topic(str(topic.topic_id), len(topic.partitions))
        return found

    def describe_embedded(self, names: Sequence[str]) -> dict[str, Topic]:
        """The embedded broker has no admin API, and creates any topic that it is asked about."""
        creating = self._config | {"allow.auto.create.topics": "true"}
        self._topic_maker = maker = self._topic_maker or make_client(AdminClient, creating)
        found = {name: maker.list_topics(name, REQUEST_TIMEOUT_S).topics[name] for name in names}
        return {name: Topic("", len(topic.partitions)) for name, topic in found.items()}

    def create_topic(
        self, name: str, partitions: int, config: Mapping[str, str], validate_only: bool = False
    ) -> None:
        new = NewTopic(name, partitions, -1, config=dict(config))
        future = self._admin.create_topics(
            [new], request_timeout=CHANGE_TIMEOUT_S, validate_only=validate_only
        )[name]
        _answer(future, f"create the topic {name!r}", KafkaError.TOPIC_ALREADY_EXISTS, acl="Create")

    def topic_setting(self, name: str, setting: str) -> str:
        resource, action = ConfigResource("topic", name), f"read the settings of the topic {name!r}"
        future = self._admin.describe_configs([resource], request_timeout=REQUEST_TIMEOUT_S)
        entry = _answer(future[resource], action, acl="DescribeConfigs").get(setting)
        if entry is None or entry.value is None:
            raise Refused(f"cannot {action}: the broker does not report {setting}")
        return str(entry.value)

    def offsets(self, places: Sequence[Place], time_ms: int, stable: bool) -> dict[Place, int]:
        """At a time, EARLIEST or LATEST. A partition with no record since the time is left out."""
        ends = {EARLIEST: OffsetSpec.earliest(), LATEST: OffsetSpec.latest()}
        spec = ends.get(time_ms) or OffsetSpec.for_timestamp(time_ms)
        futures = self._admin.list_offsets(
            {TopicPartition(*place): spec for place in places},
            isolation_level=IsolationLevel["READ_COMMITTED" if stable else "READ_UNCOMMITTED"],
            request_timeout=REQUEST_TIMEOUT_S,
        )
        offsets = {}
        for at, future in futures.items():
            action = f"list offsets of the topic {at.topic!r}"
            if (offset := _answer(future, action).offset) == -1 and time_ms >= 0:
                continue
            # When the request to a leader fails, the client reports success and offset -1001.
            if offset < 0:
                raise Unavailable(f"cannot {action}: no answer for partition {at.partition}")
            offsets[at.topic, at.partition] = offset
        return offsets

    def commits(self, group: str, places: Sequence[Place]) -> dict[Place, Committed]:
        if group not in self._consumers:
            # Commands ask about one group, so one consumer is kept.
            while self._consumers:
                self._consumers.popitem()[1].close()
            config = {**self._settings.for_consumer(group), **self._callbacks}
            self._consumers[group] = make_client(Consumer, config)
        return read_commits(self._consumers[group], group, places)

    def members(self, group: str) -> int:
        futures = self._admin.describe_consumer_groups([group], request_timeout=REQUEST_TIMEOUT_S)
        found = _answer(futures[group], f"describe the group {group!r}", *_ABSENT)
        return len(found.members) if found else 0

    def allowed(self, resource: str, name: str) -> set[str] | None:
        """What we may do to a "topic" or a "group", such as "READ". None if it is not reported."""
        asked = {"request_timeout": REQUEST_TIMEOUT_S, "include_authorized_operations": True}
        if resource == "topic":
            futures = self._admin.describe_topics(TopicCollection([name]), **asked)
        else:
            futures = self._admin.describe_consumer_groups([name], **asked)
        found = _answer(futures[name], f"describe the {resource} {name!r}", *_ABSENT)
        # Whoever gets an answer may at least Describe, so an empty list says nothing.
        return {each.name for each in (found and found.authorized_operations) or ()} or None

    def delete_group(self, group: str) -> None:
        future = self._admin.delete_consumer_groups([group], request_timeout=CHANGE_TIMEOUT_S)
        _answer(future[group], f"delete the group {group!r}", *_ABSENT, acl="Delete")

    def delete_topic(self, name: str) -> None:
        future = self._admin.delete_topics([name], request_timeout=CHANGE_TIMEOUT_S)[name]
        _answer(future, f"delete the topic {name!r}", *_ABSENT, acl="Delete")


def _answer(future: Future[Any], action: str, *harmless: int, acl: str = "Describe") -> Any:
    """The result, or None for a `harmless` error."""
    # The binding raises this when a reply has more or fewer parts than the request.
    with suppress(RuntimeError):
        try:
            return future.result()
        except KafkaException as exception:
            error = exception.args[0]
        if error.code() in harmless:
            return None
        if error.code() in _REFUSALS:
            raise Refused(f"cannot {action}: {error.str()}")
        outage = failure(error, action, acl)
        raise TimedOut(outage) if error.code() == KafkaError._TIMED_OUT else outage
    raise Unavailable(f"cannot {action}: the reply is incomplete")
