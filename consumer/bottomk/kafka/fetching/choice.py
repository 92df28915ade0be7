"""Which fetcher a worker uses."""

import logging
from collections.abc import Callable

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.fetching import native
from bottomk.kafka.fetching.fetcher import Fetcher
from bottomk.kafka.fetching.python_client import PythonFetcher
from bottomk.kafka.member import Member

log = logging.getLogger(__name__)

MakeFetcher = Callable[[Member], Fetcher]


def choose_fetcher(cluster: Cluster, group: str, wanted: str) -> MakeFetcher:
    """Logs the choice, and compiles the kernels that it needs."""
    config = cluster.settings.for_consumer(group)
    if reason := "--fetcher says so" if wanted == "python" else native.obstacle(config):
        log.info("fetching with the Python client, as %s", reason, extra={"event": "fetcher"})
        return PythonFetcher
    log.info("fetching with librdkafka's C API", extra={"event": "fetcher"})
    native.compile_kernels()
    return lambda member: native.NativeFetcher(member, config, cluster.errors)
