"""bottomk watch"""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option

if TYPE_CHECKING:
    from bottomk.cli.display.dashboard import Dashboard
    from bottomk.kafka.cluster import Cluster

_REDRAW_S = 0.5
# The client insists on a group, which is never joined.
_GROUP = "bottomk-watch"


@click.command()
@client_options
@option("--topic", required=True, metavar="TOPIC", help="The output topic of `bottomk run`.")
@option(
    "--top",
    type=click.IntRange(1),
    default=10,
    show_default=True,
    metavar="N",
    help="Groups to show for each counter.",
)
@option("--once", is_flag=True, help="Print the current table and exit, as on a pipe.")
@option("--all", "shows_all", is_flag=True, help="Also show dropped counters and reset apps.")
def watch(topic: str, top: int, once: bool, shows_all: bool, **given: Any) -> None:
    """Show a live table of an output topic: the largest groups, their trend, and the lag.

    \b
    Example:
      bottomk watch -b localhost:9092 --topic visitors
    """
    from rich.live import Live

    from bottomk.app.output_records import Apps, has_state
    from bottomk.cli.display.dashboard import Dashboard
    from bottomk.cli.display.tables import console
    from bottomk.kafka.cluster import Cluster
    from bottomk.kafka.scanning import from_beginning, read_to_end

    cluster, out = Cluster(settings_from(given)), console()
    apps = None if shows_all else Apps(partial(has_state, cluster))
    offsets = from_beginning(range(cluster.require([topic])[topic].partitions))

    def read_all() -> Dashboard:
        dashboard = Dashboard(top, apps)
        for message in read_to_end(cluster, topic, offsets, _GROUP):
            dashboard.add(message)
        return dashboard

    if once or not out.is_terminal:
        out.print(cluster.retrying(read_all).view())
        return
    with Live(console=out, auto_refresh=False) as live, suppress(KeyboardInterrupt):

        def follow_live() -> None:
            dashboard = Dashboard(top, apps)
            for _ in _redraws(cluster, topic, offsets, dashboard):
                live.update(dashboard.view(), refresh=True)

        cluster.retrying(follow_live, lambda: None)


def _redraws(
    cluster: "Cluster", topic: str, offsets: dict[int, int], dashboard: "Dashboard"
) -> Iterator[None]:
    from bottomk.kafka.scanning import follow

    drawn_at = 0.0
    for batch in follow(cluster, topic, offsets, _GROUP):
        for message in batch:
            if not message.error():
                dashboard.add(message)
        if time.monotonic() - drawn_at > _REDRAW_S:
            yield
            drawn_at = time.monotonic()
