"""bottomk serve"""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from bottomk.cli.display.logs import keep_secret, start_logging
from bottomk.cli.options.client import settings_from
from bottomk.cli.options.config_file import read_text
from bottomk.cli.options.declaring import option
from bottomk.cli.options.sources import FILE, app_id_from, files_argument, source_options
from bottomk.cli.options.storage import storage_from
from bottomk.errors import ConfigError


@click.command()
@files_argument
@source_options
@option(
    "--listen",
    default="127.0.0.1:9465",
    show_default=True,
    metavar="HOST:PORT",
    help="Address to answer on.",
)
@option(
    "--token-file",
    type=Path,
    metavar="FILE",
    help="Holds the bearer token that clients must send. Needed off loopback.",
)
@option("--no-token", is_flag=True, help="Let anyone ask who can reach the address.")
@option("--tls-cert", type=FILE, help="Serve HTTPS with this PEM certificate chain.")
@option("--tls-key", type=FILE, help="Its private key.  [default: in the same file]")
@option("--allow-export", is_flag=True, help="Offer /v1/export, which reveals hashes.")
@option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    show_default=True,
    help="Of the log on stderr.",
)
def serve(token_file: Path | None, **given: Any) -> None:
    """Answer the questions of `query` over HTTP, from an app's state or from saved files.

    It follows the state and joins no group, so any number can run beside the workers.

    \b
    Example:
      bottomk serve -b localhost:9092 --output visitors
    """
    start_logging(given["log_format"])
    if not find_spec("aiohttp"):
        raise ConfigError("serving needs aiohttp; install the extra bottomk[serve]")
    from bottomk.app.names import App
    from bottomk.app.state_copy import StateCopy
    from bottomk.kafka.cluster import Cluster
    from bottomk.server import application
    from bottomk.server.access import access_from
    from bottomk.server.state import Copy, SavedFiles, ServedState

    if token_file and not token_file.exists():
        # What was given may be the token itself.
        raise ConfigError("the token file does not exist; --token-file takes a path")
    token = read_text(token_file).strip() if token_file else None
    keep_secret(token or "")
    access = access_from(
        given["listen"],
        token,
        given["no_token"],
        given["tls_cert"],
        given["tls_key"],
        given["allow_export"],
    )
    copy: Copy
    if app_id := app_id_from(given):
        cluster = Cluster(settings_from(given))
        copy = StateCopy(cluster, App(app_id), storage_from(given), given["accept_loss"])
    else:
        copy = SavedFiles(given["files"], given["memory"])
    application.serve(ServedState(app_id or "the saved files", copy), access)
