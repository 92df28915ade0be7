"""Reads an output topic into views, once or for as long as someone watches."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial

from bottomk.app.output_records import Apps, has_state
from bottomk.cli.watching.dashboard import Dashboard, View
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.scanning import OnDamage, follow, from_beginning, read_to_end, refuse

# The client insists on a group, which is never joined.
_GROUP = "bottomk-watch"
# A quiet topic gets a new view too, since its app may have been reset.
_BUSY_VIEW_S, _QUIET_VIEW_S = 0.5, 10


class Follower:
    def __init__(
        self, cluster: Cluster, topic: str, shows_all: bool, accept_loss: bool = False
    ) -> None:
        self._cluster, self._topic, self._accept_loss = cluster, topic, accept_loss
        self._apps = None if shows_all else Apps(partial(has_state, cluster))
        self._offsets = from_beginning(range(cluster.require([topic])[topic].partitions))

    def _on_damage(self, dashboard: Dashboard) -> OnDamage:
        return dashboard.losses.append if self._accept_loss else refuse

    def current_view(self) -> View:
        def read_all() -> Dashboard:
            dashboard = Dashboard(self._apps)
            on_damage = self._on_damage(dashboard)
            for message in read_to_end(
                self._cluster, self._topic, self._offsets, _GROUP, on_damage
            ):
                dashboard.add(message)
            return dashboard

        return self._cluster.retrying(read_all).view()

    def follow(self, show: Callable[[View], None], stop: threading.Event) -> None:
        """Waits out an outage of any length."""
        self._cluster.retrying(lambda: stop.is_set() or self._follow(show, stop), lambda: None)

    def _follow(self, show: Callable[[View], None], stop: threading.Event) -> bool:
        dashboard, shown_at, wait_s = Dashboard(self._apps), time.monotonic(), math.inf
        on_damage = self._on_damage(dashboard)
        for batch in follow(self._cluster, self._topic, self._offsets, _GROUP, on_damage):
            if stop.is_set():
                break
            for message in batch:
                wait_s = _BUSY_VIEW_S
                if not message.error():
                    dashboard.add(message)
            if time.monotonic() - shown_at > wait_s:
                show(dashboard.view())
                shown_at, wait_s = time.monotonic(), _QUIET_VIEW_S
        return True
