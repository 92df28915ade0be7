"""A cluster on which no topic is created, for finding out what a command would do."""

from collections.abc import Mapping
from typing import NamedTuple

from bottomk.kafka.admin_requests import AdminRequests, Topic
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.settings import ClientSettings


class NewTopic(NamedTuple):
    # -1 is the broker's default.
    partitions: int
    config: Mapping[str, str]


class DryRunCluster(Cluster):
    """`ensure` has the broker validate a new topic, with its ACLs and policies, and notes it."""

    def __init__(self, settings: ClientSettings) -> None:
        super().__init__(settings)
        self.new_topics: dict[str, NewTopic] = {}

    def _create(self, name: str, partitions: int, config: Mapping[str, str]) -> None:
        self._admin.call(AdminRequests.create_topic, name, partitions, config, True)
        self.new_topics[name] = NewTopic(partitions, config)

    def _served(self, name: str) -> Topic:
        return Topic("", self.new_topics[name].partitions)

    def topic_setting(self, name: str, setting: str) -> str | None:
        if new := self.new_topics.get(name):
            return new.config.get(setting)
        return super().topic_setting(name, setting)

    def allows(self, operation: str, resource: str, name: str) -> bool | None:
        """Whether the ACLs allow an operation on a "topic" or a "group". None if not reported."""
        allowed = self.retrying(lambda: self._admin.call(AdminRequests.allowed, resource, name))
        return None if allowed is None else bool({operation.upper(), "ALL"} & allowed)
