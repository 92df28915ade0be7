"""bottomk query"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.counter import fill_empty_option
from bottomk.cli.options.declaring import option, repeatable, together
from bottomk.errors import ConfigError, did_you_mean
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.counting.query.counter_state import CounterState, CounterStates
    from bottomk.counting.query.selection import Selection

log = logging.getLogger(__name__)

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_SELECTING = ("counter", "group", "from", "to")

_selection_options = together(
    click.argument("files", nargs=-1, type=_FILE, metavar="[FILE]..."),
    client_options,
    option("--app-id", metavar="ID", help="Read this app's state topic, in place of files."),
    option("--counter", metavar="NAME", help="Needed if there are several."),
    repeatable(
        "--group",
        separator=";",
        metavar="FIELD=VALUE",
        help="Only these groups; FIELD= is null. Repeat a field to allow several values.",
    ),
    option("--from", metavar="TIME", help="Only from this time, in the counter's time zone."),
    option("--to", metavar="TIME", help="Only before this time."),
    option("--json", "as_json", is_flag=True, help="Print output records, one to a line."),
)


@click.group()
def query() -> None:
    """Ask about stored cells, in saved files or in an app's state topic.

    \b
    Example:
      bottomk query union -b localhost:9092 --app-id dau --from 2026-01-01 --to 2026-02-01
    """


@query.command("list")
@_selection_options
@fill_empty_option
@option("--retain", metavar="DURATION", help="How far --fill-empty reaches.  [default: 35 hops]")
def list_cells(**given: Any) -> None:
    """Show each group's count in each window.

    \b
    Example:
      bottomk query list january.bk --group country=DK
    """
    from bottomk.counting.query.selection import listed

    counter_states = _read(given["files"], given["app_id"], given)
    if given["fill_empty"]:
        _fill_empty(counter_states, given["retain"])
    names = [given["counter"]] if given["counter"] else list(counter_states)
    selections = [_select(counter_states, given | {"counter": name}) for name in names]
    _print((record for each in selections for record in listed(each, now_ms())), given)


@query.command("union")
@_selection_options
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

    selection = _select(_read(given["files"], given["app_id"], given), given)
    total = union(selection, given["by"])
    if given["save"]:
        save_counter_states(given["save"], [total])
    _print(union_records(selection, total, now_ms()), given)


@query.command("overlap")
@_selection_options
@option("--b-file", type=_FILE, multiple=True, help="Side b's cells. Repeatable.")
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
    ours = theirs = _read(given["files"], given["app_id"], given)
    if has_own_source:
        theirs = _read(given["b_file"], given["b_app_id"], given)
        if len(theirs) == 1:
            changes.setdefault("counter", None)
    a, b = _select(ours, given), _select(theirs, given | changes)
    if a.state.counter.definition.normalize != b.state.counter.definition.normalize:
        log.warning("the sides were normalised differently, so equal keys may not match")
    _print([compared(a, b, now_ms())], given)


def _read(files: Sequence[Path], app_id: str | None, given: Mapping[str, Any]) -> "CounterStates":
    from bottomk.cli.files.saved import load
    from bottomk.counting.query.counter_state import united

    if bool(files) == bool(app_id):
        raise ConfigError("name either saved files, or an app with -b and --app-id")
    if not app_id:
        return united(map(load, files))
    from bottomk.app.names import App
    from bottomk.app.stored_state import read_counter_states
    from bottomk.kafka.cluster import Cluster

    return read_counter_states(Cluster(settings_from(given)), App(app_id))


def _fill_empty(counter_states: "CounterStates", retain: str | None) -> None:
    from bottomk.counting.plan.durations import parse_duration

    retain_ms = None if retain is None else parse_duration(retain)
    for state in counter_states.values():
        state.store.counter = replace(state.counter, fills_empty=True, retain_ms=retain_ms)


def _counter_state(counter_states: "CounterStates", name: str | None) -> "CounterState":
    if name is None and len(counter_states) == 1:
        return next(iter(counter_states.values()))
    if name is None:
        raise ConfigError(f"choose a counter with --counter: {', '.join(counter_states)}")
    if name not in counter_states:
        raise ConfigError(f"no counter {name!r}; {did_you_mean(name, counter_states)}")
    return counter_states[name]


def _select(counter_states: "CounterStates", given: Mapping[str, Any]) -> "Selection":
    from bottomk.counting.query.selection import select

    groups: dict[str, list[str]] = {}
    for text in given["group"]:
        field, equals, value = text.partition("=")
        if not equals:
            raise ConfigError(f"a group is written FIELD=VALUE, not {text!r}")
        groups.setdefault(field, []).append(value)
    selection = select(
        _counter_state(counter_states, given["counter"]), groups, given["from"], given["to"]
    )
    if not selection.cells.size:
        log.warning("no cell of the counter %r is selected", selection.state.counter.name)
    if selection.state.incomplete:
        log.warning("data was lost while these cells were counted, so they may be short")
    return selection


def _print(records: Iterable[dict[str, Any]], given: Mapping[str, Any]) -> None:
    from bottomk.cli.display.tables import print_records

    print_records(records, given["as_json"])
