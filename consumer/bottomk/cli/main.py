"""The `bottomk` command, and how it ends."""

import logging
import os
import sys
from typing import Any

import click

from ..errors import BottomkError
from .count import count
from .logs import start_logging
from .reset import reset
from .run import run
from .size import size

log = logging.getLogger(__name__)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        start_logging("text")
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except BottomkError as error:
            log.error("%s", error, extra={"event": "failed", "exit_code": error.exit_code})
            ctx.exit(error.exit_code)
        except BrokenPipeError:
            # The reader has had enough. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except KeyboardInterrupt:
            ctx.exit(130)


def _show_version(ctx: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from importlib.metadata import version

        from bottomk_kernels.target import PATH_NAME

        click.echo(f"bottomk {version('bottomk')}, hash path: {PATH_NAME}")
        ctx.exit()


@click.group(
    "bottomk",
    cls=_Commands,
    commands=[count, reset, run, size],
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
