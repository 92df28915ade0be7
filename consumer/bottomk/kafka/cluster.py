"""Questions to the cluster about topics, offsets and groups, and changes to them."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from confluent_kafka import Consumer

from bottomk.errors import BrokerError, ConfigError, did_you_mean
from bottomk.kafka.admin_process import AdminProcess
from bottomk.kafka.admin_requests import EARLIEST, LATEST, AdminRequests, Refused, Topic
from bottomk.kafka.commits import Committed, Place
from bottomk.kafka.errors import Denied, ErrorListener, Unavailable
from bottomk.kafka.settings import ClientSettings, make_client

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
_CONNECT_TIMEOUT_S = 10
# After this long, a broker that keeps hanging up is no longer thought to be starting.
_HANG_UPS_S = 3
# Long enough for a broker's session to expire and new leaders to be elected.
_RETRY_FOR_S = 45
_QUIET_RETRIES_S = 3
# One broker may hear of a new topic a moment after another, above all if it was frozen.
_METADATA_SPREADS_S = 1


class Cluster:
    """A request raises Unavailable if it may work later, and BrokerError if not.

    `find`, `require` and `ensure` retry by themselves. Wrap any other request in `retrying`.
    """

    def __init__(self, settings: ClientSettings) -> None:
        self.settings, self.errors = settings, ErrorListener("debug" in settings.properties)
        self._admin = AdminProcess(settings, self.errors)
        self.is_embedded = self._connect().startswith("mockCluster")
        self.errors.connected = True
        # Topics that `find` has waited for once, so that asking again is quick.
        self._absent: set[str] = set()

    def _connect(self) -> str:
        began, address = time.monotonic(), self.settings.bootstrap
        waited_s = 0.0
        while waited_s < _CONNECT_TIMEOUT_S:
            # Short tries show a refusal soon, and longer ones give a large cluster time to answer.
            timeout_s = max(0.5, min(waited_s, _CONNECT_TIMEOUT_S - waited_s))
            try:
                if (found_id := self._admin.call(AdminRequests.cluster_id, timeout_s)) is not None:
                    return found_id
            except Unavailable as outage:
                self.errors.latest = str(outage)
            waited_s, found = time.monotonic() - began, self.errors.diagnosis
            if found and (found.is_certain or waited_s > _HANG_UPS_S):
                raise BrokerError(f"cannot connect to {address}: {found.cause}")
        raise BrokerError(
            f"cannot reach Kafka at {address} ({self.errors.latest or 'no answer'}). Check the "
            "address, that the broker is running, and that security.protocol matches its listener."
        )

    def retrying(
        self, request: Callable[[], Answer], while_waiting: Callable[[], None] | None = None
    ) -> Answer:
        """Repeat a request while it is unavailable: for 45 s, or until `while_waiting` raises."""
        began = time.monotonic()
        while True:
            try:
                return request()
            except Unavailable as outage:
                waited_s = time.monotonic() - began
                if while_waiting:
                    while_waiting()
                elif waited_s > _RETRY_FOR_S:
                    raise
                if waited_s > _QUIET_RETRIES_S:
                    self.errors.note_outage(outage)
                time.sleep(min(0.02 + waited_s / 4, 0.5))

    def consumer(self, group: str, overrides: Mapping[str, object] | None = None) -> Consumer:
        config = self.settings.for_consumer(group) | self.errors.callbacks
        return make_client(Consumer, {**config, **(overrides or {})})

    def describe(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those of the topics that one broker knows now. To conclude that one is absent, `find`."""
        request = AdminRequests.describe_embedded if self.is_embedded else AdminRequests.describe
        return self._admin.call(request, list(names))

    def topic_names(self) -> list[str]:
        return self._admin.call(AdminRequests.topic_names)

    def find(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those of the topics that exist. The others have been denied for a while."""
        missing, found, denied_at = list(names), dict[str, Topic](), None
        while True:
            asked_at = time.monotonic()
            found |= self.retrying(lambda: self.describe(missing))
            missing[:] = [name for name in missing if name not in found]
            # The time runs from the first answer, which a frozen broker gives only as it thaws.
            denied_at = denied_at or time.monotonic()
            if self._absent.issuperset(missing) or asked_at - denied_at > _METADATA_SPREADS_S:
                self._absent = self._absent.union(missing).difference(found)
                return found
            time.sleep(0.1)

    def require(self, names: Sequence[str]) -> dict[str, Topic]:
        found = self.find(names)
        for name in names:
            if name not in found:
                others = self.retrying(self.topic_names)
                hint = did_you_mean(name, others, "create it, or check the name")
                raise ConfigError(f"there is no topic {name!r}; {hint}")
        return {name: found[name] for name in names}

    def ensure(
        self,
        name: str,
        partitions: int,
        needed: Mapping[str, str],
        preferred: Mapping[str, str] | None = None,
    ) -> Topic:
        """Create a topic unless it exists, without its `preferred` settings if they are refused.

        -1 partitions is the broker's default.
        """

        def create(config: Mapping[str, str]) -> None:
            self.retrying(lambda: self._create(name, partitions, config))

        if found := self.retrying(lambda: self.describe([name])):
            return found[name]
        try:
            create({**(preferred or {}), **needed})
        except Refused as refusal:
            if not preferred:
                raise
            create(needed)
            given_up = ", ".join(f"{setting}={value}" for setting, value in preferred.items())
            log.warning("%s. It goes without %s.", str(refusal).rstrip("."), given_up)
        return self.retrying(lambda: self._served(name))

    def _create(self, name: str, partitions: int, config: Mapping[str, str]) -> None:
        self._admin.call(AdminRequests.create_topic, name, partitions, config)

    def _served(self, name: str) -> Topic:
        if (topic := self.describe([name]).get(name)) is None:
            raise Unavailable(f"the topic {name!r} was created but has not appeared")
        self.ends((name, number) for number in range(topic.partitions))
        return topic

    def topic_setting(self, name: str, setting: str) -> str | None:
        """None if the cluster will not say."""
        with suppress(Denied, Refused):
            if not self.is_embedded:
                return self._admin.call(AdminRequests.topic_setting, name, setting)
        return None

    def starts(self, places: Iterable[Place]) -> dict[Place, int]:
        return self._offsets(list(places), EARLIEST, stable=False)

    def ends(self, places: Iterable[Place], stable: bool = False) -> dict[Place, int]:
        """`stable` ends stop short of open transactions."""
        return self._offsets(list(places), LATEST, stable)

    def first_since(self, places: Iterable[Place], time_ms: int) -> dict[Place, int]:
        """The offset of the first record with this timestamp or a later one, where there is one."""
        return self._offsets(list(places), max(time_ms, 0), stable=False)

    def _offsets(self, places: list[Place], time_ms: int, stable: bool) -> dict[Place, int]:
        return self._admin.call(AdminRequests.offsets, places, time_ms, stable) if places else {}

    def commits(self, group: str, places: Iterable[Place]) -> dict[Place, Committed]:
        return self._admin.call(AdminRequests.commits, group, list(places))

    def members(self, group: str) -> int:
        return 0 if self.is_embedded else self._admin.call(AdminRequests.members, group)

    def delete_group(self, group: str) -> None:
        self._admin.call(AdminRequests.delete_group, group)

    def delete_topic(self, name: str) -> None:
        self._admin.call(AdminRequests.delete_topic, name)


def topic_places(topics: Mapping[str, Topic]) -> list[Place]:
    return [(name, number) for name, topic in topics.items() for number in range(topic.partitions)]
