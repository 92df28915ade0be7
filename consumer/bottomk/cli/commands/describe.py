"""bottomk describe"""

from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option


@click.command()
@client_options
@option("--app-id", metavar="ID", help="The app to show.  [default: list all that can be read]")
@option("--json", "as_json", is_flag=True, help="Print one line of JSON for each app.")
def describe(app_id: str | None, as_json: bool, **given: Any) -> None:
    """Show an app as it is stored, or list the apps. It changes nothing.

    \b
    Example:
      bottomk describe -b localhost:9092 --app-id bottomk-visitors
    """
    from bottomk.app.description import describe_app, list_apps
    from bottomk.app.names import App
    from bottomk.cli.display.apps import print_app, print_apps
    from bottomk.cli.display.printing import print_json
    from bottomk.json_bytes import json_bytes
    from bottomk.kafka.cluster import Cluster

    cluster = Cluster(settings_from(given))
    apps = [describe_app(cluster, App(app_id))] if app_id else list(list_apps(cluster))
    if not apps:
        click.echo("No app was found whose state topic may be read.", err=True)
    elif as_json:
        print_json(json_bytes(each) + b"\n" for each in apps)
    elif app_id:
        print_app(apps[0])
    else:
        print_apps(apps)
