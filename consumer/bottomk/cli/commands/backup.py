"""bottomk backup"""

import os
import time
from pathlib import Path
from typing import Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.declaring import option
from bottomk.cli.options.storage import memory_option, storage_from
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms

# Workers expire a window within one interval of each other.
_WAIT_FOR_WORKERS_S = 15


@click.command()
@client_options
@option("--app-id", required=True, metavar="ID", help="The app to back up. It may be running.")
@option(
    "--save",
    "save_to",
    required=True,
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    help="The file to write.",
)
@memory_option
@option("--accept-loss", is_flag=True, help="Skip damaged state; marks the backup incomplete.")
def backup(app_id: str, save_to: Path, accept_loss: bool, **given: Any) -> None:
    """Write an app's counters, cells and offsets to a file, for `restore`, `query` and `serve`.

    \b
    Example:
      bottomk backup -b localhost:9092 --app-id bottomk-visitors --save visitors.btm
    """
    from msgspec.structs import replace

    from bottomk.app.coverage import counted_until_ms
    from bottomk.app.names import App
    from bottomk.app.transfers import Transfers
    from bottomk.cli.files.reading import counted, say
    from bottomk.cli.files.saved import check_replaceable, replacing
    from bottomk.counting.query.saved_codec import encode_backup
    from bottomk.counting.transfer.backup import back_up
    from bottomk.kafka.cluster import Cluster
    from bottomk.kafka.errors import Denied

    if not (save_to.parent.is_dir() and os.access(save_to.parent, os.W_OK)):
        raise ConfigError(f"cannot save to {save_to}: its directory is missing or read-only")
    check_replaceable(save_to)
    app, cluster = App(app_id), Cluster(settings_from(given))
    with Transfers(cluster, app, storage_from(given), accept_loss) as transfers:
        taken, behind = transfers.do(back_up())
        give_up_at = time.monotonic() + _WAIT_FOR_WORKERS_S
        while behind and time.monotonic() < give_up_at:
            time.sleep(1)
            taken, behind = transfers.do(back_up())
        try:
            until_ms = cluster.retrying(lambda: counted_until_ms(cluster, app, taken, now_ms()))
        except Denied:
            until_ms = None
            say("Note: without Read on the input topics, a restore cannot say where a gap begins.")
        point = replace(taken.checkpoint, counted_until_ms=until_ms)
        with replacing(save_to) as file:
            file.writelines(encode_backup(taken._replace(checkpoint=point)))
        cells = counted(sum(store.size for store in taken.stores.values()), "cell")
    for name in behind:
        say(
            f"Warning: some workers have expired windows of {name!r} that others have not. The "
            "backup lacks those windows, so a restored app cannot publish what is still owed for "
            "them. Take another when the workers have caught up."
        )
    if taken.manifest.backfills:
        say("Warning: a backfill has not ended. After a restore, run it again.")
    say(f"Saved {cells} of {counted(len(taken.stores), 'counter')} to {save_to}.")
