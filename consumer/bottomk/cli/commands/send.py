"""bottomk send"""

from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option
from bottomk.cli.options.files import file_options, file_options_from


@click.command()
@client_options
@option("--topic", required=True, metavar="TOPIC", help="Topic to write; created if missing.")
@file_options
@option(
    "--pack",
    metavar="FIELD",
    help="Send only this field's integers, packed into u64 batches. A line of text is @value.",
)
def send(topic: str, files: tuple[str, ...], pack: str | None, **given: Any) -> None:
    """Send the rows of files, folders, globs or standard input (-) to a topic.

    Reads what `count` reads. JSON records and lines of text go as they are, rows of CSV,
    Parquet and Avro as JSON objects, and packed keys in batches.

    \b
    Examples:
      bottomk send -b localhost:9092 --topic clicks clicks.csv
      seq 1000000 | bottomk send -b localhost:9092 --topic ids --pack @value -
    """
    from bottomk.cli.files.reading import paths_from
    from bottomk.cli.files.sending import send_files
    from bottomk.kafka.cluster import Cluster

    options, paths = file_options_from(given), paths_from(files)
    send_files(Cluster(settings_from(given)), topic, paths, options, pack)
