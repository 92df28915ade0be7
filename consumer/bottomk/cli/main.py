"""The `bottomk` command, and how it ends."""

import atexit
import gc
import logging
import os
import sys
from collections import UserDict
from importlib import import_module
from itertools import pairwise
from typing import Any, NoReturn

import click

from bottomk.cli.display.logs import logs_json, silence, start_logging
from bottomk.errors import BottomkError

log = logging.getLogger(__name__)

# Imports and batches make many objects and few cycles, so the collector should seldom run.
_GC_THRESHOLD = 100_000
_COMMAND_NAMES = (
    "backfill",
    "backup",
    "clear",
    "count",
    "demo",
    "describe",
    "query",
    "reset",
    "restore",
    "run",
    "send",
    "serve",
    "size",
    "watch",
)


class _LazyCommands(UserDict[str, Any]):
    """Imports a command's module when the command is first looked up."""

    def __getitem__(self, name: str) -> Any:
        return self.data[name] or getattr(import_module(f"bottomk.cli.commands.{name}"), name)


class _Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        # Looked for ahead of parsing, so that a mistake in another option is logged as JSON too.
        if command and any("--log-format" in each.opts for each in command.params):
            start_logging(_log_format(rest))
        return name, command, rest

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except BrokenPipeError:
            _end_quietly()

    def invoke(self, ctx: click.Context) -> Any:
        start_logging("text")
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except BottomkError as error:
            _fail(error, error.exit_code)
        except click.UsageError as error:
            if not logs_json():
                raise _discreet(error) from None
            _fail(_discreet(error).format_message(), error.exit_code)
        except BrokenPipeError:
            _end_quietly()
        except KeyboardInterrupt:
            ctx.exit(130)
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except OSError as error:
            _fail(error, 1)
        except Exception as error:
            _fail(f"this is a bug in bottomk: {type(error).__name__}: {error}", 1, with_trace=True)


def _end_quietly() -> NoReturn:
    silence(sys.stdout)
    raise click.exceptions.Exit(0)


def _log_format(args: list[str]) -> str:
    style = os.environ.get("BOTTOMK_LOG_FORMAT", "text")
    for flag, value in pairwise(part for word in args for part in word.split("=", 1)):
        if flag == "--log-format":
            style = value
    return style


def _discreet(error: click.UsageError) -> click.UsageError:
    """A stray word may be a secret, as in `-X sasl.password hunter2`, so it is not repeated."""
    if not error.message.startswith("Got unexpected extra argument"):
        return error
    return click.UsageError(
        "A word belongs to no option. Write -X NAME=VALUE, repeat an option for each value, and "
        "quote a value with spaces.",
        error.ctx,
    )


def _fail(cause: object, exit_code: int, with_trace: bool = False) -> NoReturn:
    log.error("%s", cause, exc_info=with_trace, extra={"event": "failed", "exit_code": exit_code})
    raise click.exceptions.Exit(exit_code)


def _show_version(ctx: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from importlib.metadata import version

        from bottomk_kernels.core.target import PATH_NAME

        click.echo(f"bottomk {version('bottomk')}, hash path: {PATH_NAME}")
        ctx.exit()


@click.group(
    "bottomk",
    cls=_Commands,
    commands=_LazyCommands(dict.fromkeys(_COMMAND_NAMES)),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the hash path in use.",
)
def main() -> None:
    """Distinct counts and set overlaps from Kafka, with error intervals.

    Start with `bottomk demo`. Every option can also be given as a variable: --app-id is
    BOTTOMK_APP_ID.
    """
    # No command multiplies matrices, and these threads would spin as numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_GC_THRESHOLD)
    # The last collection would go through all of numba's objects, only for the process to end.
    atexit.register(gc.freeze)
