"""Warns before a new app writes among records that are not its own."""

import logging

from bottomk.app.output_topic import other_writers
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.errors import Denied
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)


def check_output_topic(cluster: Cluster, options: RunOptions) -> None:
    name, manifests = options.output, (options.app.state_topic, 0)
    if cluster.is_embedded or (
        cluster.describe([options.app.state_topic]) and cluster.ends([manifests])[manifests]
    ):
        return
    try:
        others = other_writers(cluster, name, options.app)
    except Denied:
        log.info("the check for others' records in %r was skipped; it needs Read on it", name)
        return
    if others:
        log.warning(
            "the output topic %r already holds %s. If it is not meant to be shared, stop and give "
            "--output another name.",
            name,
            " and ".join(others),
        )
        options.confirm_sharing()
