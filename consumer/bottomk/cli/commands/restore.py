"""bottomk restore"""

import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.counter import seed_from
from bottomk.cli.options.declaring import option
from bottomk.cli.options.seed import seed_options
from bottomk.cli.options.storage import memory_option, storage_from
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.app.coverage import Fit


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, readable=False, path_type=Path))
@client_options
@option("--app-id", required=True, metavar="ID", help="The app to make. It must not exist.")
@seed_options
@option(
    "--state-partitions",
    type=click.IntRange(2),
    metavar="N",
    help="For the state topic.  [default: as in the backup]",
)
@memory_option
def restore(file: Path, app_id: str, state_partitions: int | None, **given: Any) -> None:
    """Make an app anew from a backup, on the same cluster or another. Then start its workers.

    \b
    Example:
      bottomk restore visitors.btm -b localhost:9092 --app-id bottomk-visitors
    """
    from bottomk.app.coverage import fit
    from bottomk.app.names import App
    from bottomk.app.resetting import check_stopped
    from bottomk.app.topics import ensure_state_topic
    from bottomk.app.transfers import Transfers
    from bottomk.cli.files.reading import counted, say
    from bottomk.counting.query.saved_codec import read_whole
    from bottomk.counting.transfer import restore as restoring
    from bottomk.counting.transfer.steps import check_seed, check_understood
    from bottomk.kafka.cluster import Cluster
    from bottomk.sketch.hashing import hasher_for

    app, settings, storage = App(app_id), settings_from(given), storage_from(given)
    hasher = hasher_for(seed_from(given["seed"], given["seed_file"]))
    if (backup := read_whole(file, storage).backup) is None:
        raise ConfigError(
            f"{file} is a saved file, but no backup: it has no offsets. `bottomk backfill` adds "
            "its keys to an app."
        )
    check_understood(backup.manifest)
    check_seed(backup.manifest, hasher)
    cluster = Cluster(settings)
    with Transfers(cluster, app, storage) as transfers:
        if cluster.find([app.state_topic]):
            restoring.check_absent(transfers.any_manifest())
        check_stopped(cluster, app)
        found = cluster.retrying(lambda: fit(cluster, app, backup, now_ms()))
        wanted = state_partitions or backup.manifest.state_partitions
        partitions = ensure_state_topic(cluster, app, wanted).partitions
        if state_partitions not in (None, partitions):
            raise ConfigError(
                f"the topic {app.state_topic!r} exists, with {partitions} partitions. Leave out "
                "--state-partitions, or delete it with `bottomk reset`."
            )
        instance = secrets.token_hex(8)
        transfers.do(
            restoring.restore(found.backup, hasher, transfers.writer, instance, partitions)
        )
    cells = counted(sum(store.size for store in backup.stores.values()), "cell")
    say(f"Restored {cells} of {counted(len(backup.stores), 'counter')} as the app {app.id}.")
    for line in _what_follows(found):
        say(line)
    if found.is_moved and any(each.definition.keep_events for each in backup.manifest.counters):
        say("Warning: under --keep-events, an event that is read again from there is kept twice.")


def _what_follows(found: "Fit") -> list[str]:
    from bottomk.counting.results.records import iso_time

    until_ms, from_ms = found.backup.checkpoint.counted_until_ms, found.held_from_ms
    if not found.is_moved and from_ms is None:
        return ["Workers go on from the saved offsets, and the input topics hold all that follows."]
    start = (
        "These are not the topics that the saved offsets are from, so workers read them again."
        if found.is_moved
        else "Records after the saved offsets have been deleted, so workers need --accept-loss."
    )
    assert from_ms is not None
    if found.is_moved and until_ms is not None and from_ms <= until_ms:
        return [start, f"They reach back to {iso_time(from_ms)}, so no time is left out."]
    begin = "the backup's end, which is unknown," if until_ms is None else iso_time(until_ms)
    return [
        start,
        f"Warning: neither the backup nor the topics cover the time from {begin} to "
        f"{iso_time(from_ms)}. If there were events then, add them with `bottomk backfill`.",
    ]
