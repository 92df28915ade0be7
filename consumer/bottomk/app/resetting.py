"""Forgetting an app."""

from functools import partial

from bottomk.app.names import App
from bottomk.errors import ConfigError
from bottomk.kafka.cluster import Cluster, retrying


def check_stopped(cluster: Cluster, app: App) -> None:
    groups = (app.count_group, app.merge_group)
    if workers := max(retrying(partial(cluster.members, group)) for group in groups):
        raise ConfigError(
            f"the app {app.id!r} has {workers} running worker(s); stop them first. One that was "
            "killed counts until its session times out."
        )


def reset(cluster: Cluster, app: App) -> None:
    check_stopped(cluster, app)
    # In this order, an interruption leaves an app that can still resume from its state.
    cluster.delete_group(app.count_group)
    cluster.delete_group(app.merge_group)
    cluster.delete_topic(app.state_topic)
