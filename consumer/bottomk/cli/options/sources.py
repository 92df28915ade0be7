"""The options that say where stored cells are, shared by `query` and `serve`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.config_file import load_config
from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.tables import is_flag
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.counting.query.questions import Source

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
# A worker's file may also say what `count` should save or print, which is nothing to a question.
_NOT_FROM_CONFIG = ("save", "as_json", "as_csv", "sort", "top")


def _load_config(ctx: click.Context, parameter: click.Parameter, path: Path | None) -> None:
    load_config(ctx, parameter, path)
    for name in _NOT_FROM_CONFIG:
        (ctx.default_map or {}).pop(name, None)


files_argument = click.argument("files", nargs=-1, type=FILE, metavar="[FILE]...")
source_options = together(
    option(
        "--config",
        type=FILE,
        is_eager=True,
        expose_value=False,
        callback=_load_config,
        help="A worker's TOML file, which names the app and its brokers.",
    ),
    client_options,
    option("--output", metavar="TOPIC", help="Read the state of the app that publishes here."),
    option("--app-id", metavar="ID", help="Read this app's state.  [default: bottomk-OUTPUT]"),
    option(
        "--accept-loss", is_flag=True, help="Pass over damaged state; marks the answer incomplete."
    ),
)


def app_id_from(given: Mapping[str, Any]) -> str | None:
    """Returns None if the source is files. `given` holds `source_options` and `files`."""
    from bottomk.app.names import App

    # A variable or a file that is there for `run` must not get in the way of naming saved files.
    app_id, output = (
        given[name] if is_flag(name) or not given["files"] else None
        for name in ("app_id", "output")
    )
    app_id = App.named(app_id, output).id if output else app_id
    _check_one_source(given["files"], app_id)
    return app_id


def source_of(files: Sequence[Path], app_id: str | None, given: Mapping[str, Any]) -> "Source":
    from bottomk.counting.query.asking import Stored, saved_source

    _check_one_source(files, app_id)
    if not app_id:
        return saved_source(files)
    from bottomk.app.names import App
    from bottomk.app.state_copy import StateCopy
    from bottomk.kafka.cluster import Cluster

    cluster = Cluster(settings_from(given))
    return Stored(app_id, StateCopy(cluster, App(app_id), accept_loss=given["accept_loss"]).read)


def _check_one_source(files: Sequence[Path], app_id: str | None) -> None:
    if bool(files) == bool(app_id):
        raise ConfigError("name either saved files, or an app with -b and --output or --app-id")
