"""Moves an app from state version 1 to 2.

A worker of version 1 that is given --accept-loss would skip the new records, and its next snapshot
would delete them. So two manifests are written. The first makes every such worker stop, and the
second, written once they have left, allows version 2. Even one that is frozen meanwhile does no
harm, since it reads the manifest again between reading the state and writing a snapshot.
"""

import logging
import time

from msgspec.structs import replace

from bottomk.app.stored_state import read_checkpoints
from bottomk.counting.state.manifest import STATE_VERSION, Manifest, closed_to_version_1
from bottomk.worker.startup.state_access import StateAccess

log = logging.getLogger(__name__)

# A worker looks at the manifest once in each interval, and at every rebalance.
_WAIT_FOR_OLD_WORKERS_S = 30


class Upgrade:
    def __init__(self, access: StateAccess) -> None:
        self._cluster, self._app = access.cluster, access.app
        self._deadline: float | None = None if access.is_shared else 0

    def next_manifest(self, stored: Manifest) -> Manifest | None:
        """The next to write, or None after waiting a moment for the old workers to leave."""
        cluster, generation = self._cluster, stored.generation + 1
        if (closed := closed_to_version_1(stored)) != stored:
            return replace(closed, generation=generation)
        if self._deadline is None:
            self._deadline = time.monotonic() + _WAIT_FOR_OLD_WORKERS_S
            log.info("upgrading the app's state; workers of an earlier release now stop")
        may_wait = time.monotonic() < self._deadline
        if may_wait and cluster.retrying(lambda: cluster.members(self._app.merge_group)):
            time.sleep(0.2)
            return None
        first_kept = cluster.retrying(lambda: self._first_retained(stored))
        return replace(stored, generation=generation, version=STATE_VERSION, first_kept=first_kept)

    def _first_retained(self, stored: Manifest) -> dict[str, int]:
        """Version 1 committed no limit for late events. What it has expired must stay so."""
        found: dict[str, int] = {}
        if any(counter.definition.window for counter in stored.counters):
            for each in read_checkpoints(self._cluster, self._app, stored, stored.cell_partitions):
                for id, window in each.published.first_retained.items() if each.published else ():
                    found[id] = max(window, found.get(id, window))
        return found
