"""bottomk query, with a file for each kind of question."""

import click

from bottomk.cli.commands.query.cells import list_cells, overlap_of_cells, union_of_cells
from bottomk.cli.commands.query.export import export
from bottomk.cli.commands.query.retention import retention
from bottomk.cli.commands.query.sets import sets


@click.group(commands=[list_cells, union_of_cells, overlap_of_cells, sets, retention, export])
def query() -> None:
    """Ask about stored cells, in saved files or in an app's state topic.

    \b
    Example:
      bottomk query union -b localhost:9092 --output visitors --from 7d
    """
