"""Carries out a backup, a restore or a backfill on an app in Kafka."""

import secrets
from functools import cached_property
from typing import Any, Self

from bottomk.app.names import App
from bottomk.app.state_copy import StateCopy
from bottomk.app.stored_state import read_any_manifest, read_manifest
from bottomk.counting.cells.storage import Storage
from bottomk.counting.stages.effects import Write
from bottomk.counting.state.codec import Writer
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.transfer.steps import Effect, ReadApp, ReadManifest, Result, Transfer
from bottomk.errors import ConfigError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.publisher import Outgoing, Publisher


class Transfers:
    def __init__(
        self, cluster: Cluster, app: App, storage: Storage, accept_loss: bool = False
    ) -> None:
        self.cluster, self.app, self.writer = cluster, app, Writer(secrets.token_bytes(8))
        self._copy, self._accept_loss = StateCopy(cluster, app, storage, accept_loss), accept_loss

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._copy.close()

    @cached_property
    def _publisher(self) -> Publisher:
        return Publisher(self.cluster)

    def manifest(self) -> Manifest:
        """Of an app that must exist."""
        cluster, app = self.cluster, self.app
        if not cluster.find([app.state_topic]):
            raise ConfigError(f"there is no state topic {app.state_topic!r}; check the app id")
        if found := cluster.retrying(lambda: read_manifest(cluster, app, self._accept_loss))[0]:
            return found
        raise ConfigError(f"the app {app.id!r} has stored nothing yet")

    def any_manifest(self) -> Manifest | None:
        cluster, app = self.cluster, self.app
        return cluster.retrying(lambda: read_any_manifest(cluster, app, self._accept_loss))[0]

    def do(self, steps: Transfer[Result]) -> Result:
        answer = None
        while True:
            try:
                effect = steps.send(answer)
            except StopIteration as finished:
                result: Result = finished.value
                return result
            answer = self._carry_out(effect)

    def _carry_out(self, effect: Effect) -> Any:
        match effect:
            case ReadManifest():
                return self.any_manifest()
            case ReadApp():
                self.cluster.retrying(self._copy.update)
                return self._copy.stored_app
            case Write(records):
                for partition, key, value in records:
                    self._publisher.send(Outgoing(self.app.state_topic, value, key, partition))
                return self._publisher.wait()
