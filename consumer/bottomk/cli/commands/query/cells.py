"""bottomk query list, union and overlap"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.commands.query.selecting import (
    FILE,
    files_argument,
    read,
    read_source,
    selected,
    selected_of_each,
    selection_options,
    warn_if_normalised_apart,
)
from bottomk.cli.options.counter import fill_empty_option
from bottomk.cli.options.declaring import option, repeatable
from bottomk.cli.options.printing import print_as_asked, printing_options
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.counting.query.counter_state import CounterStates

_SELECTING = ("counter", "group", "from", "to")


@click.command("list")
@files_argument
@selection_options
@printing_options
@fill_empty_option
@option("--retain", metavar="DURATION", help="How far --fill-empty reaches.  [default: 35 hops]")
def list_cells(**given: Any) -> None:
    """Show each group's count in each window.

    \b
    Example:
      bottomk query list january.bk --group country=DK
    """
    from bottomk.counting.query.selection import listed

    counter_states = read_source(given)
    if given["fill_empty"]:
        _fill_empty(counter_states, given["retain"])
    selections = selected_of_each(counter_states, given)
    print_as_asked((record for each in selections for record in listed(each, now_ms())), given)


@click.command("union")
@files_argument
@selection_options
@printing_options
@repeatable("--by", metavar="FIELD", help="One union for each value of this group field.")
@option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write the union's sketch to this file.",
)
def union_of_cells(**given: Any) -> None:
    """Count the distinct keys of many cells together.

    \b
    Example:
      bottomk query union january.bk --from 2026-01-05 --to 2026-01-12 --by country
    """
    from bottomk.cli.files.saved import save_counter_states
    from bottomk.counting.query.selection import union, union_records

    selection = selected(read_source(given), given)
    total = union(selection, given["by"])
    if given["save"]:
        save_counter_states(given["save"], [total])
    print_as_asked(union_records(selection, total, now_ms()), given)


@click.command("overlap")
@files_argument
@selection_options
@printing_options
@option("--b-file", type=FILE, multiple=True, help="Side b's cells. Repeatable.")
@option("--b-app-id", metavar="ID", help="Side b's app.")
@option("--b-counter", metavar="NAME", help="Side b's counter.")
@repeatable("--b-group", separator=";", metavar="FIELD=VALUE", help="Side b's groups.")
@option("--b-from", metavar="TIME", help="Side b's start.")
@option("--b-to", metavar="TIME", help="Side b's end.")
def overlap_of_cells(**given: Any) -> None:
    """Compare two unions. Side b is like side a, but for the --b- options.

    \b
    Examples:
      bottomk query overlap ours.bk --b-file theirs.bk
      bottomk query overlap january.bk --group country=DK --b-group country=SE
    """
    from bottomk.counting.query.selection import compared

    changes = {name: given[f"b_{name}"] for name in _SELECTING if given[f"b_{name}"]}
    has_own_source = given["b_file"] or given["b_app_id"]
    if not (changes or has_own_source):
        raise ConfigError(
            "say what to compare with: --b-file, --b-app-id, --b-counter, --b-group or --b-from"
        )
    if "from" in changes or "to" in changes:
        changes = {"from": None, "to": None} | changes
    ours = theirs = read_source(given)
    if has_own_source:
        theirs = read(given["b_file"], given["b_app_id"], given)
        if len(theirs) == 1:
            changes.setdefault("counter", None)
    a, b = selected(ours, given), selected(theirs, given | changes)
    warn_if_normalised_apart([a, b])
    print_as_asked([compared(a, b, now_ms())], given)


def _fill_empty(counter_states: "CounterStates", retain: str | None) -> None:
    from bottomk.counting.plan.durations import parse_duration

    retain_ms = None if retain is None else parse_duration(retain)
    for state in counter_states.values():
        state.store.counter = replace(state.counter, fills_empty=True, retain_ms=retain_ms)
