"""bottomk watch"""

import os
import sys
from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option

_PRINTED_GROUPS = 10


@click.command()
@client_options
@option(
    "--topic", "--output", required=True, metavar="TOPIC", help="The output topic of `bottomk run`."
)
@option(
    "--top",
    type=click.IntRange(1),
    metavar="N",
    help=f"Groups to show for each counter.  [default: all; {_PRINTED_GROUPS} when printing once]",
)
@option("--once", is_flag=True, help="Print the current table and exit, as on a pipe.")
@option("--all", "shows_all", is_flag=True, help="Also show dropped counters and reset apps.")
@option("--accept-loss", is_flag=True, help="Pass over damaged batches, and say so.")
def watch(topic: str, top: int | None, once: bool, shows_all: bool, **given: Any) -> None:
    """Show an output topic live: its groups, the selected one over time, and the lag.

    Arrows move, Tab goes to the next counter, s sorts by size or by name, r reverses, / filters
    and q quits.

    \b
    Example:
      bottomk watch -b localhost:9092 --topic visitors
    """
    from bottomk.cli.display.terminal import console
    from bottomk.cli.watching.following import Follower
    from bottomk.cli.watching.listing import Choice, all_lines, tables_of
    from bottomk.kafka.cluster import Cluster

    follower = Follower(Cluster(settings_from(given)), topic, shows_all, given["accept_loss"])
    if once or not _is_interactive():
        out, view = console(), follower.current_view()
        tables = tables_of(view.sections, Choice(top or _PRINTED_GROUPS), out.width)
        for line in (*all_lines(tables), *view.notes):
            out.print(line)
        return
    from bottomk.cli.watching.screen import show_live

    # Textual draws on this stream, and the user may have sent stderr to a file.
    sys.__stderr__ = sys.__stdout__  # type: ignore[misc]
    click.get_current_context().exit(show_live(follower.follow, Choice(top)))


def _is_interactive() -> bool:
    has_keyboard = bool(sys.stdin and sys.stdin.isatty())
    return has_keyboard and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
