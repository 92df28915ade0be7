"""All that a starting worker reads from the state topic and writes to it, in earnest or not."""

import secrets
from typing import Protocol

from bottomk.app.names import App
from bottomk.app.stored_state import announced_progress, read_manifest
from bottomk.counting.state.codec import Writer, encode_manifest
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import Partition, Progress
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.dry_run import DryRunCluster
from bottomk.kafka.publisher import Outgoing, Publisher


class StateAccess(Protocol):
    cluster: Cluster
    app: App
    # Whether other workers see what is written, and so can be waited for.
    is_shared: bool

    def manifest(self, accept_loss: bool) -> tuple[Manifest | None, int]:
        return self.cluster.retrying(lambda: read_manifest(self.cluster, self.app, accept_loss))

    def progress(self, stored: Manifest) -> dict[Partition, Progress]:
        return self.cluster.retrying(lambda: announced_progress(self.cluster, self.app, stored))

    def write(self, manifest: Manifest) -> None: ...


class LiveState(StateAccess):
    is_shared = True

    def __init__(self, cluster: Cluster, app: App, publisher: Publisher) -> None:
        self.cluster, self.app, self._publisher = cluster, app, publisher
        self._writer = Writer(secrets.token_bytes(8))

    def write(self, manifest: Manifest) -> None:
        record = self._writer.record(0, encode_manifest(manifest))
        self._publisher.send(Outgoing(self.app.state_topic, record.value, record.key, partition=0))
        self._publisher.wait()


class DryRunState(StateAccess):
    """Keeps what is written to itself, and reads it back."""

    is_shared = False

    def __init__(self, cluster: DryRunCluster, app: App) -> None:
        self.cluster, self.app, self._new_topics = cluster, app, cluster.new_topics
        # The manifest that is really stored.
        self.found: Manifest | None = None
        self._written: Manifest | None = None

    def manifest(self, accept_loss: bool) -> tuple[Manifest | None, int]:
        if self._written or self.app.state_topic in self._new_topics:
            return self._written, 0
        self.found, end = super().manifest(accept_loss)
        return self.found, end

    def progress(self, stored: Manifest) -> dict[Partition, Progress]:
        return {} if self.app.state_topic in self._new_topics else super().progress(stored)

    def write(self, manifest: Manifest) -> None:
        self._written = manifest
