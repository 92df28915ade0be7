"""bottomk demo"""

import signal
from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option
from bottomk.errors import ConfigError


@click.command()
@option("--traffic-only", is_flag=True, help="Only send endless traffic, to a broker of yours.")
@client_options
@option("--topic", default="events", show_default=True, metavar="TOPIC", help="For the traffic.")
def demo(traffic_only: bool, topic: str, **given: Any) -> None:
    """Run a worker on an embedded broker, and show its estimates beside the truth.

    \b
    Examples:
      bottomk demo
      bottomk demo --traffic-only -b localhost:9092 --topic events
    """
    from bottomk.app.names import check_name
    from bottomk.cli.demo.show import show
    from bottomk.cli.demo.traffic import send_endlessly
    from bottomk.kafka.cluster import Cluster
    from bottomk.worker.context import Stop

    check_name("the topic", topic)
    if not traffic_only:
        source = click.get_current_context().get_parameter_source("bootstrap")
        if source is click.core.ParameterSource.COMMANDLINE:
            raise ConfigError("the demo has a broker of its own; -b goes with --traffic-only")
        show(topic)
        return
    stop = Stop()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop.request)
    send_endlessly(Cluster(settings_from(given)), topic, stop)
