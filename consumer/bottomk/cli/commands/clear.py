"""bottomk clear"""

from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option


@click.command()
@client_options
@option("--output", required=True, metavar="TOPIC", help="The output topic of `bottomk run`.")
@option("--app-id", metavar="ID", help="Whose results.  [default: bottomk-OUTPUT]")
@option("--yes", is_flag=True, help="Do not ask first.")
def clear(output: str, app_id: str | None, yes: bool, **given: Any) -> None:
    """Delete the results that a reset or a dropped counter has left in an output topic.

    Current results stay, and so do those of other apps.

    \b
    Example:
      bottomk clear -b localhost:9092 --output visitors
    """
    from bottomk.app.clearing import outdated_results
    from bottomk.app.names import App
    from bottomk.app.output_topic import delete_results
    from bottomk.kafka.cluster import Cluster
    from bottomk.kafka.publisher import Publisher
    from bottomk.kafka.sending import Deadline

    app, cluster = App.named(app_id, output), Cluster(settings_from(given))
    deletable, in_use, of_unknown_app = outdated_results(cluster, output, app)
    what = f"{len(deletable):,} outdated record(s) of the app {app.id} from {output}"
    if deletable and not yes:
        click.confirm(f"Delete {what}?", abort=True, err=True)
    delete_results(Publisher(cluster, Deadline().check), output, app, deletable)
    click.echo(f"Deleted {what}.", err=True)
    if in_use:
        click.echo(
            f"Kept {in_use:,} more, since a running worker may publish the same keys. Stop the "
            "workers to clear those.",
            err=True,
        )
    if of_unknown_app:
        click.echo(
            f"Kept {of_unknown_app:,} that an earlier release wrote without naming their app.",
            err=True,
        )
