"""Questions to the cluster about topics, offsets and groups."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec

from bottomk.errors import BrokerError, ConfigError, did_you_mean
from bottomk.kafka.errors import ErrorListener, Unavailable, raise_if_lasting
from bottomk.kafka.settings import ClientSettings, make_client

Answer = TypeVar("Answer")
Place = tuple[str, int]
REQUEST_TIMEOUT_S = 5
_CONNECT_TIMEOUT_S = 10
# A broker that has hung up on us for so long is taken to mean it.
_HANG_UPS_S = 3
_TIMEOUT_S = 20
_ABSENT = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.GROUP_ID_NOT_FOUND)


class Topic(NamedTuple):
    # Differs once the topic has been deleted and created again.
    id: str
    partitions: int


class Committed(NamedTuple):
    offset: int
    metadata: str | None


def retrying(request: Callable[[], Answer]) -> Answer:
    """Repeat a request while leaders are elected and metadata spreads."""
    deadline = time.monotonic() + _TIMEOUT_S
    while True:
        try:
            return request()
        except Unavailable:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


class Cluster:
    """A request raises Unavailable if it may work later, and BrokerError if not."""

    def __init__(self, settings: ClientSettings) -> None:
        self.settings, self.errors = settings, ErrorListener("debug" in settings.properties)
        self._config = settings.for_admin() | self.errors.callbacks | {"log_level": "6"}
        self._admin = make_client(AdminClient, self._config)
        # Kept for a while: destroying a client whose thread is still answering us is unsafe.
        self._retired = deque[AdminClient](maxlen=2)
        # The embedded broker has no admin API, and creates any topic that is asked for.
        self.is_embedded = self._connect().startswith("mockCluster")
        if self.is_embedded:
            self._config = settings.for_admin() | {"allow.auto.create.topics": "true"}
            self._admin = make_client(AdminClient, self._config)
        self.errors.connected = True

    def _connect(self) -> str:
        began, address = time.monotonic(), self.settings.bootstrap
        waited_s = 0.0
        while waited_s < _CONNECT_TIMEOUT_S:
            # Short tries show a refusal soon, and longer ones give a large cluster time to answer.
            timeout_s = max(0.5, min(waited_s, _CONNECT_TIMEOUT_S - waited_s))
            try:
                return self._admin.list_topics(timeout=timeout_s).cluster_id or ""
            except KafkaException:
                self._admin.poll(0.05)
            waited_s, found = time.monotonic() - began, self.errors.diagnosis
            if found and (found.is_certain or waited_s > _HANG_UPS_S):
                raise BrokerError(f"cannot connect to {address}: {found.cause}")
        cause = self.errors.latest.str() if self.errors.latest else "no answer"
        raise BrokerError(
            f"cannot reach Kafka at {address} ({cause}). Check the address, that the broker is "
            "running, and that security.protocol matches its listener."
        )

    def consumer(self, group: str) -> Consumer:
        config = self.settings.for_consumer(group) | self.errors.callbacks
        return make_client(Consumer, config)

    def _answer(
        self, future: Future[Any], action: str, *harmless: int, acl: str = "Describe"
    ) -> Any:
        try:
            return future.result()
        except KafkaException as exception:
            error = exception.args[0]
            if error.code() in harmless:
                return None
            raise_if_lasting(error, action, acl)
            if error.code() == KafkaError._TIMED_OUT:
                # After a broker's restart, a client can wait for its group coordinator for ever.
                self._admin.poll(0)
                self._retired.append(self._admin)
                self._admin = make_client(AdminClient, self._config)
            raise Unavailable(f"cannot {action}: {error.str()}") from None
        finally:
            self._admin.poll(0)

    def describe(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those of the topics that exist."""
        if self.is_embedded:
            found = (
                self._admin.list_topics(name, REQUEST_TIMEOUT_S).topics[name] for name in names
            )
            return {str(topic.topic): Topic("", len(topic.partitions)) for topic in found}
        asked = TopicCollection(list(names))
        futures = self._admin.describe_topics(asked, request_timeout=REQUEST_TIMEOUT_S)
        return {
            name: Topic(str(topic.topic_id), len(topic.partitions))
            for name, future in futures.items()
            if (topic := self._answer(future, f"describe the topic {name!r}", *_ABSENT))
        }

    def require(self, names: Iterable[str]) -> dict[str, Topic]:
        names = list(names)
        found = retrying(lambda: self.describe(names))
        for name in names:
            if name not in found:
                others = self._admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics
                hint = did_you_mean(name, others, "create it, or check the name")
                raise ConfigError(f"there is no topic {name!r}; {hint}")
        return found

    def ensure(self, name: str, partitions: int, config: Mapping[str, str]) -> Topic:
        """Create a topic unless it exists. -1 partitions is the broker's default."""
        if not retrying(lambda: self.describe([name])):
            new = NewTopic(name, partitions, -1, config=dict(config))
            future = self._admin.create_topics([new], request_timeout=_TIMEOUT_S)[name]
            self._answer(
                future, f"create the topic {name!r}", KafkaError.TOPIC_ALREADY_EXISTS, acl="Create"
            )

        def served() -> Topic:
            if (topic := self.describe([name]).get(name)) is None:
                raise Unavailable(f"the topic {name!r} was created but has not appeared")
            self.ends((name, number) for number in range(topic.partitions))
            return topic

        return retrying(served)

    def topic_setting(self, name: str, setting: str) -> str:
        resource = ConfigResource("topic", name)
        future = self._admin.describe_configs([resource], request_timeout=REQUEST_TIMEOUT_S)
        action = f"read the settings of the topic {name!r}"
        return str(self._answer(future[resource], action, acl="DescribeConfigs")[setting].value)

    def starts(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED)

    def ends(self, places: Iterable[Place], stable: bool = False) -> dict[Place, int]:
        """`stable` ends stop short of open transactions."""
        level = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(places, OffsetSpec.latest(), level)

    def _offsets(self, places: Iterable[Place], spec: Any, level: Any) -> dict[Place, int]:
        if not (asked := {TopicPartition(*place): spec for place in places}):
            return {}
        futures = self._admin.list_offsets(
            asked, isolation_level=level, request_timeout=REQUEST_TIMEOUT_S
        )
        return {
            (at.topic, at.partition): self._answer(future, f"list offsets of {at.topic!r}").offset
            for at, future in futures.items()
        }

    def commits(self, group: str, places: Iterable[Place]) -> dict[Place, Committed]:
        asked = ConsumerGroupTopicPartitions(group, [TopicPartition(*place) for place in places])
        futures = self._admin.list_consumer_group_offsets(
            [asked], request_timeout=REQUEST_TIMEOUT_S
        )
        action = f"read the offsets of the group {group!r}"
        found = self._answer(futures[group], action).topic_partitions
        for error in filter(None, (at.error for at in found)):
            raise_if_lasting(error, action, "Describe")
            raise Unavailable(f"cannot {action}: {error.str()}")
        return {
            (at.topic, at.partition): Committed(at.offset, at.metadata)
            for at in found
            if at.offset >= 0
        }

    def members(self, group: str) -> int:
        if self.is_embedded:
            return 0
        futures = self._admin.describe_consumer_groups([group], request_timeout=REQUEST_TIMEOUT_S)
        found = self._answer(futures[group], f"describe the group {group!r}", *_ABSENT)
        return len(found.members) if found else 0

    def delete_group(self, group: str) -> None:
        future = self._admin.delete_consumer_groups([group], request_timeout=_TIMEOUT_S)[group]
        self._answer(future, f"delete the group {group!r}", *_ABSENT, acl="Delete")

    def delete_topic(self, name: str) -> None:
        future = self._admin.delete_topics([name], request_timeout=_TIMEOUT_S)[name]
        self._answer(future, f"delete the topic {name!r}", *_ABSENT, acl="Delete")
