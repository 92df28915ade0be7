"""The options that say where stored cells are, shared by `query` and `serve`."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.display.progress import ReadingProgress
from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.config_file import load_config
from bottomk.cli.options.counter import seed_from
from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.storage import storage_from, storage_options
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
    storage_options,
    option("--output", metavar="TOPIC", help="Read the state of the app that publishes here."),
    option("--app-id", metavar="ID", help="Read this app's state.  [default: bottomk-OUTPUT]"),
    option(
        "--accept-loss", is_flag=True, help="Pass over damaged state; marks the answer incomplete."
    ),
)
seed_options = together(
    option("--seed", metavar="INTEGER", help="The app's. With it, less state is read for a group."),
    option("--seed-file", type=Path, metavar="FILE", help="File that holds the seed."),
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


class Sources(ExitStack):
    """Opens a command's sources, which share one memory budget, and closes them."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__()
        self._given, self.storage = given, storage_from(given)

    def main(self) -> "Source":
        return self.of(self._given["files"], app_id_from(self._given))

    def of(self, files: Sequence[Path], app_id: str | None) -> "Source":
        from bottomk.counting.query.sources import Stored, saved_source

        _check_one_source(files, app_id)
        progress, given = ReadingProgress(app_id or "saved cells"), self._given
        self.callback(progress.clear)
        if not app_id:
            return saved_source(files, self.storage, progress)
        from bottomk.app.names import App
        from bottomk.app.state_copy import StateCopy
        from bottomk.kafka.cluster import Cluster

        app, seed = App(app_id), self._seed()
        copy = StateCopy(
            Cluster(settings_from(given)), app, self.storage, given["accept_loss"], seed
        )
        self.callback(copy.close)
        return Stored(app_id, partial(copy.read, on_progress=progress))

    def _seed(self) -> int:
        try:
            return seed_from(self._given["seed"], self._given["seed_file"])
        except ConfigError:
            # A worker's secret may be out of an analyst's reach, and an answer does not need it.
            if is_flag("seed") or is_flag("seed_file"):
                raise
            return 0


def _check_one_source(files: Sequence[Path], app_id: str | None) -> None:
    if bool(files) == bool(app_id):
        raise ConfigError("name either saved files, or an app with -b and --output or --app-id")
