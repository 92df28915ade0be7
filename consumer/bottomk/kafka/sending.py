"""Writes records to a topic, in turn on its partitions, and knows how many have arrived."""

import time
from collections.abc import Sequence
from dataclasses import replace

from bottomk.errors import BrokerError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.records.payloads import Headers
from bottomk_kernels.core.jit import Words

# Half of Kafka's default limit on a batch of records.
_MAX_BATCH_BYTES = 1 << 19
# Headers of the batch and of its record.
_OVERHEAD_BYTES = 256
_TIMEOUT_S = 60


class Sender:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._topic = topic
        self.created = not cluster.retrying(lambda: cluster.describe([topic]))
        self._partitions = cluster.ensure(topic, -1, {}).partitions
        self._batch_bytes = _batch_bytes(cluster, topic)
        # The client would fill batches past a topic's limit, and does not split a refused one.
        properties = {"batch.size": str(self._batch_bytes), **cluster.settings.properties}
        cluster.settings = replace(cluster.settings, properties=properties)
        self._deadline = Deadline()
        self._publisher = Publisher(cluster, self._deadline.check, keeps_order=True)
        self.acknowledged = 0

    def send(self, values: Sequence[bytes], headers: Headers = None) -> None:
        """Return once the broker has them all."""
        self._deadline.renew()
        # Every partition gets its share, so that none holds a window open.
        for number, value in enumerate(values, self.acknowledged):
            partition = number % self._partitions
            self._publisher.send(Outgoing(self._topic, value, None, partition, headers))
        self._publisher.wait()
        self.acknowledged += len(values)

    def send_keys(self, keys: Words) -> None:
        data, size = keys.astype("<u8").tobytes(), self._batch_bytes // 8 * 8
        self.send([data[at : at + size] for at in range(0, len(data), size)])


class Deadline:
    """Ends a wait for Kafka. Only a worker waits out a long outage."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._deadline = time.monotonic() + _TIMEOUT_S

    def check(self) -> None:
        if time.monotonic() > self._deadline:
            raise BrokerError(
                f"Kafka has not acknowledged a write in {_TIMEOUT_S} s; check that the brokers "
                "are up and that enough replicas are in sync"
            )


def _batch_bytes(cluster: Cluster, topic: str) -> int:
    # A writer need not be allowed to read the topic's settings.
    limit = cluster.retrying(lambda: cluster.topic_setting(topic, "max.message.bytes"))
    return (
        max(8, min(_MAX_BATCH_BYTES, int(limit) - _OVERHEAD_BYTES)) if limit else _MAX_BATCH_BYTES
    )
