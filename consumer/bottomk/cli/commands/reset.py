"""bottomk reset"""

from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option


@click.command()
@client_options
@option("--app-id", required=True, metavar="ID", help="The app to forget.")
@option("--yes", is_flag=True, help="Do not ask first.")
def reset(app_id: str, yes: bool, **given: Any) -> None:
    """Delete an app's state topic and offsets. Its results stay until `bottomk clear`.

    \b
    Example:
      bottomk reset -b localhost:9092 --app-id bottomk-visitors
    """
    from bottomk.app import resetting
    from bottomk.app.names import App
    from bottomk.kafka.cluster import Cluster

    app, cluster = App(app_id), Cluster(settings_from(given))
    resetting.check_stopped(cluster, app)
    what = f"the topic {app.state_topic} and the groups {app.count_group} and {app.merge_group}"
    if not cluster.find([app.state_topic]):
        click.echo(f"There is no topic {app.state_topic}; is the app id right?", err=True)
    if not yes:
        click.confirm(f"Delete {what}? This cannot be undone.", abort=True, err=True)
    resetting.reset(cluster, app)
    click.echo(f"Nothing remains of {what}. `bottomk clear` deletes its results.", err=True)
