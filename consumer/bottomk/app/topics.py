"""Creating the topics that an app writes to, and checking those that exist."""

import logging

from bottomk.app.names import App
from bottomk.errors import ConfigError
from bottomk.kafka.admin_requests import Topic
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.settings import MAX_MESSAGE_BYTES

log = logging.getLogger(__name__)

_COMPACTED = {"cleanup.policy": "compact"}
_QUICK_COMPACTION = {
    # Compaction never touches the newest segment, so small ones keep a restore short.
    "segment.bytes": str(4 << 20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
    # A reader that misses a tombstone loses nothing.
    "delete.retention.ms": "60000",
}


def ensure_state_topic(cluster: Cluster, app: App, partitions: int) -> Topic:
    name = app.state_topic
    topic = cluster.ensure(name, partitions, _COMPACTED, _QUICK_COMPACTION)
    policy = cluster.retrying(lambda: cluster.topic_setting(name, "cleanup.policy"))
    if policy is None and not cluster.is_embedded:
        log.warning(
            "compaction of the state topic %r could not be checked; that needs DescribeConfigs on "
            "it. Make sure that it has cleanup.policy=compact, or its state will expire.",
            name,
        )
    elif policy not in (None, "compact"):
        raise ConfigError(
            f"the state topic {name!r} has cleanup.policy={policy}, so its state would "
            "expire. Set cleanup.policy=compact on it, or use another --app-id."
        )
    if topic.partitions < 2:
        raise ConfigError(f"the state topic {name!r} needs at least 2 partitions; add some")
    return topic


def ensure_output_topic(cluster: Cluster, name: str) -> Topic:
    return cluster.ensure(name, -1, {}, _COMPACTED)


def ensure_dead_letter_topic(cluster: Cluster, name: str) -> Topic:
    return cluster.ensure(name, -1, {}, {"max.message.bytes": str(MAX_MESSAGE_BYTES)})
