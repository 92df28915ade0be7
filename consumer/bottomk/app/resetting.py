"""Deleting an app's consumer groups and state topic."""

from functools import partial

from bottomk.app.names import App
from bottomk.errors import ConfigError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import Unavailable


def running_workers(cluster: Cluster, app: App) -> int:
    groups = (app.count_group, app.merge_group)
    return max(cluster.retrying(partial(cluster.members, group)) for group in groups)


def check_stopped(cluster: Cluster, app: App) -> None:
    if workers := running_workers(cluster, app):
        raise ConfigError(
            f"the app {app.id!r} has {workers} running worker(s); stop them first. One that was "
            "killed counts until its session times out."
        )


def reset(cluster: Cluster, app: App) -> None:
    def check_deleted() -> None:
        if cluster.describe([app.state_topic]):
            raise Unavailable(f"the topic {app.state_topic!r} is still there")

    check_stopped(cluster, app)
    # In this order, an interruption leaves an app that can still resume from its state.
    cluster.retrying(partial(cluster.delete_group, app.count_group))
    cluster.retrying(partial(cluster.delete_group, app.merge_group))
    cluster.retrying(partial(cluster.delete_topic, app.state_topic))
    cluster.retrying(check_deleted)
