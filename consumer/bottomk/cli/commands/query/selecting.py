"""The options with which every query finds its cells."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option, repeatable, together
from bottomk.cli.options.tables import is_flag
from bottomk.errors import ConfigError, did_you_mean
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.counting.query.counter_state import CounterState, CounterStates
    from bottomk.counting.query.selection import Selection

log = logging.getLogger(__name__)

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NOW = "bottomk.now"

files_argument = click.argument("files", nargs=-1, type=FILE, metavar="[FILE]...")
selection_options = together(
    client_options,
    option("--output", metavar="TOPIC", help="Read the state of the app that publishes here."),
    option("--app-id", metavar="ID", help="Read this app's state.  [default: bottomk-OUTPUT]"),
    option("--counter", metavar="NAME", help="Needed if there are several."),
    repeatable(
        "--group",
        separator=";",
        metavar="FIELD=VALUE",
        help="Only these groups; FIELD= is null. Repeat a field to allow several values.",
    ),
    option(
        "--from",
        metavar="TIME",
        help="Only from this time, in the counter's zone: a date, a time, today, yesterday, or a "
        "duration back such as 7d.",
    ),
    option("--to", metavar="TIME", help="Only before this time."),
)


def read_source(given: Mapping[str, Any]) -> "CounterStates":
    from bottomk.app.names import App

    # BOTTOMK_OUTPUT is set for `run`, and must not get in the way of a question about files.
    output = given["output"] if is_flag("output") or not given["files"] else None
    app_id = App.named(given["app_id"], output).id if output else given["app_id"]
    return read(given["files"], app_id, given)


def read(files: Sequence[Path], app_id: str | None, given: Mapping[str, Any]) -> "CounterStates":
    from bottomk.counting.query.counter_state import united
    from bottomk.counting.query.saved_codec import read_saved

    if bool(files) == bool(app_id):
        raise ConfigError("name either saved files, or an app with -b and --output or --app-id")
    if not app_id:
        return united(map(read_saved, files))
    from bottomk.app.names import App
    from bottomk.app.stored_state import read_counter_states
    from bottomk.kafka.cluster import Cluster

    return read_counter_states(Cluster(settings_from(given)), App(app_id))


def wanted_groups(texts: Iterable[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in texts:
        field, equals, value = text.partition("=")
        if not equals:
            raise ConfigError(f"a group is written FIELD=VALUE, not {text!r}")
        groups.setdefault(field, []).append(value)
    return groups


def selected(states: "CounterStates", given: Mapping[str, Any], purpose: str = "") -> "Selection":
    from bottomk.counting.query.selection import select

    # One reading of the clock, so that "7d" is the same time for every side.
    asked_at_ms = click.get_current_context().meta.setdefault(_NOW, now_ms())
    state, groups = _counter_state(states, given["counter"]), wanted_groups(given["group"])
    selection = select(state, groups, given["from"], given["to"], asked_at_ms)
    if not selection.cells.size:
        log.warning("no cell of the counter %r is selected%s", state.counter.name, purpose)
    if state.incomplete:
        log.warning("data was lost while these cells were counted, so they may be short")
    return selection


def selected_of_each(states: "CounterStates", given: Mapping[str, Any]) -> list["Selection"]:
    """Selects from the counter that was named, or else from every one."""
    names = [given["counter"]] if given["counter"] else list(states)
    return [selected(states, {**given, "counter": name}) for name in names]


def warn_if_normalised_apart(selections: Iterable["Selection"]) -> None:
    if len({each.state.counter.definition.normalize for each in selections}) > 1:
        log.warning("the sides were normalised differently, so equal keys may not match")


def _counter_state(states: "CounterStates", name: str | None) -> "CounterState":
    if name is None and len(states) == 1:
        return next(iter(states.values()))
    if name is None:
        raise ConfigError(f"choose a counter with --counter: {', '.join(states)}")
    if name not in states:
        raise ConfigError(f"no counter {name!r}; {did_you_mean(name, states)}")
    return states[name]
