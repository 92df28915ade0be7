"""Choosing the results that an app has left behind, after a reset or a dropped counter."""

from typing import NamedTuple

from bottomk.app.names import App
from bottomk.app.output_records import has_state
from bottomk.app.output_topic import Result, find_results
from bottomk.app.resetting import running_workers
from bottomk.kafka.cluster import Cluster


class Outdated(NamedTuple):
    deletable: list[Result]
    # Left alone because a running worker may publish the same key at any moment.
    in_use: int
    # Left alone because they name no app, and the topic has several.
    of_unknown_app: int


def outdated_results(cluster: Cluster, topic: str, app: App) -> Outdated:
    apps, found = cluster.retrying(lambda: find_results(cluster, topic, app, lambda _: True))
    owners = [apps.owner(each.origin) for each in found]
    unknown = owners.count(None)
    outdated = [
        each
        for each, owner in zip(found, owners, strict=True)
        # Without this app's status record, the unknown results would seem to be another app's.
        if owner == app.id and not (unknown and each.origin.is_status)
        if not apps.is_current(each.origin)
    ]
    retired = [each for each in outdated if not apps.publishes(app.id, each.origin.series_name)]
    if (
        len(retired) < len(outdated)
        and has_state(cluster, app.id)
        and running_workers(cluster, app)
    ):
        return Outdated(retired, len(outdated) - len(retired), unknown)
    return Outdated(outdated, 0, unknown)
