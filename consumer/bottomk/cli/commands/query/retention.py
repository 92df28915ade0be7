"""bottomk query retention"""

from typing import Any

import click

from bottomk.cli.commands.query.selecting import (
    files_argument,
    read_source,
    selected,
    selection_options,
)
from bottomk.cli.commands.query.sets import with_advice
from bottomk.cli.options.declaring import option, repeatable
from bottomk.cli.options.printing import print_as_asked, printing_options
from bottomk.wall_clock import now_ms


@click.command()
@files_argument
@selection_options
@repeatable("--by", metavar="FIELD", help="One triangle for each value of this group field.")
@option(
    "--periods",
    type=click.IntRange(1, 2**31),
    metavar="N",
    help="Follow each cohort for at most so many windows.  [default: to the last]",
)
@printing_options
def retention(**given: Any) -> None:
    """Of the keys first seen in each window, show the share seen again 1, 2, ... windows later.

    "First" means since --from, or else since the oldest window that is kept.

    \b
    Example:
      bottomk query retention january.bk --from 2026-01-05 --periods 7
    """
    from bottomk.counting.query.cohorts import cohort_records

    selection = selected(read_source(given), given)
    records = cohort_records(selection, given["by"], given["periods"], now_ms())
    print_as_asked(with_advice(records), given)
