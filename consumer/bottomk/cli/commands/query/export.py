"""bottomk query export"""

import sys
from pathlib import Path
from typing import Any

import click

from bottomk.cli.commands.query.selecting import (
    files_argument,
    read_source,
    selected_of_each,
    selection_options,
)


@click.command()
@files_argument
@selection_options
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write to this .parquet or .jsonl file.  [default: JSON Lines on standard output]",
)
def export(save: Path | None, **given: Any) -> None:
    """Write one row for each cell, with its sketch as a theta sketch of Apache DataSketches.

    These combine only with other exports of the same seed, never with sketches that another
    system has hashed.

    \b
    Example:
      bottomk query export january.bk --save january.parquet
    """
    from bottomk.cli.files.exporting import check_export_target, json_lines, save_export

    if save:
        check_export_target(save)
    selections = selected_of_each(read_source(given), given)
    if save:
        save_export(save, selections)
    else:
        sys.stdout.buffer.writelines(json_lines(selections))
        sys.stdout.flush()
